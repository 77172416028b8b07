"""The judge of a model that decides for each window."""

from collections.abc import Sequence

import numpy as np

from afgpu.analysis.judge import Decoded, Focus, Judge
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Episode
from afgpu.analysis.segments import TILE, Cutting, Segment, mend_between_gaps
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import Overall, Verdicts, af_if_readable
from afgpu.analysis.windowed.episodes import LONGEST_BREAK_S, SEARCH_S, af_runs, decode_windows
from afgpu.errors import UsageError
from afgpu.io.spans import nearest
from afgpu.models.model import Model


class WindowJudge(Judge):
    def __init__(self, model: Model, options: ScoreOptions) -> None:
        super().__init__(model, options)
        self.together = False
        self.cutting, self.overhang = Cutting(model.fs, TILE, mend_between_gaps), 0.0

    def verdicts(self, segment: Segment, outputs: Sequence[np.ndarray]) -> Verdicts:
        """Beats are not typed. Each takes the probability of its step."""
        (probabilities, has_beats, times, inputs), count = outputs, len(segment.windows)
        beats = np.zeros(np.isfinite(times).sum(), self.beat)
        beats["time_s"], beats["type"] = times[: len(beats)], b"Q"
        step = nearest(beats["time_s"], segment.step_middles)
        beats["p_af"] = af_if_readable(probabilities, self.model.classes)[step]
        if self.details:
            beats["details"] = np.concatenate([inputs, probabilities], 1)[step]
        return Verdicts(probabilities[:count], has_beats[:count], beats, segment.gaps)

    def decode_whole(self, overall: Overall, duration_s: float) -> Decoded:
        spans = overall.readable.tolist() if overall.label == "af" else []
        episodes = [Episode(start, end, overall.probabilities["af"]) for start, end in spans]
        return Decoded(episodes, None, overall.unanalysable)

    def decode(self, timeline: Timeline, duration_s: float, min_episode_s: float) -> Decoded:
        return decode_windows(
            self.model, timeline, duration_s, min_episode_s, self.threshold or 0.5
        )

    def episodes_at(
        self, threshold: float, timeline: Timeline, duration_s: float, min_episode_s: float
    ) -> list[Episode]:
        return decode_windows(self.model, timeline, duration_s, min_episode_s, threshold).episodes

    def settled(self, timeline: Timeline, until_s: float) -> float:
        waiting_s = LONGEST_BREAK_S + 2 * SEARCH_S
        found = af_runs(timeline, self.model.classes, self.threshold or 0.5)[0] * timeline.step_s
        open_runs = found[found[:, 1] > until_s - waiting_s]
        return float(open_runs[:, 0].min(initial=until_s - waiting_s + SEARCH_S)) - SEARCH_S

    def label_of_unreadable(self, label: str) -> str:
        return label

    def focus(self, time_s: float, duration_s: float, window: Focus | None) -> Focus:
        if window is None:
            raise UsageError(f"the {self.model.name} model judges windows, not beats; give start_s")
        return window
