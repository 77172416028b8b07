"""Time columns: what they say, the sampling rate that follows, and where the gaps are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.recording import MAX_DAYS, MAX_FS, Channel, Samples, holes_between

CLOCK = r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)"
_CATCH_UP_ROWS = 1000  # within which the stamps of a stalled link are prompt again
_CATCH_UP_BEATS, _SHORTEST_BEAT_S, _FEWEST_REPEATED = 30, 0.25, 4
_SEAM_S = 0.06


def stamps_to_seconds(cells: Any, iso: bool) -> np.ndarray:
    """A pandas series of ISO or clock times to seconds; NaN for anything else."""
    import pandas as pd

    text = cells.astype(str).str.strip(" '\"[]").str.replace(",", ".")
    if iso:
        stamps = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        return (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)
    hours, minutes, seconds = text.str.extract(CLOCK).to_numpy(float, na_value=np.nan).T
    return 3600 * np.nan_to_num(hours) + 60 * minutes + seconds


def unwrapped(seconds: np.ndarray) -> np.ndarray:
    """Clock times, carried on past the hour, one o'clock or midnight where they start again."""
    known = np.isfinite(seconds)
    back = np.zeros_like(seconds)
    back[known] = -np.diff(seconds[known], prepend=seconds[known][:1])
    turns = [abs(back - 3600) < 60, abs(back - 43200) < 60, (back > 43200) & (back < 86400)]
    return seconds + np.select(turns, [3600, 43200, 86400]).cumsum()


class Clock(NamedTuple):
    """A table's time base.

    ``places`` is each row's sample, and ``restarts`` are rows where time began again.
    """

    rate: float
    places: np.ndarray
    restarts: np.ndarray
    doubt: float = 0.0


def counter_places(values: np.ndarray) -> np.ndarray | None:
    """Each row's place, if the values count the samples and wrap round. A few may be missing."""
    steps = np.diff(values[:5000].astype(float))
    if len(steps) < 20 or not (steps == 1).mean() > 0.6:
        return None
    known = np.flatnonzero(np.abs(values.astype(float)) < 2**53)  # not NaN, nor garbage
    steps, rows = np.diff(values[known].astype(np.int64)), np.diff(known)
    if not (steps < 0).any():
        return None
    period = int(np.ptp(values[known])) + 1
    power = 1 << (period - 1).bit_length()
    period = power if period > 0.9 * power else period  # its highest values may all have been lost
    lost = np.zeros(len(values), np.int64)
    lost[known[1:]] = (steps - rows) % period
    return np.arange(len(values)) + lost.cumsum()


def _repeats(stamps: np.ndarray, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether each packet has the time and the values of an earlier one, for some rows on end."""
    repeats = np.ones(len(stamps), bool)
    repeats[np.unique(np.column_stack([stamps, sums, sizes]), axis=0, return_index=True)[1]] = False
    run = (~repeats).cumsum()
    return repeats & (np.bincount(run, sizes * repeats)[run] >= _FEWEST_REPEATED)


def rows_in_order(stamps: np.ndarray, values: np.ndarray) -> np.ndarray | slice:
    """Return the rows without the packets that came twice, and with those that came late in place.

    A packet is a row with a time of its own, and the rows after it that have the same or none.
    Stamps that merely jitter, or start again, overlap when they are sorted, and keep their order.
    """
    known = np.isfinite(stamps)
    firsts = np.flatnonzero(known & (np.diff(stamps, prepend=np.nan) != 0))
    sizes = np.diff(firsts, append=len(stamps))
    if len(firsts) < _FEWEST_REPEATED:
        return slice(None)
    if (usual := int(np.median(sizes))) >= _FEWEST_REPEATED:  # a copy may follow under one stamp
        firsts = np.union1d(firsts, firsts[sizes == 2 * usual] + usual)
        sizes = np.diff(firsts, append=len(stamps))
    if (np.diff(times := np.where(known, stamps, 0)[firsts]) > 0).all() or not known[firsts].all():
        return slice(None)
    kept = np.flatnonzero(~_repeats(times, np.add.reduceat(np.nan_to_num(values), firsts), sizes))
    by_time = kept[times[kept].argsort(kind="stable")]
    came, sorted_ = np.diff(times[kept]), np.diff(times[by_time])
    if (came > 0).any():
        least, step = np.quantile(came[came > 0], [0.1, 0.5])
        breaks = [np.count_nonzero(np.abs(own / step - 1) > 0.6) for own in (came, sorted_)]
        kept = by_time if sorted_.min() > 0.6 * least and breaks[1] < breaks[0] else kept
    starts = firsts[kept] - np.append(0, sizes[kept].cumsum()[:-1])
    return np.append(
        np.arange(firsts[0]), np.repeat(starts, sizes[kept]) + np.arange(sizes[kept].sum())
    )


def once_a_packet(stamps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return a time for each sample of some packets: the packet's for the first, and else NaN."""
    times = np.full(sizes.sum(), np.nan)
    times[(sizes.cumsum() - sizes)[sizes > 0]] = stamps[sizes > 0]
    return times


def time_lost(stamps_s: np.ndarray, rr: np.ndarray) -> np.ndarray:
    """Return the seconds that are missing before each interval, by the times of their rows."""
    known, lost = np.flatnonzero(np.isfinite(stamps_s)), np.zeros(len(rr))
    by_end, by_start = (stamps_s - rr.cumsum())[known], (stamps_s - rr.cumsum() + rr)[known]
    lateness = min(by_end, by_start, key=lambda own: np.median(np.abs(np.diff(own))))
    least, jitter = _least_ahead(lateness, _CATCH_UP_BEATS), -np.quantile(np.diff(lateness), 0.02)
    after = np.flatnonzero(np.diff(least) > max(_SHORTEST_BEAT_S, 1.5 * jitter)) + 1
    rises = least[after] - least[after - 1]  # which jitter may have begun some rows before
    lost[known[after]] = np.diff(least[after], prepend=least[0]).clip(
        rises, rises + 2 * abs(jitter)
    )
    return lost


def _packet_starts(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The stamps that say something: all that differ, or the first of each burst."""
    steps, marks = np.diff(times), np.linspace(0, len(times) - 1, 9).astype(int)
    period = np.median(np.diff(times[marks]) / np.diff(rows[marks]).clip(1))
    bursts = np.median(steps / np.diff(rows)) < 0.3 * period
    return np.flatnonzero(steps > 2 * period if bursts else steps != 0) + 1


def _least_ahead(values: np.ndarray, reach: int) -> np.ndarray:
    """The least of each value and of at least the ``reach`` after it."""
    least, step = values.copy(), 1
    while step <= min(reach, len(values) - 1):
        least[:-step] = np.minimum(least[:-step], least[step:])
        step *= 2
    return least


def _losses(times: np.ndarray, rows: np.ndarray, period: float, packet: float) -> np.ndarray:
    """The rows lost before each stamp but the first.

    A late packet is followed by prompt ones, but after a loss even the promptest is late. So a
    loss is a rise in the least lateness ahead. Looking back, only jitter can make such a rise.
    """
    lateness, reach = times / period - rows, max(int(_CATCH_UP_ROWS / packet), 8)
    rises = np.diff(_least_ahead(lateness, reach))
    jitter = np.diff(_least_ahead(lateness[::-1], reach)).max(initial=0)
    if packet == 1:  # stamps that were counted back from each packet's arrival step back too
        jitter = max(jitter, -0.75 * np.diff(lateness).min())
    lost = np.round(rises / packet) * packet if jitter > 0.01 * packet else np.round(rises)
    return np.where(rises > max(0.5 * packet, 1.5 * jitter), lost, 0)


def _period(times: np.ndarray, rows: np.ndarray, lost: np.ndarray) -> tuple[float, np.ndarray]:
    """The slope of time on rows within the runs between losses, and what it leaves unexplained."""
    run = np.append(0, (lost > 0).cumsum())
    x, y = (v - (np.bincount(run, v) / np.bincount(run))[run] for v in (rows.astype(float), times))
    period = float(np.sum(x * y) / max(np.sum(x * x), 1e-300))
    return period, y - period * x


def _without_restarts(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Time that falls back to about where it began is a new block, and is made to carry on."""
    steps = np.diff(times)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    restarts = np.flatnonzero((-steps > 200 * usual) & (times[1:] - times[0] < -0.1 * steps))
    steps[restarts] = usual
    return np.append(0, steps.cumsum()), restarts + 1


def fit_clock(
    stamps: np.ndarray, stated: float | None = None, places: np.ndarray | None = None
) -> Clock:
    """The steady rate that fits all of a column of times, and where rows were lost.

    Rates are in samples to one unit of the stamps, which may be NaN, coarse, late or in bursts.
    ``places`` are the losses that a counter has already shown. A ``stated`` rate is kept if the
    stamps cannot tell it from the fitted one.
    """
    places = np.arange(len(stamps)) if places is None else places
    known = np.flatnonzero(np.isfinite(stamps))
    paces = np.diff(stamps[known[:4]]) / np.diff(places[known[:4]])
    if (
        1 < len(known) < 4 and paces.min() > 0.99 * paces.max()
    ):  # the first rows' times, and the last
        return Clock(float(np.ptp(places[known]) / np.ptp(stamps[known])), places, known[:0])
    enough = len(known) > 3
    times, restarts = _without_restarts(stamps[known].astype(float)) if enough else (known, known)
    used = _packet_starts(times, places[known]) if len(known) > 3 else known[:0]
    if len(used) < 3 or times[-1] <= times[0]:
        raise ReadError("its time column does not advance; remove it and give the rate with --fs")
    used = np.append(0, used) if used[0] == 1 else used
    times, rows = times[used], places[known[used]]
    packet, paces = float(np.median(np.diff(rows))), np.diff(times) / np.diff(rows)
    usual = min(np.quantile(paces, 0.9), 2 * np.median(paces))
    steady = (paces <= 1.5 * usual) & (paces > 0)
    period = np.diff(times)[steady].sum() / max(np.diff(rows)[steady].sum(), 1)
    for _ in range(3 if period > 0 else 0):
        lost = _losses(times, rows, period, packet)
        period, left = _period(times, rows, lost)
        if not period > 0:
            break
    if not period > 0 or np.quantile(np.abs(left), 0.9) / period > max(
        3 * packet, 0.02 * rows[-1], 30
    ):
        raise ReadError(
            "no steady rate fits its time column; remove it and give the rate with --fs"
        )
    if not lost.sum() < MAX_DAYS * 86400 * MAX_FS:
        raise ReadError(f"its time column spans more than the limit of {MAX_DAYS} days")
    # The doubt in a slope over a run, when each packet's stamp is off by as much as is left.
    doubt = 4 * float(np.std(left)) / period / (rows[-1] / (1 + np.count_nonzero(lost)))
    rate = stated if stated and abs(stated * period - 1) < max(doubt, 1e-4) else 1 / period
    added = np.bincount(known[used[1:]], lost, len(stamps)).cumsum().astype(np.int64)
    return Clock(rate, places + added, known[restarts], doubt)


def tidy_rate(fs: float, samples: int, doubt: float = 0.0) -> float:
    """A whole number, if the stamps cannot tell it from ``fs``, given its relative ``doubt``."""
    return float(round(fs)) if abs(fs - round(fs)) < fs * max(1 / samples, doubt) else fs


def with_seams(channel: Channel, joins: Sequence[float]) -> Channel:
    """Put NaN after each sample at which time was spliced, so that no interval spans it."""

    def read(start: int, stop: int) -> Samples:
        out = channel.read(start, stop)
        for first in (int(at) - start for at in joins if at < stop):
            out[max(first, 0) : max(first + round(_SEAM_S * channel.fs), 0)] = np.nan
        return out

    return replace(channel, read=read) if joins else channel


def on_grid(values: np.ndarray, clock: Clock, like: Channel) -> Channel:
    """A channel with NaN where rows were lost, and just after each restart."""
    if clock.places[-1] == len(values) - 1 and not len(clock.restarts):
        return like

    def read(start: int, stop: int) -> Samples:
        out = np.full(stop - start, np.nan, np.float32)
        low, high = np.searchsorted(clock.places, [start, stop])
        with np.errstate(over="ignore", invalid="ignore"):
            out[clock.places[low:high] - start] = values[low:high]
        return out

    length = int(clock.places[-1]) + 1
    lost = 1 - len(values) / length
    notes = [like.note, (f"{lost:.1%} of its samples were lost" if lost >= 0.001 else "")]
    if len(clock.restarts):
        notes.append(f"its time starts again; {len(clock.restarts) + 1} blocks were joined")
    holes = holes_between(clock.places[:-1] + 1, clock.places[1:], like.fs)
    whole = replace(
        like, length=length, read=read, note="; ".join(filter(None, notes)), holes=holes
    )
    return with_seams(whole, clock.places[clock.restarts].tolist())


def join_blocks(blocks: list[Channel]) -> Channel:
    """End to end, with a seam of NaN, so that no interval is measured across a join."""
    values = np.concatenate([block.read(0, block.length) for block in blocks])
    firsts = np.cumsum([block.length for block in blocks])[:-1]
    clock = Clock(blocks[0].fs, np.arange(len(values)), firsts[firsts < len(values)])
    whole = Channel.of(values, blocks[0].fs, blocks[0].name, blocks[0].unit)
    return on_grid(values, clock, whole) if len(values) else whole
