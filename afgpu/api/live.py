"""Finding episodes in samples as they arrive."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.recording import block_steps, judge_steps
from afgpu.analysis.result import Episode
from afgpu.analysis.segments import TILE, clock, step_count
from afgpu.analysis.timeline import Timeline
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.checks import checked, described
from afgpu.errors import UsageError
from afgpu.io.given import as_samples, recording_of
from afgpu.io.recording import Channel, Samples, check_limits
from afgpu.models.decoding import LONGEST_WHOLE_S, SHORTEST_S, STEP_S
from afgpu.models.devices import Device

_KEPT = 4 * TILE  # steps before what is settled, on which an onset may yet depend
# For in_af: the signal that is looked at, the AF that it must hold, and how lately.
_RECENT_S, _ALARM_S, _LATELY_S = 90.0, 30.0, 5.0


class Monitor:
    """Takes one lead in millivolts, in chunks of any size, and gives the episodes of ``score``.

    An episode is given two to four minutes after it ends. Missing samples are NaN.

    >>> monitor, signal = afgpu.Monitor(fs=250), afgpu.read("night.edf").signal
    >>> monitor.push(signal[:40_000]), monitor.in_af
    ([], True)
    >>> len(monitor.push(signal[40_000:]) + monitor.close())
    1
    """

    @checked()
    def __init__(
        self,
        fs: float,
        model: ModelGiven = "default",
        *,
        min_episode_s: float = 30.0,
        device: Device = None,
    ) -> None:
        options = ScoreOptions(min_episode_s=min_episode_s, device=device)
        self._analyser = analyser_for(model, options)
        self._lead = Channel("signal", "mV", fs, 1, self._read)
        check_limits(self._lead)
        self._step_s = STEP_S * clock(self._lead, self._analyser.model.fs)
        self._chunks: list[Samples] = [np.empty(0, np.float32)]
        self._received, self._dropped, self._judged = 0, 0, 0
        self._parts: list[Timeline] = []
        self._first_step, self._given_s, self._closed = 0, 0.0, False
        self._in_af = 0, False  # the second for which it is known, and the answer

    def push(self, samples: ArrayLike) -> list[Episode]:
        """Add samples, and return the episodes that are now known to be over."""
        if self._closed:
            raise UsageError("the monitor is closed")
        if (values := as_samples(samples)).squeeze().ndim > 1:
            raise UsageError(f"a monitor takes one lead, (samples,); not {described(values)}")
        self._chunks.append(np.array(values, np.float32).reshape(-1))
        self._received += len(self._chunks[-1])
        complete = int((self._received / self._lead.fs - 1) / self._step_s) // TILE * TILE
        ready = complete - self._analyser.judge.cutting.margin
        return self._advance(ready, ready * self._step_s) if ready > self._judged else []

    @property
    def in_af(self) -> bool:
        """Whether the latest beats are in AF that has lasted 30 s, or ``min_episode_s`` if less.

        It cannot wait for what comes next, so the episodes that are given later may differ.
        """
        second = int(self._received / self._lead.fs)
        if second != self._in_af[0] and second >= SHORTEST_S:
            self._in_af = second, self._ends_in_af()
        return self._in_af[1] and not self._closed

    def close(self) -> list[Episode]:
        """End the recording, and return the episodes that remain."""
        was_closed, self._closed = self._closed, True
        duration_s = self._received / self._lead.fs
        if was_closed or duration_s < SHORTEST_S:
            return []
        if duration_s <= LONGEST_WHOLE_S:
            recording = recording_of(self._read(0, self._received), self._lead.fs)
            return list(self._analyser.score([recording])[0].episodes)
        lead = replace(self._lead, length=self._received)
        return self._advance(step_count(lead, self._analyser.model.fs), duration_s)

    def _read(self, start: int, stop: int) -> Samples:
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0][start - self._dropped : stop - self._dropped]

    def _judge(self, lead: Channel, steps: range) -> Timeline:
        analyser = self._analyser
        block = block_steps(lead, analyser.model.fs, analyser.options.block_s)
        return analyser.finish(judge_steps(analyser.judge, [lead], steps, block))

    def _ends_in_af(self) -> bool:
        analyser, fs = self._analyser, self._lead.fs
        start = max(self._received - round(_RECENT_S * fs), self._dropped)
        recent = Channel.of(self._read(start, self._received), fs)
        steps = range(step_count(recent, analyser.model.fs))
        timeline = self._judge(recent, steps)
        least_s = min(analyser.options.min_episode_s, _ALARM_S)
        episodes = analyser.judge.decode(timeline, recent.duration_s, least_s).episodes
        return bool(episodes) and episodes[-1].end_s > recent.duration_s - _LATELY_S

    def _advance(self, steps: int, until_s: float) -> list[Episode]:
        """Judge up to a step. ``_parts`` count their time from ``_first_step``."""
        judge, lead = self._analyser.judge, replace(self._lead, length=self._received)
        origin = self._first_step * self._step_s
        new = self._judge(lead, range(self._judged, steps))
        timeline = Timeline.join([*self._parts, new.delayed(-origin)])
        keep = max(int((steps - judge.cutting.margin - TILE) * self._step_s * lead.fs), 0)
        self._chunks = [self._read(keep, self._received).copy()]
        self._judged, self._dropped = steps, keep

        settled_s = np.inf if self._closed else judge.settled(timeline, until_s - origin)
        found = judge.decode(timeline, until_s - origin, self._analyser.options.min_episode_s)
        over = [
            Episode(start + origin, end + origin, p_af)
            for start, end, p_af in found.episodes
            if end <= settled_s and (start + end) / 2 + origin > self._given_s
        ]
        if not self._closed:
            self._given_s = over[-1].end_s if over else self._given_s
            needed_s = min([settled_s, *(e.start_s for e in found.episodes if e.end_s > settled_s)])
            old = max(int(needed_s / self._step_s) - _KEPT, 0)
            self._first_step += old
            self._parts = [timeline.since(old)]
        return over
