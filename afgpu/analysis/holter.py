"""The figures of a Holter summary, from beats, episodes and the time that was not analysable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afgpu.io.spans import inside, lengths, overlaps, without

HOUR_S, DAY_S = 3600, 86_400
RATE_SPAN_S = 10.0  # over which the lowest and highest rates are taken
LEAST_ANALYSED = 0.1  # the share of a recording below which it is noisy, unless it has an episode
BRIEF_GAP_S = 10.0  # an episode carries on across so much noise, as it does in RunDecoder


class Moment(NamedTuple):
    """A figure, and the middle of the stretch that gave it."""

    value: float
    time_s: float


class HolterSummary(NamedTuple):
    """Rates are in beats a minute. What a recording or a model does not give is None."""

    lowest_rate: Moment | None
    highest_rate: Moment | None
    mean_rate: float | None
    rate_in_af: float | None
    rate_outside_af: float | None
    longest_episode_s: float
    longest_pause: Moment | None
    s_beats: int | None
    v_beats: int | None


def intervals(beats: np.ndarray, unanalysable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When each RR interval of the analysable time ends, and how long it is."""
    kept = is_analysable(beats, unanalysable)
    return beats[1:][kept], np.diff(beats)[kept]


def is_analysable(beats: np.ndarray, unanalysable: np.ndarray) -> np.ndarray:
    """For each interval between beats, whether it lies wholly in analysable time."""
    place = np.searchsorted(unanalysable.ravel(), beats, "right")
    return (place[1:] == place[:-1]) & (place[1:] % 2 == 0)


def counted_types(
    beats: np.ndarray, types: np.ndarray, af: np.ndarray, unanalysable: np.ndarray
) -> np.ndarray:
    """Return the beats' types as every output has them: N for S in AF, and Q in noise.

    In AF no beat is premature. Times are compared in the milliseconds that a results folder keeps.
    """
    counted, times = types.copy(), beats.round(3)
    counted[(types == "S") & inside(times, af.round(3))] = "N"
    counted[inside(times, unanalysable.round(3))] = "Q"
    return counted


def _mean_rate(rr: np.ndarray) -> float | None:
    return 60 * len(rr) / float(rr.sum()) if len(rr) else None


def _running_rates(beats: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rates over each 10 s of kept intervals, and when; failing any, one over all that are kept."""
    last = np.searchsorted(beats, beats + RATE_SPAN_S)
    first = np.flatnonzero(last < len(beats))
    breaks = np.concatenate([[0], (~kept).cumsum()])
    first = first[breaks[last[first]] == breaks[first]]
    if not len(first):
        return 60 / np.diff(beats)[kept].mean(keepdims=True), beats[1:][kept][:1]
    rates = 60 * (last[first] - first) / (beats[last[first]] - beats[first])
    return rates, beats[first] + RATE_SPAN_S / 2


def typical_moment(beats: np.ndarray, unanalysable: np.ndarray, rate: float) -> Moment:
    """When the rate was nearest to this one."""
    rates, times = _running_rates(beats, is_analysable(beats, unanalysable))
    return Moment(rate, float(times[np.abs(rates - rate).argmin()]))


def summarise(
    beats: np.ndarray,
    types: np.ndarray,
    af: np.ndarray,
    unanalysable: np.ndarray,
    false_pauses: Sequence[int] = (),
) -> HolterSummary:
    """``af`` and ``unanalysable`` are spans, and ``types`` are those of :func:`counted_types`.

    The extremes leave out the intervals numbered in ``false_pauses``, and those beside a beat in
    noise, as a beat may have been missed there.
    """
    longest_episode_s = float(lengths(af).max(initial=0))
    kept, rr = is_analysable(beats, unanalysable), np.diff(beats)
    if not kept.any():
        return HolterSummary(None, None, None, None, None, longest_episode_s, None, None, None)
    in_af, clear = inside(beats.round(3), af.round(3)), types != "Q"
    typed = bool(clear.any())
    sound = kept & clear[1:] & clear[:-1] if typed else kept.copy()
    sound[list(false_pauses)] = False
    sound = sound if sound.any() else kept
    pause = int((rr * sound).argmax())
    rates, times = _running_rates(beats, sound)
    return HolterSummary(
        Moment(float(rates.min()), float(times[rates.argmin()])),
        Moment(float(rates.max()), float(times[rates.argmax()])),
        _mean_rate(rr[kept]),
        _mean_rate(rr[kept & in_af[:-1]]),
        _mean_rate(rr[kept & ~in_af[:-1]]),
        longest_episode_s,
        Moment(float(rr[pause]), float(beats[pause] + rr[pause] / 2)),
        int(np.count_nonzero(types == "S")) if typed else None,
        int(np.count_nonzero(types == "V")) if typed else None,
    )


def period_edges(duration_s: float, period_s: int, time_of_day_s: float | None) -> np.ndarray:
    """Return the edges of a recording's hours or days, which are the clock's if it is known."""
    first_s = period_s - (time_of_day_s or 0.0) % period_s
    return np.concatenate([[0.0], np.arange(first_s, duration_s - 1e-3, period_s), [duration_s]])


def rates_between(edges: np.ndarray, ends: np.ndarray, rr: np.ndarray) -> np.ndarray:
    """Return the mean heart rate of the intervals that end in each period; NaN without any."""
    at = ends.searchsorted(edges)
    seconds = np.diff(np.append(0, rr.cumsum())[at])
    return 60 * np.diff(at) / np.where(seconds > 0, seconds, np.nan)


def burden(periods: np.ndarray, af: np.ndarray, unanalysable: np.ndarray) -> np.ndarray:
    """The share of each period's analysable time that is AF; NaN where there is none."""
    readable_s = lengths(periods) - overlaps(periods, unanalysable)
    af_s = overlaps(periods, without(af, unanalysable))
    return np.minimum(af_s / np.where(readable_s > 1e-6, readable_s, np.nan), 1)
