"""Every table's last step: from columns in their roles to signals or beats, on its clock."""

import re
from dataclasses import replace

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.clock import Clock, fit_clock, on_grid, rows_in_order, tidy_rate
from afgpu.io.containers import File
from afgpu.io.formats.intervals import INTERVAL_NAME, from_intervals, from_peaks
from afgpu.io.formats.roles import (
    TIME_UNITS,
    Column,
    Roles,
    by_channel,
    is_time_name,
    roles_of,
    with_unit,
)
from afgpu.io.leads import ecg_merit
from afgpu.io.left_out import could_be_ecg
from afgpu.io.names import lead_name
from afgpu.io.recording import MAX_FS, MIN_FS, Beats, Channel, Contents, ReadOptions, Start
from afgpu.io.starts import unix_start
from afgpu.io.units import millivolts_per, seconds_per

_PEAKS = re.compile(r"(?i)peak|beat|qrs|^r([ _-]|$)")
NO_RATE = "it states no sampling rate; give it with --fs"


def _in_order(roles: Roles) -> Roles:
    """Without repeated packets, and with late ones in place. A counter has its own way."""
    clocks, data, _ = roles
    if not (clocks and data) or len({len(one.values) for one in clocks + data}) > 1:
        return roles
    rows = rows_in_order(clocks[0].times, data[0].values.astype(float))
    if isinstance(rows, slice) or np.array_equal(rows, np.arange(len(data[0].values))):
        return roles
    clocks, data = (
        [replace(one, values=one.values[rows]) for one in own] for own in (clocks, data)
    )
    return Roles(clocks, data, None)


def _fitted(clock: Column, stated: float | None, places: np.ndarray | None) -> Clock:
    """With its rate in Hz, or 0 if that is not known.

    A time without a unit has the only one that gives a rate from 50 Hz to 20 kHz.
    """
    size = clock.seconds
    fitted = fit_clock(clock.times, size and stated and stated * size, places)
    if not size and (stated or abs(fitted.rate - 1) < 1e-6):
        return fitted._replace(rate=stated or 0.0)
    sizes = TIME_UNITS if is_time_name(clock.name) else [1.0]
    size = size or next((s for s in sizes if 0.999 * MIN_FS <= fitted.rate / s <= MAX_FS), None)
    rate = tidy_rate(fitted.rate / size, len(clock.values), fitted.doubt) if size else 0.0
    return fitted._replace(rate=rate)


def _counts_rows(clock: Column) -> bool:
    steps = np.diff(clock.values)
    from_the_start = clock.values[0] <= 1 and np.isin(steps, (0, 1)).all()
    return not clock.seconds and bool(
        from_the_start if is_time_name(clock.name) else np.median(steps) == 1
    )


def _beats(path: File, roles: Roles, fs: float | None, options: ReadOptions) -> Beats | None:
    """If the columns are RR intervals, or are nothing but the times of R peaks."""
    (clocks, data, _), told = roles, seconds_per(options.units or "")
    if options.lead or any(ecg_merit(column.name) is not None for column in data):
        return None
    named = [column for column in data if INTERVAL_NAME.fullmatch(column.name)]
    bare = path.suffix.lower() == ".rr" or (options.intervals and not fs and not clocks)
    if named or (len(data) == 1 and (bare or seconds_per(options.units or data[0].unit))):
        column = (named or data)[0]
        scale = told or seconds_per(column.unit)
        clock = next((one for one in clocks if not _counts_rows(one)), None)
        if clock is None or len(clock.values) != len(column.values):
            return from_intervals(path, column.values, scale)
        units = [clock.seconds] if clock.seconds else [*TIME_UNITS, *([1 / fs] if fs else ())]
        return from_intervals(path, column.values, scale, clock.times, units)
    peaks = [column for column in clocks if not data or _PEAKS.search(column.name)]
    found = (from_peaks(path, one.times, told or one.seconds or (fs and 1 / fs)) for one in peaks)
    return next(filter(None, found), None)


def _flagged_beats(path: File, data: list[Column], clock: Clock) -> Beats | None:
    """If there is no ECG but a column of zeros, with 1 at each R peak, as NeuroKit writes."""
    flags = (one for one in data if re.search(r"(?i)(?<![a-z])r.?peak|^(peak|beat|qrs)", one.name))
    column = next((one for one in flags if np.isin(one.values, (0, 1)).all()), None)
    if column is None or any(
        could_be_ecg(Channel.of(one.values, clock.rate, one.name)) for one in data
    ):
        return None
    rows = np.flatnonzero(np.diff(column.values, prepend=0) > 0)
    times, broken = clock.places[rows] / clock.rate, np.diff(clock.places[rows]) > np.diff(rows)
    gaps = np.column_stack([times[:-1], times[1:]])[broken]
    return Beats(path, times, float(times[-1]), gaps=gaps) if len(rows) > 2 else None


def _start(clocks: list[Column]) -> Start:
    """The first stamp of a clock that has a date, or failing that of any."""
    counted = (unix_start(float(one.values[0])) for one in clocks if is_time_name(one.name))
    starts = [own for own in (*(one.start for one in clocks), *counted) if own]
    return max(starts, key=lambda own: hasattr(own, "year"), default=None)


def _beside_beats(data: list[Column], fs: float | None) -> tuple[str, ...]:
    """Words for the columns that could be a recording, other than the intervals that are read."""
    named = [column for column in data if INTERVAL_NAME.fullmatch(column.name)]
    unread = ["its other columns of intervals"] if len(named) > 1 else []
    others = (one for one in data if fs and named and not INTERVAL_NAME.fullmatch(one.name))
    if any(could_be_ecg(Channel.of(one.values, fs or 0, one.name)) for one in others):
        unread.append("a column that looks like an ECG, which --lead can name")
    return tuple(unread)


def interpret(
    path: File, columns: list[Column], stated_fs: float | None, options: ReadOptions
) -> Contents:
    """Return the signals or the beats among the columns, at the times that the table gives them."""
    fs, columns = stated_fs or options.fs, list(map(with_unit, columns))
    with np.errstate(all="ignore"):
        if not (channels := by_channel(columns)):
            return _interpret(path, [one for one in columns if not one.words], fs, options)
        each = [_interpret(path, own, fs, options, name) for name, own in channels.items()]
    if any(isinstance(one.found, Beats) for one in each):
        raise ReadError("its intervals are of several channels; save each in a file of its own")
    return replace(
        each[0], found=[c for one in each if isinstance(one.found, list) for c in one.found]
    )


def _interpret(
    path: File, columns: list[Column], fs: float | None, options: ReadOptions, channel: str = ""
) -> Contents:
    clocks, data, places = roles = _in_order(roles_of(columns, fs))
    if beats := _beats(path, roles, fs, options):
        return Contents(beats, _start(clocks), _beside_beats(data, fs))
    if not data:
        raise ReadError("it has a column that only rises, and no other column of plain numbers")
    clock = None if places is None else Clock(fs or 0.0, places, places[:0])
    if clocks:
        clock = _fitted(clocks[0], fs, places)
    if not (fs := clock.rate if clock else fs):
        hint = " (or, if these are RR intervals, pass --model rr)" if len(columns) == 1 else ""
        raise ReadError(NO_RATE + hint)
    if not options.lead and any(_PEAKS.search(one.name) for one in data):
        rows = np.arange(len(data[0].values))
        if beats := _flagged_beats(path, data, clock or Clock(fs, rows, rows[:0])):
            return Contents(beats, _start(clocks))
    channels = []
    for column in data:
        name, unit = channel or column.name, column.unit if millivolts_per(column.unit) else ""
        if not (options.keep_ids or name.casefold() == (options.lead or "").casefold()):
            name = lead_name(name)
        whole = replace(Channel.of(column.values, fs, name, unit), note=column.note)
        timed = clock and len(column.values) == len(clock.places)
        channels.append(on_grid(column.values, clock, whole) if clock and timed else whole)
    return Contents(channels, _start(clocks))
