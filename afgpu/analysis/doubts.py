"""Stretches that were nearly called AF, for someone to look at."""

import numpy as np

from afgpu.io.spans import inside, lengths, runs

_NEARLY, _REACH, _LEAST_BEATS = 0.25, 4, 5  # a mean probability over 4 beats either side
_MOST = 50


def nearly_af(beats: np.ndarray, p_af: np.ndarray, af: np.ndarray) -> list[list[float]]:
    """The start, end and mean probability of the weightiest, outside the episodes ``af``."""
    if len(beats) <= 2 * _REACH or not p_af.max() > _NEARLY:
        return []
    outside = np.nan_to_num(p_af) * ~inside(beats, af)
    smoothed = np.convolve(outside, np.full(2 * _REACH + 1, 1 / (2 * _REACH + 1)), "same")
    found = runs((smoothed > _NEARLY) & (outside > 0))
    found = found[lengths(found) >= _LEAST_BEATS]
    weight = np.diff(np.append(0, outside.cumsum(dtype=float))[found])[:, 0]
    kept = np.sort(weight.argsort()[-_MOST:])
    spans = beats[found[kept].clip(max=len(beats) - 1)].round(3)
    return np.column_stack([spans, (weight / lengths(found))[kept].round(4)]).tolist()


def doubt(p_af: float) -> float:
    """1 at even odds, and 0 at certainty either way."""
    return 1 - abs(2 * p_af - 1)
