"""Cutting a recording into gap-free pieces, each with the windows to be judged in it.

A long recording is judged every step, from the 30 s around it. Steps are grouped in tiles,
which hold a whole number of every layer's frames. A block of tiles is read with one more on
either side, so where a block ends makes no difference.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from afgpu.dsp.resample import rate_ratio
from afgpu.io.recording import Beats, Channel, Samples
from afgpu.io.spans import runs

SHORTEST_S, LONGEST_WHOLE_S = 5.0, 64.0
STEP_S, WINDOW_S = 1.92, 30.0
TILE = 25  # steps
_BRIDGED_S, _FLAT_S, _NO_BEATS_S = 0.2, 2.0, 6.0
_ABSURD_MV = 1e7

Track = Channel | Beats


@dataclass(frozen=True)
class Piece:
    """``values`` are samples at ``fs``, or beat times if that is None.

    After resampling, ``count`` samples from ``skip`` on are the piece. ``windows`` are in
    seconds from its start, and stand for the recording's ``steps``.
    """

    values: np.ndarray
    fs: float | None
    skip: int
    count: int
    start_s: float
    end_s: float
    windows: np.ndarray
    steps: np.ndarray


def clock(track: Track, model_fs: float) -> float:
    """True seconds to one of the model's. It is not quite 1 at rates such as 512.508 Hz."""
    if isinstance(track, Beats):
        return 1.0
    return model_fs * float(rate_ratio(track.fs, model_fs)) / track.fs


def step_count(track: Track, model_fs: float) -> int:
    return max(1, round(track.duration_s / (STEP_S * clock(track, model_fs))))


def mend(x: Samples, fs: float) -> tuple[Samples, np.ndarray]:
    """Draw lines over missing samples, and find the stretches without long gaps or flats."""
    dead = []
    if not (x.min() > -_ABSURD_MV and x.max() < _ABSURD_MV):
        known = np.abs(x) < _ABSURD_MV
        if not known.any():
            return np.zeros_like(x), np.empty((0, 2), int)
        gaps = runs(~known)
        dead.append(gaps[np.diff(gaps)[:, 0] > _BRIDGED_S * fs])
        x = x.copy()
        x[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), x[known])
    stride = max(1, int(fs / 25))
    level = runs(x[stride::stride] == x[:-stride:stride]) * stride
    dead.append(level[np.diff(level)[:, 0] >= _FLAT_S * fs])
    if not any(map(len, dead)):
        return x, np.array([[0, len(x)]])
    alive = np.ones(len(x), bool)
    for start, stop in np.concatenate(dead):
        alive[start:stop] = False
    return x, runs(alive)


def _beat_stretches(track: Beats, start_s: float, end_s: float) -> np.ndarray:
    """In seconds, the stretches in which beats keep coming."""
    low, high = np.searchsorted(track.times, [start_s, end_s])
    times = np.concatenate([[start_s], track.times[low:high], [end_s]])
    return times[runs(np.diff(times) <= _NO_BEATS_S)]


def _beats_between(track: Beats, start_s: float, end_s: float) -> np.ndarray:
    times = track.times
    return times[np.searchsorted(times, start_s) : np.searchsorted(times, end_s, "right")] - start_s


def whole_pieces(track: Track, model_fs: float) -> list[Piece]:
    """A short recording: each stretch that is long enough is one window."""
    pieces, steps = [], np.zeros(1, int)
    if isinstance(track, Beats):
        for start, end in _beat_stretches(track, 0, track.duration_s):
            times, window = _beats_between(track, start, end), np.array([[0, end - start + 1e-6]])
            pieces.append(Piece(times, None, 0, len(times), start, end, window, steps))
    else:
        x, stretches = mend(track.read(0, track.length), track.fs)
        ratio, fs = rate_ratio(track.fs, model_fs), track.fs
        for start, end in stretches.tolist():
            count = math.ceil((end - start) / ratio)
            window = np.array([[0, count / model_fs]])
            pieces.append(Piece(x[start:end], fs, 0, count, start / fs, end / fs, window, steps))
    return [piece for piece in pieces if piece.end_s - piece.start_s >= SHORTEST_S - 1e-6]


def _windows(steps: np.ndarray, start: float, end: float) -> np.ndarray:
    """Centred on their steps, but kept inside the stretch; from its start."""
    size = min(WINDOW_S, end - start)
    first = (steps * STEP_S - 14.08 - start).clip(0, end - start - size)
    return np.stack([first, first + size], -1)


def block_pieces(track: Track, model_fs: float, steps: range) -> list[Piece]:
    """The pieces that judge some steps of a long recording. ``steps`` begins on a tile."""
    scale, total = clock(track, model_fs), step_count(track, model_fs)
    whole = track.duration_s / scale
    low = max(steps.start - TILE, 0) * STEP_S
    high = min((steps.stop + TILE) * STEP_S, whole)
    if isinstance(track, Beats):
        stretches = _beat_stretches(track, low, high)
    else:
        down, up = rate_ratio(track.fs, model_fs).as_integer_ratio()
        offset = round(low * model_fs) // up * down
        stop = min(math.ceil(high * scale * track.fs), track.length)
        x, stretches = mend(track.read(offset, stop), track.fs)
        stretches = ((stretches + offset) / (track.fs * scale)).clip(low, high)
    pieces = []
    for start, end in stretches.tolist():
        first = math.ceil(start / STEP_S - 1e-6)
        last = total if end > whole - 0.05 else math.floor(end / STEP_S + 1e-6)
        own, start = np.arange(max(first, steps.start), min(last, steps.stop)), first * STEP_S
        if not len(own) or end - start < SHORTEST_S:
            continue
        place = start * scale, end * scale, _windows(own, start, end), own
        if isinstance(track, Beats):
            times = _beats_between(track, start, end)
            pieces.append(Piece(times, None, 0, len(times), *place))
        else:
            begin, finish = round(start * model_fs), int(end * model_fs + 1e-3)
            values = x[begin // up * down - offset : math.ceil(finish * down / up) - offset]
            pieces.append(Piece(values, track.fs, begin % up, finish - begin, *place))
    return pieces


def grid_pieces(track: Channel, model_fs: float, size: float, hop: float) -> Iterator[Piece]:
    """Pieces that hold each gap-free window of ``size`` seconds that starts on a ``hop``."""
    total = int((track.duration_s - size) / hop + 1e-6) + 1
    block, margin = max(1, round(600 / hop)), math.ceil(10 / hop)
    for begin in range(0, total, block):
        offset = round(max(begin - margin, 0) * hop * track.fs)
        stop = min(round(((begin + block) * hop + size + 10) * track.fs), track.length)
        x, stretches = mend(track.read(offset, stop), track.fs)
        for low, high in (stretches + offset).tolist():
            first = math.ceil((low - 0.5) / track.fs / hop)
            last = math.floor(((high + 0.5) / track.fs - size) / hop) + 1
            own = np.arange(max(first, begin), min(last, begin + block))
            if len(own):
                values = x[max(round(first * hop * track.fs), low) - offset : high - offset]
                windows = ((own - first) * hop)[:, None] + [0, size + 1e-6]
                count = math.ceil(len(values) / rate_ratio(track.fs, model_fs))
                yield Piece(values, track.fs, 0, count, first * hop, high / track.fs, windows, own)
