"""Telling what a stretch without beats is, by looking at the signal again.

It is a pause where the tracing is alive and quiet. Where it is loud, noise may hide beats. Where it
is flat or a straight line, nothing was recorded.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import max_pool1d

from afgpu.analysis.events import PAUSE_S
from afgpu.analysis.pauses import hides_a_beat
from afgpu.analysis.segments import mend_across_gaps
from afgpu.dsp.candidates import Candidates
from afgpu.dsp.filters import BandPass
from afgpu.dsp.resample import Resample
from afgpu.dsp.windows import frame_maxima
from afgpu.findings.cuts import FS
from afgpu.io.recording import Channel
from afgpu.io.spans import between, lengths, runs, union
from afgpu.models.folding import folded

_LOUD = 0.45  # of the usual QRS, in the envelope's height; a P wave is seldom a third
_BEAT_S = 0.6  # either side of a beat, in which its own waves may be loud
_WAVES = 3.0  # how far the envelope's peaks stand over its median, if P waves go on
_FAINT = 0.3  # the same, below which nothing is a beat
_LONG_S = 10.0
_PIECE_S, _REFERENCE_BEATS, _CELL_S = 600.0, 3, 0.04
_UNRESTING = 0.45  # so that waves of a third of the QRS's height, top to bottom, are loud


@lru_cache(32)
def _layers(fs: float) -> tuple[Resample, BandPass, Candidates]:
    return folded(Resample(fs, FS)), folded(BandPass(2.0, 8.0, FS)), folded(Candidates(FS))


class Pause(NamedTuple):
    """Without ``waves``, such as the P waves of a standstill, it may also be a lost contact."""

    start_s: float
    end_s: float
    waves: bool


@torch.inference_mode()
def _heights(lead: Channel, start_s: float, end_s: float) -> np.ndarray:
    """The QRS envelope in mV for each 40 ms, which is NaN where nothing was recorded."""
    first, last = max(round(start_s * lead.fs), 0), min(round(end_s * lead.fs), lead.length)
    x, stretches, gaps = mend_across_gaps(lead.read(first, last), lead.fs)
    resample, slow_band, candidates = _layers(lead.fs)
    signal = resample(torch.from_numpy(x)[None])
    # Waves that never rest, as the ventricles' in flutter, are loud though they have no QRS energy.
    swells = max_pool1d(frame_maxima(slow_band(signal).abs(), 4), 7, 1, 3)
    unresting = -_UNRESTING * max_pool1d(-swells, 25, 1, 12)
    heights = torch.maximum(candidates.envelope(signal, None).sqrt(), unresting)[0].numpy()
    for low, high in union(between(stretches, 0, len(x)), gaps) / (lead.fs * _CELL_S):
        heights[int(low) : int(high) + 1] = np.nan
    return heights


class _Trace:
    """One lead, beside the times of the recording's clear beats."""

    def __init__(self, lead: Channel, beats: np.ndarray) -> None:
        self.lead, self.beats, self._around = lead, beats, cache(partial(_heights, lead))

    def height_of(self, beats: np.ndarray) -> float:
        around = (self._around(time - 0.3, time + 0.3)[5:10] for time in beats.tolist())
        known = [own.max() for own in around if len(own) and np.isfinite(own).all()]
        return float(np.median(known)) if known else 0.0

    @cached_property
    def usual_height(self) -> float:
        return self.height_of(self.beats[:: len(self.beats) // 7 + 1])

    def before(self, time_s: float) -> np.ndarray:
        return self.beats[: self.beats.searchsorted(time_s + _BEAT_S)][-_REFERENCE_BEATS:]

    def quiet(self, start_s: float, end_s: float) -> Iterator[Pause]:
        """The stretches of a silence that have nothing like the taller of the beats either side."""
        starts = np.arange(start_s, end_s - _BEAT_S, _PIECE_S).tolist()
        heights = np.concatenate(
            [_heights(self.lead, at, min(at + _PIECE_S, end_s)) for at in starts]
        )
        faint = _FAINT * self.usual_height
        if np.count_nonzero(heights < faint) * _CELL_S < PAUSE_S / 2:
            return  # as for most noise, which is then quickly done with
        after = self.beats[self.beats.searchsorted(start_s + _BEAT_S) :][:_REFERENCE_BEATS]
        loud = _LOUD * max(self.height_of(self.before(start_s)), self.height_of(after))
        # The last beats before a long arrest may be feeble.
        for first, last in runs(heights < max(loud, faint * (end_s - start_s > _LONG_S))).tolist():
            begin, finish = start_s + first * _CELL_S, start_s + last * _CELL_S
            begin = start_s if begin - start_s < _BEAT_S else begin
            finish = end_s if end_s - finish < _BEAT_S else finish
            if finish - begin >= PAUSE_S:
                yield Pause(begin, finish, _has_waves(heights[first + 12 : last - 8]))

    def has_broad_beats(self, start_s: float, end_s: float) -> bool:
        """Those are as large as a beat, but have little of the energy that the envelope sees."""
        edges = np.array([start_s, end_s])
        if end_s - start_s > _LONG_S or not np.isin(edges, self.beats).all():
            return False
        are_usual = min(map(self.height_of, edges[:, None])) > _LOUD * self.usual_height
        return are_usual and hides_a_beat(self.lead, start_s, end_s)

    def _swing(self, start_s: float, end_s: float) -> float:
        first, last = (round(time * self.lead.fs) for time in (start_s, end_s))
        x = np.nan_to_num(self.lead.read(max(first, 0), min(last, self.lead.length)))
        return float(np.ptp(x)) if len(x) else 0.0

    def is_overloaded(self, pause: Pause) -> bool:
        """Whether it drifts further than a QRS, as an amplifier does that is blind for a while."""
        swings = [self._swing(time - 0.1, time + 0.1) for time in self.before(pause.start_s)]
        if not swings or pause.end_s - pause.start_s > _LONG_S:
            return False
        drift = self._swing(pause.start_s + _BEAT_S, pause.end_s - _BEAT_S)
        return drift > float(np.median(swings))

    def is_faint_between(self, first: Pause, second: Pause) -> bool:
        """The first piece is short, as it mostly settles the matter."""
        start_s, end_s = first.end_s - _BEAT_S, second.start_s + _BEAT_S
        faint = _FAINT * self.height_of(self.before(first.start_s))
        edges = pairwise([start_s, *np.arange(start_s + 3, end_s - 0.1, _PIECE_S).tolist(), end_s])
        return all((_heights(self.lead, *span) < faint).all() for span in edges)


def _has_waves(heights: np.ndarray, frame: int = 40) -> bool:
    """Whether most frames of 1.6 s hold a peak."""
    peaks = heights[: len(heights) // frame * frame].reshape(-1, frame).max(1)
    return bool(len(peaks) and np.median(peaks) > _WAVES * np.median(heights))


def silences(beats: np.ndarray, duration_s: float) -> np.ndarray:
    """Each stretch of 3 s or more without a beat."""
    edges = np.concatenate([[0], beats, [duration_s]])
    long = np.flatnonzero(np.diff(edges) >= PAUSE_S)
    return np.stack([edges[long], edges[long + 1]], -1)


def pauses_in(silent: np.ndarray, leads: Sequence[Channel], clear_beats: np.ndarray) -> list[Pause]:
    """Those that any lead shows. Before the first beat, only waves tell one from a late start."""
    traces, pauses = [_Trace(lead, clear_beats) for lead in leads], list[Pause]()
    for start_s, end_s in silent[lengths(silent) >= PAUSE_S].tolist() if len(clear_beats) else ():
        seen = list(_shown(traces, start_s, end_s))
        for begin, finish in union(np.array([one[:2] for one in seen])).tolist():
            waves = any(one.waves and begin <= one.start_s < finish for one in seen)
            if waves or clear_beats[0] < start_s + _BEAT_S:
                pauses.append(Pause(begin, finish, waves))
    return _joined(pauses, traces)


def _shown(traces: list[_Trace], start_s: float, end_s: float) -> Iterator[Pause]:
    """A lead that seems overloaded has no say. If all are, as after a shock, the doubt is open."""
    doubted: list[list[Pause]] = [[] for _ in traces]
    for trace, own in zip(traces, doubted, strict=True):
        for pause in trace.quiet(start_s, end_s):
            if trace.is_overloaded(pause):
                own.append(pause._replace(waves=False))
            elif not trace.has_broad_beats(*pause[:2]):
                yield pause
    if all(doubted):
        yield from doubted[0]


def _joined(pauses: list[Pause], traces: list[_Trace]) -> list[Pause]:
    """Two pauses are one if all between them is faint on every lead.

    The detector knows the size of a QRS from the last half minute. Deep in a longer pause it has
    forgotten, and may take P waves or hiss for beats.
    """
    whole = pauses[:1]
    for pause in pauses[1:]:
        if all(trace.is_faint_between(whole[-1], pause) for trace in traces):
            whole[-1] = Pause(whole[-1].start_s, pause.end_s, whole[-1].waves or pause.waves)
        else:
            whole.append(pause)
    return whole
