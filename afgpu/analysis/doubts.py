"""What someone should look at: stretches that were nearly called AF, and suspect beats."""

import numpy as np

from afgpu.io.spans import inside, lengths, runs

_NEARLY, _REACH, _LEAST_BEATS = 0.25, 4, 5  # a mean probability over 4 beats either side
_MOST = 50
_STEADY_S, _SPLIT_S = 0.012, 0.3
_LEAST_TRAIN, _TRAIN_BEATS, _LEAST_BETWEEN = 12, 60, 3


def nearly_af(beats: np.ndarray, p_af: np.ndarray, af: np.ndarray) -> list[list[float]]:
    """Return the start, end and mean probability of near misses outside the episodes ``af``."""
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
    """Return how unsure a probability is: 1 at even odds, and 0 at certainty either way."""
    return 1 - abs(2 * p_af - 1)


def clockwork_rate(beats: np.ndarray) -> float | None:
    """The rate of a train that keeps its phase to 12 ms while other beats fall between its own.

    A heart is never so steady, and a pacemaker waits for other beats, so it is a stimulator's. It
    is looked for where very short intervals are densest.
    """
    split = np.flatnonzero(np.diff(beats) < _SPLIT_S)
    if len(split) < _LEAST_BETWEEN:
        return None
    densest = split[(split[_LEAST_BETWEEN - 1 :] - split[: 1 - _LEAST_BETWEEN]).argmin()]
    own = beats[max(densest - _TRAIN_BEATS // 2, 0) :][:_TRAIN_BEATS]
    spacings = np.sort(np.append(own[1:] - own[:-1], own[2:] - own[:-2]))
    counts = spacings.searchsorted(spacings + _STEADY_S) - np.arange(len(spacings))
    periods = spacings[counts.argmax()] + np.linspace(0, _STEADY_S, 100)
    turns = np.exp(2j * np.pi * own / periods[:, None])
    best = np.abs(turns.sum(1)).argmax()
    lags = np.angle(turns[best] / turns[best].sum()) / (2 * np.pi) * periods[best]
    on_time, ticks = np.abs(lags) < _STEADY_S, np.ptp(own) / periods[best]
    is_train = on_time.sum() > max(0.7 * ticks, _LEAST_TRAIN) and (~on_time).sum() >= _LEAST_BETWEEN
    return 60 / float(periods[best]) if is_train else None
