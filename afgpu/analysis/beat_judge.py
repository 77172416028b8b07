"""The judge of a model that decides for each beat. The edges of its episodes are beats."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.analysis.judge import Decoded, Focus, Judge
from afgpu.analysis.result import Episode
from afgpu.analysis.segments import TILE, Cutting, Segment, mend_across_gaps
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import BEAT, Overall, Verdicts, af_if_readable, is_noisy
from afgpu.dsp.faults import merged
from afgpu.io.spans import lengths
from afgpu.models.decoding import NO_BEATS_S, STEP_S, RunDecoder, beats_at
from afgpu.models.model import Model

_TYPES = np.array([b"N", b"S", b"V"])
_DECODER = RunDecoder()


class BeatJudge(Judge):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.cutting = Cutting(model.fs, 2 * TILE, mend_across_gaps)  # a margin of about 90 beats
        self.overhang = 0.5

    def verdicts(self, segment: Segment, outputs: Sequence[np.ndarray]) -> Verdicts:
        """A whole segment has probabilities of its own. A step has those of its nearest beat."""
        classes, (whole, *by_beat, gaps) = self.model.classes, outputs
        found = int(np.isfinite(by_beat[0]).sum())
        times, probabilities, types = (column[:found] for column in by_beat)
        gaps, real = gaps[np.isfinite(gaps[:, 0])], types < len(_TYPES)
        beats = np.empty(real.sum(), BEAT)
        beats["time_s"], beats["p_af"] = times[real], af_if_readable(probabilities[real], classes)
        untyped = is_noisy(probabilities[real], classes) | (types[real] < 0)
        beats["type"] = np.where(untyped, b"Q", _TYPES[types[real]])
        if segment.whole:
            enough = len(beats) > max(segment.recorded_s / NO_BEATS_S, 2)
            return Verdicts(whole, np.array([enough]), beats, gaps)
        if len(beats) < 3:
            count = len(segment.steps)
            return Verdicts(np.zeros((count, len(classes))), np.zeros(count, bool), beats, gaps)
        middles, at, are_real = map(torch.from_numpy, (segment.step_middles, times, real))
        duration_s = segment.end_s - segment.start_s
        nearest, beating = beats_at(middles, at, are_real, duration_s, NO_BEATS_S)
        return Verdicts(probabilities[nearest.numpy()], beating.numpy(), beats, gaps)

    def decode_whole(self, overall: Overall, duration_s: float) -> Decoded:
        """It is all one rhythm. If that is not AF, any AF in it is a brief run."""
        label, probabilities, calls, readable, unanalysable = overall
        if label == "af":
            spans = merged(torch.from_numpy(readable), _DECODER.brief_gap_s).tolist()
            episodes = [Episode(start, end, probabilities["af"]) for start, end in spans]
            return Decoded(episodes, np.empty((0, 2)), unanalysable)
        if label == "noisy" or not calls["p_af"].max(initial=0) > 0.5:
            return Decoded([], np.empty((0, 2)), unanalysable)
        clear = calls[calls["type"] != b"Q"] if self.model.design.needs_signal else calls
        return decode_beats(clear, unanalysable, duration_s, np.inf)

    def decode(self, timeline: Timeline, duration_s: float, min_episode_s: float) -> Decoded:
        unreadable = timeline.unreadable(duration_s)
        return decode_beats(timeline.calls, unreadable, duration_s, min_episode_s)

    def settled(self, timeline: Timeline, until_s: float) -> float:
        """That is where the run would begin if the surest AF came next."""
        unreadable = timeline.unreadable(until_s)
        recent = unreadable[unreadable[:, 1] < until_s - 1e-6]
        ongoing = unreadable[len(recent) :]
        if len(ongoing) and lengths(ongoing)[0] > _DECODER.brief_gap_s:
            return until_s
        times, p_af = _tensors(timeline.calls)
        times = pad(times, [0, 1], value=until_s)
        evidence = pad(_DECODER.evidence(p_af), [0, 1], value=4 * _DECODER.break_cost)
        breaks = _DECODER.stretches(torch.from_numpy(recent), until_s)[:-1, 1].contiguous()
        runs = _DECODER.runs(evidence, torch.searchsorted(breaks, times, right=True))
        return float(times[runs[-1, 0]])

    def label_of_unreadable(self, label: str) -> str:
        return "noisy"

    def focus(self, time_s: float, duration_s: float, window: Focus | None) -> Focus:
        reach_s = self.cutting.margin * STEP_S
        return Focus(max(time_s - reach_s, 0), min(time_s + reach_s, duration_s), time_s)


def _tensors(calls: np.ndarray) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(calls["time_s"].copy()), torch.from_numpy(calls["p_af"].copy())


def decode_beats(
    calls: np.ndarray, unreadable: np.ndarray, duration_s: float, min_episode_s: float
) -> Decoded:
    """``calls`` is an array of ``BEAT``, and ``unreadable`` is spans."""
    spans = torch.from_numpy(unreadable.astype(float))
    runs = _DECODER(*_tensors(calls), spans, duration_s).numpy()
    long = lengths(runs) >= min_episode_s
    return Decoded([Episode(*run) for run in runs[long].tolist()], runs[~long, :2], unreadable)
