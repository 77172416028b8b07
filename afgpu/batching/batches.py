"""Segments stacked into a batch on the host, and how large a batch suits each device."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afgpu.analysis.segments import Segment
from afgpu.io.spans import NO_SPANS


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
        """In a batch, so many ``recorded`` samples count as one, as resampling them costs little.

        A segment that is judged ``whole`` counts so many times, as its every beat is read. Its size
        is rounded, so that batches of like recordings have the same number of rows.
        """
        at_model_rate = len(segment.leads) * segment.count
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

    ``sizes`` has, for each row, its length and its segment's ``count`` and ``skip``. ``windows``
    are padded with zeros, and ``gaps`` with inf. Of several leads, ``values`` and
    ``lead_gaps`` have an axis for those after the first.
    """

    fs: float | None
    whole: bool
    values: np.ndarray
    sizes: np.ndarray
    windows: np.ndarray
    gaps: np.ndarray
    lead_gaps: np.ndarray

    @classmethod
    def of(cls, segments: Sequence[Segment]) -> "Batch":
        fs, width = segments[0].fs, max(segment.values.shape[-1] for segment in segments)
        rows = [row for segment in segments for row in np.atleast_2d(segment.values)]
        if any(len(row) < width for row in rows) and segments[0].whole:
            width = rounded_up(width)
        values = stacked(rows, 0, width) if fs else stacked(rows, np.inf, rounded_up(width + 1))
        lead_gaps = [gaps for one in segments for gaps in one.lead_gaps] or [NO_SPANS] * len(rows)
        by_lead, shape = stacked(lead_gaps, np.inf), (len(segments), *segments[0].values.shape[:-1])
        return cls(
            fs,
            segments[0].whole,
            values.reshape(*shape, values.shape[1]),
            np.array([(one.values.shape[-1], one.count, one.skip) for one in segments]),
            stacked([segment.windows for segment in segments], 0),
            stacked([segment.gaps for segment in segments], np.inf),
            by_lead.reshape(*shape, *by_lead.shape[1:]),
        )

    def rows(self, chosen: slice) -> "Batch":
        return Batch(self.fs, self.whole, *(part[chosen] for part in self[2:]))  # type: ignore[index]


def rounded_up(size: int) -> int:
    """Sixteen sizes to an octave, as the convolution library builds a kernel for each."""
    step = 2 ** max(size.bit_length() - 5, 4)
    return -(-size // step) * step


def stacked(rows: Sequence[np.ndarray], fill: float, width: int = 0) -> np.ndarray:
    """Rows of unequal length, filled out to ``width`` or to the longest."""
    width = width or max(map(len, rows))
    stack = np.empty((len(rows), width, *rows[0].shape[1:]), rows[0].dtype)
    for target, row in zip(stack, rows if width else (), strict=False):
        target[: len(row)], target[len(row) :] = row, fill
    return stack
