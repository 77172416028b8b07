"""Looking into a recording's stored beats, in memory that does not grow with their number."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

# Maps the beats afresh. What was read of them is let go with the map.
MapBeats = Callable[[], np.ndarray]
LONGEST_RR_S, ROWS = 2.0, 64
_CHUNK = 100_000


def _between(beats: np.ndarray, start_s: float, end_s: float) -> range:
    times = beats["time_s"]  # np.searchsorted would copy them all
    return range(bisect_left(times, start_s), bisect_left(times, end_s))


def beats_between(mapped: MapBeats, start_s: float, end_s: float) -> list[list[Any]]:
    """The time, type and probability of AF of each, with one more beat on either side."""
    beats = mapped()
    own = _between(beats, start_s, end_s)
    listed = beats[max(own.start - 1, 0) : own.stop + 1].tolist()
    return [[round(time_s, 3), kind.decode(), round(p / 255, 2)] for time_s, kind, p in listed]


def times_between(marks: np.ndarray | None, start_s: float, end_s: float) -> list[float]:
    if marks is None:
        return []
    own = _between(marks, start_s, end_s)
    return marks["time_s"][own.start : own.stop].round(3).tolist()


def dots(mapped: MapBeats, start_s: float, end_s: float, columns: int) -> dict[str, list[int]]:
    """For each type of beat, the cells of a grid of time by RR interval that hold any.

    A cell is ``column * ROWS + row``, and is followed by its count.
    """
    own = _between(mapped(), start_s, end_s)
    counts = {kind: np.zeros(columns * ROWS, int) for kind in "NSV"}
    for first in own[::_CHUNK]:
        beats = np.array(mapped()[max(first - 1, 0) : min(first + _CHUNK, own.stop)])
        times, kinds = beats["time_s"][1:], beats["type"][1:]
        column = ((times - start_s) / (end_s - start_s) * columns).astype(int).clip(0, columns - 1)
        row = (np.diff(beats["time_s"]) / LONGEST_RR_S * ROWS).astype(int).clip(0, ROWS - 1)
        early, ventricular = kinds == b"S", kinds == b"V"
        for kind, chosen in (("N", ~(early | ventricular)), ("S", early), ("V", ventricular)):
            counts[kind] += np.bincount((column * ROWS + row)[chosen], minlength=columns * ROWS)
    return {
        kind: np.column_stack([grid.nonzero()[0], grid[grid > 0]]).ravel().tolist()
        for kind, grid in counts.items()
    }
