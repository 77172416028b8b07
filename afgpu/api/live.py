"""Finding episodes in samples as they arrive."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike

from afgpu.analysis.blocks import Part, joined, observe_blocks
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Episode
from afgpu.analysis.segments import MARGIN_S, Block, blocks_of, clock
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.checks import checked, described
from afgpu.errors import UsageError
from afgpu.io.given import as_samples, recording_of
from afgpu.io.recording import Channel, Samples, check_limits
from afgpu.models.devices import Device
from afgpu.models.durations import BRIEF_GAP_S, LONGEST_WHOLE_S, SHORTEST_S, TILE_S

_BLOCK_S = 5 * TILE_S  # that waits for its margin, and is then seen once and for all
_KEPT_S = 200.0  # before what is settled, on which an onset may yet depend
# For in_af: the signal that is looked at, the AF that it must hold, and how lately.
_RECENT_S, _ALARM_S, _LATELY_S = 90.0, 30.0, 5.0


class Monitor:
    """Takes one lead in millivolts, in chunks of any size, and gives the episodes of ``score``.

    An episode is given three to five minutes after it ends. Missing samples are NaN.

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
        self._clock = clock(self._lead, self._analyser.model.fs)
        self._chunks: list[Samples] = [np.empty(0, np.float32)]
        self._received, self._dropped, self._seen_s = 0, 0, 0.0
        self._parts: list[Part] = []
        self._given_s, self._closed = 0.0, False
        self._in_af = 0, False  # the second for which it is known, and the answer

    def push(self, samples: ArrayLike) -> list[Episode]:
        """Add samples, and return the episodes that are now known to be over."""
        if self._closed:
            raise UsageError("the monitor is closed")
        if (values := as_samples(samples)).squeeze().ndim > 1:
            raise UsageError(f"a monitor takes one lead, (samples,); not {described(values)}")
        self._chunks.append(np.array(values, np.float32).reshape(-1))
        self._received += len(self._chunks[-1])
        ready_s = (
            (self._received / self._lead.fs / self._clock - MARGIN_S - 1) // _BLOCK_S * _BLOCK_S
        )
        return (
            self._advance(ready_s * self._clock) if ready_s * self._clock > self._seen_s + 1 else []
        )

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
        return self._advance(duration_s)

    def _read(self, start: int, stop: int) -> Samples:
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0][start - self._dropped : stop - self._dropped]

    def _observe(self, lead: Channel, blocks: Iterable[Block]) -> list[Part]:
        analyser = self._analyser
        return analyser.finish(
            observe_blocks(lead, analyser.model.fs, blocks, analyser.budget.span)
        )

    def _ends_in_af(self) -> bool:
        start = max(self._received - round(_RECENT_S * self._lead.fs), self._dropped)
        recent = Channel.of(self._read(start, self._received), self._lead.fs)
        scorer = self._analyser.scorer
        end_s = recent.duration_s / self._clock
        seen = joined(self._observe(recent, [Block(0.0, 0.0, end_s, end_s)]), recent.duration_s)
        least_s = min(scorer.options.min_episode_s, _ALARM_S)
        episodes = scorer.decode(seen, min_episode_s=least_s, is_part=True).rows[0].episodes
        return bool(episodes) and episodes[-1].end_s > recent.duration_s - _LATELY_S

    def _advance(self, until_s: float) -> list[Episode]:
        """See the signal up to a time, and return the episodes that nothing later can change."""
        scorer, lead = self._analyser.scorer, replace(self._lead, length=self._received)
        wanted = np.array([[self._seen_s, until_s]])
        blocks = blocks_of(lead, scorer.model.fs, wanted, scorer.options.block_s, MARGIN_S)
        self._parts += self._observe(lead, blocks)
        keep = max(int((until_s - MARGIN_S - TILE_S) * lead.fs), 0)
        self._chunks = [self._read(keep, self._received).copy()]
        self._seen_s, self._dropped = until_s, keep

        seen, is_whole = joined(self._parts, until_s), self._closed and self._parts[0][1][0] == 0
        episodes = scorer.decode(seen, is_part=not is_whole).rows[0].episodes
        settled_s = np.inf
        if not self._closed:
            with torch.inference_mode():
                settled_s = float(scorer.decoder.settled(seen, scorer.decoding)) / 1e9 - BRIEF_GAP_S
        over = [e for e in episodes if e.end_s <= settled_s and sum(e[:2]) / 2 > self._given_s]
        self._given_s = over[-1].end_s if over else self._given_s
        open_s = (e.start_s for e in episodes if e.end_s > settled_s)
        needed_s = min([settled_s - scorer.options.min_episode_s, *open_s]) - _KEPT_S
        self._parts = [part for part in self._parts if part[1][1] > needed_s * 1e9] or self._parts[
            -1:
        ]
        return over
