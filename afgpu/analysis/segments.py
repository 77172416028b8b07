"""Cutting a recording into the segments that are read and sent to a device.

A short recording is one segment. A long one is cut into blocks that begin on a grid of tiles, and
are read with a margin on either side, so that it makes no difference where a block ends.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from afgpu.dsp.resample import rate_ratio
from afgpu.io.recording import Beats, Channel, Digital, LeadOrBeats
from afgpu.io.spans import NO_SPANS, between, lengths, union, within
from afgpu.models.durations import NO_BEATS_S, PAUSE_S, TILE_S

MARGIN_S = 15 * TILE_S  # all that a beat's decision can reach, down to about 35 beats a minute
_CONTEXT_S = 4 * TILE_S  # read either side of a stretch that is wanted by itself
_MOST_IN_A_BLOCK = 6_000_000  # samples, which shortens a block at high rates
_SAMPLES_A_BEAT = 64


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch for the model: ``(leads, samples)`` at ``fs``, or ``(1, beats)`` if that is None.

    Samples are mV, or a file's integers with each lead's zero, gain and missing value as
    ``scales``. After resampling, the first ``skip`` are left out, and ``count`` remain. A segment
    is a ``whole`` recording, or else a block. ``spans`` are seconds from its start: of beat times,
    their whole time and then their gaps; of a signal, any windows to be measured.
    """

    values: np.ndarray
    fs: float | None
    count: int
    whole: bool
    skip: int = 0
    scales: Sequence[Sequence[float]] = ()
    spans: np.ndarray = field(default_factory=lambda: NO_SPANS)

    @property
    def size(self) -> int:
        """The room that it takes in a batch: its samples at the higher of the two rates."""
        samples = len(self.values) * max(self.values.shape[1], self.count)
        return samples if self.fs else _SAMPLES_A_BEAT * self.count


class Block(NamedTuple):
    """A block from ``start`` to ``end`` of the model's seconds, read from ``low`` to ``high``."""

    low: float
    start: float
    end: float
    high: float


def clock(lead: LeadOrBeats, model_fs: float) -> float:
    """Return the true seconds in one of the model's. It is not quite 1 at rates like 512.508 Hz."""
    if isinstance(lead, Beats):
        return 1.0
    return model_fs * float(rate_ratio(lead.fs, model_fs)) / lead.fs


def _of_beats(lead: Beats, start_s: float, end_s: float, whole: bool) -> Segment:
    """A long interval is a gap, and so is the time before the first beat or after the last."""
    times = lead.times[lead.times.searchsorted(start_s) : lead.times.searchsorted(end_s, "right")]
    edges = np.concatenate([[start_s], times, [end_s]])
    silent = np.diff(edges) > NO_BEATS_S
    silent[[0, -1]] = np.diff(edges)[[0, -1]] >= PAUSE_S
    gaps = union(
        np.stack([edges[:-1][silent], edges[1:][silent]], -1), within(lead.gaps, start_s, end_s)
    )
    spans = np.concatenate([[[start_s, end_s + 1e-6]], gaps]) - start_s
    return Segment(times[None] - start_s, None, len(times), whole, spans=spans)


def segment_of(
    leads: Sequence[LeadOrBeats],
    model_fs: float,
    start_s: float,
    end_s: float,
    whole: bool,
    integers: bool = True,
) -> Segment:
    """Read some leads between two of the model's times, as ``integers`` if all have those."""
    if isinstance(lead := leads[0], Beats):
        return _of_beats(lead, start_s, min(end_s, lead.duration_s), whole)
    down, up = rate_ratio(lead.fs, model_fs).as_integer_ratio()
    begin, skip = divmod(round(start_s * model_fs), up)
    first = begin * down
    last = min(math.ceil(min(end_s, 1e9) * model_fs * down / up - 1e-6), lead.length)
    readers = [one.read for one in leads if isinstance(one, Channel)]
    stored = [read for read in readers if isinstance(read, Digital)]
    stored = stored if integers and len(stored) == len(readers) else []
    rows = [read(first, last) for read in [one.integers for one in stored] or readers]
    values, count = np.stack(rows) if rows[1:] else rows[0][None], -(-(last - first) * up // down)
    scales = [(one.zero, one.gain, one.missing) for one in stored]
    return Segment(values, lead.fs, count - skip, whole, skip, scales)


def blocks_of(
    lead: LeadOrBeats,
    model_fs: float,
    wanted: np.ndarray,
    block_s: float,
    context_s: float = _CONTEXT_S,
) -> Iterator[Block]:
    """Yield blocks that cover the ``wanted`` spans of seconds, but for where the lead has holes."""
    scale, holes = clock(lead, model_fs), NO_SPANS
    if isinstance(lead, Channel):
        block_s = min(block_s, _MOST_IN_A_BLOCK / lead.fs)
        holes = np.array(lead.holes).reshape(-1, 2) / lead.fs
    end_s, size = lead.duration_s / scale, max(round(block_s / TILE_S), 1)
    wanted = between(union(between(wanted, 0, lead.duration_s), holes), 0, lead.duration_s) / scale
    tiles = np.stack(
        [np.floor(wanted[:, 0] / TILE_S + 1e-6), np.ceil(wanted[:, 1] / TILE_S - 1e-6)], -1
    )
    reach, margin = round(context_s / TILE_S), round(MARGIN_S / TILE_S)
    for first, last in union(tiles[lengths(tiles) > 0] + [-reach, reach]).tolist():
        for start in range(int(first) + reach, int(last) - reach, size):
            stop = min(start + size, last - reach)
            edges = max(start - margin, first, 0), start, stop, min(stop + margin, last)
            yield Block(*(min(tile * TILE_S, end_s) for tile in edges))
