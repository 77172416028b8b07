"""Segments stacked into a batch on the host, and how large a batch suits each device."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afgpu.analysis.segments import Segment

_ROUND_COUNT = (
    20  # lengths that are multiples of this at the model's rate recur, and need no padding
)


class Budget(NamedTuple):
    """Counts of samples, as :attr:`Segment.size` gives them.

    A ``batch`` stays in a processor's cache, or keeps a GPU busy. ``padding`` is as much as costs
    the time of one more batch. A long recording is read a ``span`` at a time. No other is opened
    while those under way have had ``held`` read. A device that is ``served`` is fed by readers,
    and takes so many ``streams`` of batches at once.
    """

    batch: int
    padding: int
    span: int
    held: int
    served: bool = False
    streams: int = 2
    recorded: int = 1
    whole: int = 1

    def room_for(self, segment: Segment) -> int:
        """Return a segment's cost.

        So many ``recorded`` samples count as one, as resampling is cheap.

        A segment that is judged ``whole`` counts so many times, as its every beat is read. Its size
        is rounded, so that batches of like recordings have the same number of rows.
        """
        at_model_rate = len(segment.values) * segment.count
        size = max(at_model_rate, segment.size // self.recorded) if segment.fs else segment.size
        return rounded_up(size) * self.whole if segment.whole else size


BUDGETS = {
    "cpu": Budget(
        batch=900_000, padding=60_000, span=6_000_000, held=8_000_000, recorded=4, whole=2
    ),
    "cuda": Budget(
        batch=12_000_000, padding=12_000_000, span=24_000_000, held=400_000_000, served=True
    ),
    "mps": Budget(4_000_000, 2_000_000, 12_000_000, 100_000_000, served=True, streams=1),
}


class Batch(NamedTuple):
    """A row for each of some segments of one rate. ``fs`` is None if they are beat times.

    ``values`` is ``(rows, leads, width)``, and ``scales`` is ``(rows, leads, 3)`` if they are
    integers. ``sizes`` has each row's length and its ``skip``. ``spans`` are padded with inf.
    """

    fs: float | None
    whole: bool
    values: np.ndarray
    sizes: np.ndarray
    scales: np.ndarray
    spans: np.ndarray

    @classmethod
    def of(cls, segments: Sequence[Segment], few_shapes: bool = False) -> "Batch":
        """Stack segments. With ``few_shapes``, there are four widths and heights to an octave."""
        first, sizes = segments[0], [(one.values.shape[1], one.skip) for one in segments]
        widths = {width for width, _ in sizes}
        width = max(widths) + (first.fs is None)
        if few_shapes or widths != {width} or first.count % _ROUND_COUNT:
            width = rounded_up(width, 2 if few_shapes else 4, 16)
        if few_shapes:
            spare = rounded_up(len(segments), 2, 1) - len(segments)
            segments, sizes = [*segments, *[first] * spare], sizes + sizes[:1] * spare
        values = np.empty((len(segments), len(first.values), width), first.values.dtype)
        for row, one, (size, _) in zip(values, segments, sizes, strict=True):
            row[:, :size], row[:, size:] = one.values, 0 if first.fs else np.inf
        scales = np.array([one.scales for one in segments], np.float32)
        spans = stacked([one.spans for one in segments], np.inf)
        return cls(first.fs, first.whole, values, np.array(sizes), scales, spans)

    def rows(self, chosen: slice) -> "Batch":
        return Batch(self.fs, self.whole, *(part[chosen] for part in self[2:]))  # type: ignore[index]


def rounded_up(size: int, bits: int = 4, least_step: int = 16) -> int:
    """Return one of ``2 ** bits`` sizes to an octave, as a kernel is built for each shape."""
    step = max(2 ** max(size.bit_length() - bits - 1, 0), least_step)
    return -(-size // step) * step


def stacked(rows: Sequence[np.ndarray], fill: float, width: int = 0) -> np.ndarray:
    """Rows of unequal length, filled out to ``width`` or to the longest."""
    width = width or max(map(len, rows))
    stack = np.empty((len(rows), width, *rows[0].shape[1:]), rows[0].dtype)
    for target, row in zip(stack, rows if width else (), strict=False):
        target[: len(row)], target[len(row) :] = row, fill
    return stack
