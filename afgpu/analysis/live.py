"""Finding episodes in samples as they arrive."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from afgpu.analysis.api import as_samples, recording_of, scorer_for
from afgpu.analysis.episodes import LONGEST_BREAK_S, SEARCH_S, Episode, af_runs, find_episodes
from afgpu.analysis.pieces import LONGEST_WHOLE_S, SHORTEST_S, STEP_S, TILE, clock, step_count
from afgpu.analysis.timeline import Timeline, judge_steps
from afgpu.errors import UsageError
from afgpu.io.recording import Channel, Samples, check_limits
from afgpu.models.model import Model

_SETTLED_S = LONGEST_BREAK_S + 2 * SEARCH_S  # after this, more beats no longer move an offset
_KEPT = 4 * TILE  # steps before an onset that its refinement may look at


class Monitor:
    """Takes one lead in millivolts, in chunks of any size, and gives the episodes of ``score``.

    An episode is given three to four minutes after it ends. Missing samples are NaN.
    """

    def __init__(
        self,
        fs: float,
        model: str | Model = "default",
        *,
        min_episode_s: float = 30.0,
        device: str | None = None,
    ) -> None:
        self._scorer = scorer_for(model, min_episode_s, device)
        self._lead = Channel("signal", "mV", fs, 1, self._read)
        check_limits(self._lead)
        self._step_s = STEP_S * clock(self._lead, self._scorer.model.fs)
        self._chunks: list[Samples] = [np.empty(0, np.float32)]
        self._received, self._dropped, self._judged = 0, 0, 0
        self._parts: list[Timeline] = []
        self._first_step, self._given_s, self._closed = 0, 0.0, False

    def push(self, samples: ArrayLike) -> list[Episode]:
        """Add samples, and return the episodes that are now known to be over."""
        if self._closed:
            raise UsageError("the monitor is closed")
        self._chunks.append(np.array(as_samples(samples), np.float32).reshape(-1))
        self._received += len(self._chunks[-1])
        ready = (int((self._received / self._lead.fs - 1) / self._step_s) // TILE - 1) * TILE
        if ready <= self._judged:
            return []
        return self._advance(ready, ready * self._step_s, _SETTLED_S)

    def close(self) -> list[Episode]:
        """End the recording, and return the episodes that remain."""
        was_closed, self._closed = self._closed, True
        duration_s = self._received / self._lead.fs
        if was_closed or duration_s < SHORTEST_S:
            return []
        if duration_s <= LONGEST_WHOLE_S:
            recording = recording_of(np.concatenate(self._chunks), self._lead.fs)
            return list(self._scorer.score([recording])[0].episodes)
        lead = replace(self._lead, length=self._received)
        return self._advance(step_count(lead, self._scorer.model.fs), duration_s, -1.0)

    def _read(self, start: int, stop: int) -> Samples:
        return self._chunks[0][start - self._dropped : stop - self._dropped]

    def _advance(self, steps: int, until_s: float, wait_s: float) -> list[Episode]:
        scorer, lead = self._scorer, replace(self._lead, length=self._received)
        self._chunks = [np.concatenate(self._chunks)]
        self._parts.append(
            judge_steps(scorer.engine, [lead], range(self._judged, steps), scorer.block)
        )
        keep = max(int((steps - 2 * TILE) * self._step_s * lead.fs), 0)
        self._chunks = [self._read(keep, self._received).copy()]
        self._judged, self._dropped = steps, keep

        origin, timeline = self._first_step * self._step_s, Timeline.join(self._parts)
        shifted = replace(timeline, beats=timeline.beats - origin)
        found, _ = find_episodes(
            scorer.model, shifted, until_s - origin, scorer.options.min_episode_s
        )
        found = [Episode(start + origin, end + origin, p_af) for start, end, p_af in found]
        found = [e for e in found if (e.start_s + e.end_s) / 2 > self._given_s]
        over = [episode for episode in found if episode.end_s < until_s - wait_s]
        self._given_s = over[-1].end_s if over else self._given_s

        open_runs = origin + af_runs(timeline, scorer.model.classes)[0] * self._step_s
        needed_s = open_runs[open_runs[:, 1] > until_s - 2 * _SETTLED_S, 0].min(initial=until_s)
        old = max(int(needed_s / self._step_s) - _KEPT - self._first_step, 0)
        self._first_step += old
        beats = timeline.beats[timeline.beats >= self._first_step * self._step_s]
        self._parts = [
            Timeline(self._step_s, timeline.probabilities[old:], timeline.lead[old:], beats)
        ]
        return over
