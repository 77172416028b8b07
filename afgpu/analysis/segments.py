"""Cutting a recording into segments, each with the windows to be judged in it.

A long recording is judged in steps of about 2 s. Steps are grouped in tiles,
which hold a whole number of every layer's frames. A block of tiles is read with a margin on
either side, so where a block ends makes no difference.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afgpu.dsp.faults import (
    Faults,
    flat_spans,
    left_free,
    merged,
    missing_spans,
    span_lengths,
    with_lines,
)
from afgpu.dsp.resample import rate_ratio
from afgpu.io.recording import Beats, Channel, LeadOrBeats, Samples
from afgpu.io.spans import NO_SPANS, between, inside, lengths, runs, union, within
from afgpu.models.decoding import NO_BEATS_S, SHORTEST_S, STEP_S

WINDOW_S = 30.0
TILE = 25  # steps
_BRIDGED_S, _FLAT_S = 0.2, 2.0
_SAMPLES_A_BEAT = 64
_faults = lru_cache(32)(Faults)
# A signal with lines across its faults, the stretches that become segments, and the gaps in those.
Mended = tuple[Samples, np.ndarray, np.ndarray]


class Cutting(NamedTuple):
    """How a model's segments are cut: at its rate, with a ``margin`` of steps, once mended.

    Each begins on a multiple of ``stride`` steps. After a gap, it then begins within the gap.
    """

    fs: float
    margin: int
    mend: Callable[[Samples, float], Mended]
    stride: int = 1


@dataclass(frozen=True)
class Segment:
    """``values`` are samples at ``fs``, or beat times if that is None.

    After resampling, ``count`` samples from ``skip`` on are the segment. ``windows`` and ``gaps``
    are in seconds from its start. The windows stand for the recording's ``steps``, unless
    the segment is judged ``whole``. ``clock`` is true seconds to one of the model's.

    A whole one may hold several ``leads``, by their numbers. ``values`` then has a row for each,
    ``gaps`` are where none was recorded, and ``lead_gaps`` has those of each.
    """

    values: np.ndarray
    fs: float | None
    skip: int
    count: int
    start_s: float
    end_s: float
    windows: np.ndarray
    steps: np.ndarray
    gaps: np.ndarray = field(default_factory=NO_SPANS.copy)
    clock: float = 1.0
    whole: bool = False
    leads: tuple[int, ...] = (0,)
    lead_gaps: tuple[np.ndarray, ...] = ()

    @property
    def size(self) -> int:
        """The room that it takes in a batch: its samples at the higher of the two rates."""
        samples = len(self.leads) * max(self.values.shape[-1], self.count)
        return samples if self.fs else _SAMPLES_A_BEAT * self.count

    @property
    def recorded_s(self) -> float:
        return self.end_s - self.start_s - float(lengths(self.gaps).sum())

    @property
    def step_middles(self) -> np.ndarray:
        return (self.steps + 0.5) * STEP_S - self.start_s / self.clock


def clock(lead: LeadOrBeats, model_fs: float) -> float:
    """True seconds to one of the model's. It is not quite 1 at rates such as 512.508 Hz."""
    if isinstance(lead, Beats):
        return 1.0
    return model_fs * float(rate_ratio(lead.fs, model_fs)) / lead.fs


def step_count(lead: LeadOrBeats, model_fs: float) -> int:
    return max(1, round(lead.duration_s / (STEP_S * clock(lead, model_fs))))


def _as_tensor(x: Samples) -> Tensor:
    return torch.from_numpy(np.require(x, np.float32, ["C", "W"]))


@torch.inference_mode()
def mend_across_gaps(x: Samples, fs: float) -> Mended:
    """Only a long gap ends a stretch."""
    mended, stretches, gaps = _faults(fs, NO_BEATS_S).forward(_as_tensor(x))
    return mended.numpy(), stretches.numpy(), gaps.numpy()


def mend_between_gaps(x: Samples, fs: float) -> Mended:
    """Every gap of over 0.2 s, and every flat line, ends a stretch."""
    missing = missing_spans(signal := _as_tensor(x))
    signal, long = with_lines(signal, missing), span_lengths(missing) > _BRIDGED_S * fs
    dead = merged(torch.cat([missing[long], flat_spans(signal, fs, _FLAT_S)]))
    return signal.numpy(), left_free(dead, len(x)).numpy(), NO_SPANS


def _beat_stretches(lead: Beats, start_s: float, end_s: float) -> np.ndarray:
    """In seconds, the stretches in which beats keep coming."""
    low, high = np.searchsorted(lead.times, [start_s, end_s])
    times = np.concatenate([[start_s], lead.times[low:high], [end_s]])
    follows = ~inside((times[1:] + times[:-1]) / 2, lead.gaps)
    return times[runs(follows & (np.diff(times) <= NO_BEATS_S))]


def _beats_between(lead: Beats, start_s: float, end_s: float) -> np.ndarray:
    times = lead.times
    return times[np.searchsorted(times, start_s) : np.searchsorted(times, end_s, "right")] - start_s


def whole_segments(leads: Sequence[LeadOrBeats], cutting: Cutting, first: int = 0) -> list[Segment]:
    """A short recording: each stretch that is long enough is one window.

    The leads are numbered from ``first``.
    """
    segments, lead = [], leads[0]
    segment = partial(Segment, steps=np.zeros(1, int), clock=clock(lead, cutting.fs), whole=True)
    if isinstance(lead, Beats):
        for start, end in _beat_stretches(lead, 0, lead.duration_s):
            times, window = _beats_between(lead, start, end), np.array([[0, end - start + 1e-6]])
            segments.append(segment(times, None, 0, len(times), start, end, window))
        return [one for one in segments if one.recorded_s >= SHORTEST_S - 1e-6]
    fs, size = lead.fs, lead.length
    mended = _each_mended(
        [one.read(0, size) for one in leads if isinstance(one, Channel)], fs, cutting
    )
    losses = [_lost(stretches, gaps, size) for _, stretches, gaps in mended] if leads[1:] else []
    stretches, gaps = _recorded_by_any(losses, size, fs) if losses else mended[0][1:]
    for start, end in stretches.tolist():
        count = math.ceil((end - start) / rate_ratio(fs, cutting.fs))
        place = start / fs, end / fs, np.array([[0, count / cutting.fs]])
        own = (within(gaps, start, end) - start) / fs if len(gaps) else NO_SPANS
        one = segment(mended[0][0][start:end], fs, 0, count, *place, gaps=own, leads=(first,))
        lost = [(within(one, start, end) - start) / fs if len(one) else NO_SPANS for one in losses]
        segments.append(_of_leads(one, [x[start:end] for x, _, _ in mended], lost) if lost else one)
    return [one for one in segments if one.recorded_s >= SHORTEST_S - 1e-6]


@torch.inference_mode()
def _each_mended(signals: list[Samples], fs: float, cutting: Cutting) -> list[Mended]:
    if len(signals) == 1:
        return [cutting.mend(signals[0], fs)]
    sound = _faults(fs, NO_BEATS_S).are_sound(_as_tensor(np.stack(signals))).tolist()
    unbroken = np.array([[0, len(signals[0])]]), NO_SPANS
    return [
        (x, *unbroken) if ok else cutting.mend(x, fs) for x, ok in zip(signals, sound, strict=True)
    ]


def _of_leads(segment: Segment, signals: list[Samples], lost: list[np.ndarray]) -> Segment:
    """With each lead that has over a second in it."""
    most_lost_s = segment.end_s - segment.start_s - 1
    lost_s = (lengths(spans).sum() if len(spans) else 0 for spans in lost)
    kept = tuple(at for at, seconds in enumerate(lost_s) if seconds < most_lost_s) or (0,)
    if len(kept) == 1:
        return replace(segment, values=signals[kept[0]], leads=kept)
    values, lead_gaps = np.stack([signals[at] for at in kept]), tuple(lost[at] for at in kept)
    return replace(segment, values=values, leads=kept, lead_gaps=lead_gaps)


def _lost(stretches: np.ndarray, gaps: np.ndarray, size: int) -> np.ndarray:
    is_whole = stretches.tolist() == [[0, size]]
    return gaps if is_whole else union(between(stretches, 0, size), gaps)


def _recorded_by_any(
    losses: list[np.ndarray], size: int, fs: float
) -> tuple[np.ndarray, np.ndarray]:
    """The stretches and the gaps in them, in samples, of what any lead has."""
    if not all(map(len, losses)):
        return np.array([[0, size]]), NO_SPANS
    gaps = between(union(*(between(lost, 0, size) for lost in losses)), 0, size).astype(int)
    parting = (lengths(gaps) > NO_BEATS_S * fs) | (gaps[:, 0] == 0) | (gaps[:, 1] == size)
    return between(gaps[parting], 0, size), gaps[~parting]


def _windows(steps: np.ndarray, start: float, end: float) -> np.ndarray:
    """Centred on their steps, but kept inside the stretch; from its start."""
    size = min(WINDOW_S, end - start)
    first = (steps * STEP_S - 14.08 - start).clip(0, end - start - size)
    return np.stack([first, first + size], -1)


def block_segments(lead: LeadOrBeats, cutting: Cutting, steps: range) -> list[Segment]:
    """The segments that judge some steps of a long recording. ``steps`` begins on a tile."""
    model_fs, margin, mend, stride = cutting
    scale, total = clock(lead, model_fs), step_count(lead, model_fs)
    whole = lead.duration_s / scale
    low = max(steps.start - margin, 0) * STEP_S
    high = min((steps.stop + margin) * STEP_S, whole)
    if isinstance(lead, Beats):
        stretches = _beat_stretches(lead, low, high)
    else:
        down, up = rate_ratio(lead.fs, model_fs).as_integer_ratio()
        offset = round(low * model_fs) // up * down
        stop = min(math.ceil(high * scale * lead.fs), lead.length)
        x, stretches, gaps = mend(lead.read(offset, stop), lead.fs)
        gaps = (gaps + offset) / (lead.fs * scale)
        stretches = ((stretches + offset) / (lead.fs * scale)).clip(low, high)
    segments = []
    for start, end in stretches.tolist():
        first = math.ceil(start / STEP_S - 1e-6)
        last = total if end > whole - 0.05 else math.floor(end / STEP_S + 1e-6)
        own, start = np.arange(max(first, steps.start), min(last, steps.stop)), first * STEP_S
        if not len(own) or end - start < SHORTEST_S:
            continue
        place = start * scale, end * scale, _windows(own, start, end), own
        if isinstance(lead, Beats):
            times = _beats_between(lead, start, end)
            segments.append(Segment(times, None, 0, len(times), *place))
        else:
            origin = first // stride * stride * STEP_S
            place = origin * scale, end * scale, _windows(own, origin, end), own
            begin, finish = round(origin * model_fs), int(end * model_fs + 1e-3)
            values = x[begin // up * down - offset : math.ceil(finish * down / up) - offset]
            own_gaps = union(within(gaps, start, end), np.array([origin, start])) - origin
            skip, count = begin % up, finish - begin
            segments.append(Segment(values, lead.fs, skip, count, *place, own_gaps, scale))
    return segments


def grid_segments(lead: Channel, model_fs: float, size: float, hop: float) -> Iterator[Segment]:
    """Pieces that hold each gap-free window of ``size`` seconds that starts on a ``hop``."""
    total = int((lead.duration_s - size) / hop + 1e-6) + 1
    block, margin = max(1, round(600 / hop)), math.ceil(10 / hop)
    for begin in range(0, total, block):
        offset = round(max(begin - margin, 0) * hop * lead.fs)
        stop = min(round(((begin + block) * hop + size + 10) * lead.fs), lead.length)
        x, stretches, _ = mend_between_gaps(lead.read(offset, stop), lead.fs)
        for low, high in (stretches + offset).tolist():
            first = math.ceil((low - 0.5) / lead.fs / hop)
            last = math.floor(((high + 0.5) / lead.fs - size) / hop) + 1
            own = np.arange(max(first, begin), min(last, begin + block))
            if len(own):
                values = x[max(round(first * hop * lead.fs), low) - offset : high - offset]
                windows = ((own - first) * hop)[:, None] + [0, size + 1e-6]
                count = math.ceil(len(values) / rate_ratio(lead.fs, model_fs))
                yield Segment(values, lead.fs, 0, count, first * hop, high / lead.fs, windows, own)
