"""The figures of a Holter summary, from beats, episodes and the time that was not analysable."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from afgpu.io.spans import inside, lengths, overlaps, without

HOUR_S, DAY_S = 3600, 86_400


class Moment(NamedTuple):
    """A figure, and the middle of the stretch that gave it."""

    value: float
    time_s: float


class HolterSummary(NamedTuple):
    """A recording's Holter figures. Rates are in beats a minute, and what is unknown is None."""

    lowest_rate: Moment | None
    highest_rate: Moment | None
    mean_rate: float | None
    rate_in_af: float | None
    rate_outside_af: float | None
    longest_episode_s: float
    longest_pause: Moment | None
    s_beats: int | None
    v_beats: int | None
    beat_count: int | None


def intervals(beats: np.ndarray, unanalysable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return when each RR interval of the analysable time ends, and how long it is."""
    kept = is_analysable(beats, unanalysable)
    return beats[1:][kept], np.diff(beats)[kept]


def is_analysable(beats: np.ndarray, unanalysable: np.ndarray) -> np.ndarray:
    """Return whether each interval between beats lies wholly in analysable time."""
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


def summaries(sums: Any) -> list[HolterSummary]:
    """Return each row of ``Sums`` that are in NumPy. The longest episode is left to the result."""
    columns = sums.rates.tolist(), (sums.moments / 1e9).tolist(), sums.counts.tolist()
    rows = []
    for rates, (low_s, high_s, pause_at_s, pause_s), (s_beats, v_beats, count) in zip(
        *columns, strict=True
    ):
        mean, in_af, outside_af = (rate if rate == rate else None for rate in rates[2:])
        moments = Moment(rates[0], low_s), Moment(rates[1], high_s), Moment(pause_s, pause_at_s)
        low, high, pause = moments if mean else (None, None, None)
        s, v = (s_beats, v_beats) if s_beats >= 0 else (None, None)
        rows.append(HolterSummary(low, high, mean, in_af, outside_af, 0.0, pause, s, v, count))
    return rows


def summarise(
    beats: np.ndarray,
    types: np.ndarray,
    af: np.ndarray,
    beatless: np.ndarray,
    false_pauses: Sequence[int] = (),
) -> HolterSummary:
    """Sum up a stored or corrected result, by the function that scoring uses on its batches.

    ``af`` and ``beatless`` are spans. ``false_pauses`` numbers the intervals that may hide a beat.
    """
    import torch  # here, as the review server starts without it

    from afgpu.dsp.ticks import ticks
    from afgpu.models.decoding import sums

    times, af_row, beatless_row = (
        ticks(torch.from_numpy(np.concatenate([one, np.full((1, *one.shape[1:]), np.inf)])))[None]
        for one in (beats, af, beatless)
    )
    numbers = torch.from_numpy((np.append(types, "Q")[:, None] == list("NSVQ")).argmax(1))[None]
    false = torch.zeros_like(times, dtype=torch.bool)
    false[0, [at + 1 for at in false_pauses]] = True
    found = sums.summarise(times, numbers, af_row, beatless_row, false)
    return summaries(sums.Sums(*(one.numpy() for one in found)))[0]  # type: ignore[arg-type]


def typical_moment(ends: np.ndarray, rr: np.ndarray, rate: float, count: int = 12) -> Moment:
    """Return when so many intervals in a row, which end at ``ends``, were nearest to a rate."""
    if len(rr) <= count:
        return Moment(rate, float(ends.mean()))
    spans_s = ends[count:] - ends[:-count]
    best = np.abs(spans_s - 60 * count / rate).argmin()
    return Moment(rate, float(ends[best] + spans_s[best] / 2))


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
