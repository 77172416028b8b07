"""Telling what a stretch without beats is, by looking at the signal again.

It is a pause where the tracing is alive and quiet. Where it is loud, noise may hide beats. Where it
is flat or a straight line, nothing was recorded.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import max_pool1d

from afgpu.analysis.segments import mend_across_gaps
from afgpu.dsp.candidates import Candidates
from afgpu.dsp.filters import BandPass
from afgpu.dsp.resample import Resample
from afgpu.dsp.windows import frame_maxima
from afgpu.findings.cuts import FS
from afgpu.io.recording import Channel
from afgpu.io.spans import between, lengths, runs, union

PAUSE_S = 3.0
_LOUD = 0.45  # of the usual QRS, in the envelope's height; a P wave is seldom a third
_BEAT_S = 0.6  # either side of a beat, in which its own waves may be loud
_WAVES = 3.0  # how far the envelope's peaks stand over its median, if P waves go on
_FAINT = 0.3  # the same, below which what was taken for beats after a pause is not
_PIECE_S, _REFERENCE_BEATS, _CELL_S = 600.0, 3, 0.04
_UNRESTING = 0.45  # so that waves of a third of the QRS's height, top to bottom, are loud
_resampler, _candidates, _slow_band = map(lru_cache(32), (Resample, Candidates, BandPass))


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
    signal = _resampler(lead.fs, FS)(torch.from_numpy(x)[None])
    # Waves that never rest, as the ventricles' in flutter, are loud though they have no QRS energy.
    swells = max_pool1d(frame_maxima(_slow_band(2.0, 8.0, FS)(signal).abs(), 4), 7, 1, 3)
    unresting = -_UNRESTING * max_pool1d(-swells, 25, 1, 12)
    heights = torch.maximum(_candidates(FS).envelope(signal, None).sqrt(), unresting)[0].numpy()
    for low, high in union(between(stretches, 0, len(x)), gaps) / (lead.fs * _CELL_S):
        heights[int(low) : int(high) + 1] = np.nan
    return heights


def _usual_height(lead: Channel, beats: np.ndarray) -> float:
    around = (_heights(lead, time - 0.3, time + 0.3)[5:10] for time in beats.tolist())
    known = [own.max() for own in around if len(own) and np.isfinite(own).all()]
    return float(np.median(known)) if known else 0.0


def _quiet(lead: Channel, start_s: float, end_s: float, *sides: np.ndarray) -> Iterator[Pause]:
    """Stretches in which this lead has nothing like the beats of the taller of two sides."""
    loud = _LOUD * max(_usual_height(lead, beats) for beats in sides)
    starts = np.arange(start_s, end_s - _BEAT_S, _PIECE_S).tolist()
    pieces = [_heights(lead, at, min(at + _PIECE_S, end_s)) for at in starts if loud]
    heights = np.concatenate([[], *pieces])
    for first, last in runs(heights < loud).tolist():
        begin, finish = start_s + first * _CELL_S, start_s + last * _CELL_S
        begin = start_s if begin - start_s < _BEAT_S else begin
        finish = end_s if end_s - finish < _BEAT_S else finish
        if finish - begin >= PAUSE_S:
            own = heights[first + 12 : last - 8]
            peaks = own[: len(own) // 40 * 40].reshape(-1, 40).max(1)
            yield Pause(begin, finish, bool(np.median(peaks) > _WAVES * np.median(own)))


def silences(beats: np.ndarray, duration_s: float) -> np.ndarray:
    """Each stretch of 3 s or more without a beat."""
    edges = np.concatenate([[0], beats, [duration_s]])
    long = np.flatnonzero(np.diff(edges) >= PAUSE_S)
    return np.stack([edges[long], edges[long + 1]], -1)


def pauses_in(silent: np.ndarray, leads: Sequence[Channel], clear_beats: np.ndarray) -> list[Pause]:
    """Those that any lead shows. Before the first beat, only waves tell one from a late start."""
    pauses = []
    for start_s, end_s in silent[lengths(silent) >= PAUSE_S].tolist() if len(clear_beats) else ():
        at = int(clear_beats.searchsorted(start_s + _BEAT_S))
        before, after = clear_beats[:at][-_REFERENCE_BEATS:], clear_beats[at:][:_REFERENCE_BEATS]
        seen = [one for lead in leads for one in _quiet(lead, start_s, end_s, before, after)]
        for begin, finish in union(np.array([one[:2] for one in seen])).tolist():
            waves = any(one.waves and begin <= one.start_s < finish for one in seen)
            pauses += [Pause(begin, finish, waves)] * (waves or at > 0)
    return pauses


def _is_faint(lead: Channel, start_s: float, end_s: float, usual: float) -> bool:
    """The first piece is short, as it mostly settles the matter."""
    edges = [*np.arange(start_s + 3, end_s, _PIECE_S).tolist(), end_s]
    pieces = (_heights(lead, *span) for span in pairwise([start_s, *edges]) if np.ptp(span) > 0.1)
    return all((heights < _FAINT * usual).all() for heights in pieces)


def joined(
    pauses: Sequence[Pause], leads: Sequence[Channel], clear_beats: np.ndarray
) -> list[Pause]:
    """Two pauses are one if all between them is faint on every lead.

    The detector knows the size of a QRS from the last half minute. Deep in a longer pause it has
    forgotten, and may take P waves or hiss for beats.
    """
    whole = list(pauses[:1])
    for pause in pauses[1:]:
        last = whole[-1]
        before = clear_beats[: clear_beats.searchsorted(last.start_s + _BEAT_S)][-_REFERENCE_BEATS:]
        between_s = last.end_s - _BEAT_S, pause.start_s + _BEAT_S
        if all(_is_faint(lead, *between_s, _usual_height(lead, before)) for lead in leads):
            whole[-1] = Pause(last.start_s, pause.end_s, last.waves or pause.waves)
        else:
            whole.append(pause)
    return whole
