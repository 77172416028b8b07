"""A recording's beats as the page draws them."""

from typing import Any

import numpy as np

from afgpu.analysis.result import Result

LONGEST_RR_S, ROWS = 2.0, 64
_CHUNK = 100_000


def beats_between(result: Result, start_s: float, end_s: float) -> list[tuple[Any, ...]]:
    """Return the time and type of each beat, with one more on either side."""
    first, stop = result.beats.searchsorted([start_s, end_s])
    own = slice(max(first - 1, 0), stop + 1)
    return list(
        zip(result.beats[own].round(3).tolist(), result.beat_types[own].tolist(), strict=True)
    )


def times_between(times: np.ndarray, start_s: float, end_s: float) -> list[float]:
    """Return the times within a span, in whole milliseconds."""
    return times[slice(*times.searchsorted([start_s, end_s]))].round(3).tolist()


def dots(result: Result, start_s: float, end_s: float, columns: int) -> dict[str, list[int]]:
    """Return, for each type of beat, the cells of a grid of time by RR interval that hold any.

    A cell is ``column * ROWS + row``, and is followed by its count.
    """
    own = range(*result.beats.searchsorted([start_s, end_s]))
    counts = {kind: np.zeros(columns * ROWS, int) for kind in "NSV"}
    for first in own[::_CHUNK]:
        chunk = slice(max(first - 1, 0), min(first + _CHUNK, own.stop))
        times, kinds = result.beats[chunk], result.beat_types[chunk][1:]
        column = (
            ((times[1:] - start_s) / (end_s - start_s) * columns).astype(int).clip(0, columns - 1)
        )
        row = (np.diff(times) / LONGEST_RR_S * ROWS).astype(int).clip(0, ROWS - 1)
        early, ventricular = kinds == "S", kinds == "V"
        for kind, chosen in (("N", ~(early | ventricular)), ("S", early), ("V", ventricular)):
            counts[kind] += np.bincount((column * ROWS + row)[chosen], minlength=columns * ROWS)
    return {
        kind: np.column_stack([grid.nonzero()[0], grid[grid > 0]]).ravel().tolist()
        for kind, grid in counts.items()
    }
