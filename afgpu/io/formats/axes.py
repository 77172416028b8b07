"""Which axis of an array is time, which is its leads, and which count its exams."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from afgpu.io.formats.array_store import ArrayStore, Index
from afgpu.io.lead_grouping import LeadGrouping, compared
from afgpu.io.recording import FEWEST_SAMPLES, Channel, Samples

MOST_LEADS, MOST_MAPPED_LEADS = 32, 256  # of an ordinary ECG, and of a body-surface map
_BLOCK, _SMOOTH = 256, 0.4
Axes = tuple[tuple[int, int], ...]  # each with its size


def smoothness(block: np.ndarray) -> float:
    """How alike neighbours are along the last axis: near 1 in time, and near 0 across exams."""
    with np.errstate(all="ignore"):
        values = np.nan_to_num(block.astype(float), nan=0, posinf=0, neginf=0)
        if (np.diff(values) == 0).mean() > 0.9:  # copies of one exam
            return 0.0
        values -= values.mean(-1, keepdims=True)
        return float(np.sum(values[:, 1:] * values[:, :-1]) / np.sum(values**2))


def time_axis(store: ArrayStore, key: str, shape: tuple[int, ...]) -> int:
    """The longest axis, but for the first of a stack; unless only another one is smooth."""
    stacked = len(shape) > 2 and max(shape[1:]) > MOST_LEADS
    usual = max(reversed(range(stacked, len(shape))), key=lambda axis: shape[axis])
    rivals = [axis for axis, size in enumerate(shape) if size >= FEWEST_SAMPLES and axis != usual]
    if not rivals:
        return usual
    pair = sorted((usual, max(rivals, key=lambda axis: shape[axis])))
    # A signal's first samples are often padding. The first axis is slow to seek in.
    starts = [size // 8 if axis else 0 for axis, size in enumerate(shape)]
    index = (slice(at, at + _BLOCK) if axis in pair else at for axis, at in enumerate(starts))
    block = store.take(key, tuple(index))
    smooth = dict(zip(pair, (smoothness(block.T), smoothness(block)), strict=True))
    return next((axis for axis in (usual, *pair) if smooth[axis] > _SMOOTH), usual)


@dataclass(frozen=True)
class Array:
    """One of a store's arrays, as rows of samples at the rate ``fs``."""

    store: ArrayStore
    key: str
    shape: tuple[int, ...]
    time: int
    fs: float

    @property
    def length(self) -> int:
        return self.shape[self.time]

    @property
    def other_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if axis != self.time and size > 1]

    def row(self, places: dict[int, int]) -> Channel:
        """The signal at some places on the other axes, and at 0 on the rest."""

        def read(start: int, stop: int) -> Samples:
            at: dict[int, int | slice] = {**places, self.time: slice(start, stop)}
            index: Index = tuple(at.get(axis, 0) for axis in range(len(self.shape)))
            values = Channel.of(self.store.take(self.key, index), self.fs).read(0, stop - start)
            return np.pad(values, (0, stop - start - len(values)), constant_values=np.nan)

        return Channel("", "", self.fs, self.length, read)

    def liveliest(self) -> dict[int, int]:
        """The places of a row that is not flat, if there is one near the start."""
        size, axes = min(self.length, round(20 * self.fs)), self.other_axes
        tried: list[dict[int, int]] = [{}]
        tried += [{axis: at} for axis in axes[::-1] for at in range(1, min(self.shape[axis], 12))]
        for places in tried:
            values = self.row(places).read(0, size)
            steps = np.diff(values[np.isfinite(values)])
            if (steps < 0).any() and (steps > 0).any():
                return places
        return {}


def exam_axes(array: Array, judge: Callable[[list[Channel]], LeadGrouping]) -> tuple[Axes, str]:
    """The axes that count exams, and a note if that was in doubt.

    At most one axis is of leads. The first axis of a stack is so only if no later one can be.
    """
    axes, stacked = array.other_axes, len(array.shape) > 2
    tried = axes[::-1] if not stacked or len(axes) > 1 or axes[:1] != [0] else []
    leads, doubt, places = None, "", array.liveliest() if len(axes) > 1 else {}
    for axis in (axis for axis in tried if array.shape[axis] <= MOST_MAPPED_LEADS):
        if axis == 0 and stacked and array.shape[0] > MOST_LEADS:
            continue
        found = judge([array.row(places | {axis: at}) for at in compared(array.shape[axis])])
        if not found.are_exams or (len(axes) > 1 and axis and not found.is_clear):
            leads, doubt = axis, found._replace(are_exams=False).doubt
            break
        doubt = doubt or found.doubt
    return tuple((axis, array.shape[axis]) for axis in axes if axis != leads), doubt
