"""Arithmetic on stretches of time, which are ``(n, 2)`` arrays of start and end, in order."""

import numpy as np

NO_SPANS = np.empty((0, 2))


def lengths(spans: np.ndarray) -> np.ndarray:
    return spans[:, 1] - spans[:, 0]


def within(spans: np.ndarray, start: float, end: float) -> np.ndarray:
    """What lies between two times."""
    clipped = spans.reshape(-1, 2).clip(start, end)
    return clipped[lengths(clipped) > 0]


def overlaps(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The seconds of each of ``spans`` that lie in ``others``."""
    if not len(others):
        return np.zeros(len(spans))
    covered = np.append(0, np.diff(others).cumsum()).repeat(2)[1:-1]
    return np.diff(np.interp(spans, others.ravel(), covered)).ravel()


def inside(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return np.searchsorted(spans.ravel(), times, "right") % 2 == 1


def nearest(times: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return, for each time, the index of the nearest of ``among``, which ascend."""
    return np.searchsorted((among[1:] + among[:-1]) / 2, times)


def runs(mask: np.ndarray) -> np.ndarray:
    """The ``[start, stop)`` of each run of true values."""
    closed = np.concatenate([[False], mask, [False]])
    return (closed[1:] != closed[:-1]).nonzero()[0].reshape(-1, 2)


def union(*parts: np.ndarray) -> np.ndarray:
    """The stretches that any part covers. Parts may overlap, and need not be in order."""
    spans = np.concatenate([np.reshape(part, (-1, 2)) for part in parts])
    spans = spans[lengths(spans) > 0]
    starts, ends = np.sort(spans[:, 0]), np.sort(spans[:, 1])
    apart = np.flatnonzero(starts[1:] > ends[:-1])
    if not len(spans):
        return spans
    return np.stack([starts[np.append(0, apart + 1)], ends[np.append(apart, -1)]], -1)


def between(spans: np.ndarray, start: float, end: float) -> np.ndarray:
    """What the spans leave free between two times."""
    return within(np.concatenate([[start], within(spans, start, end).ravel(), [end]]), start, end)


def without(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What is left of the spans when the others are taken out."""
    if not (len(spans) and len(others)):
        return spans
    start, end = spans[0, 0], spans[-1, 1]
    return between(union(between(spans, start, end), others), start, end)
