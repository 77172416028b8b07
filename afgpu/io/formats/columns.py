"""From named columns of numbers to signals or beats: which is the time, and what the rate is."""

import re
from dataclasses import dataclass, replace

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.clock import Clock, counter_places, fit_clock, on_grid, tidy_rate, unwrapped
from afgpu.io.containers import File
from afgpu.io.formats.intervals import INTERVAL_NAME, from_intervals, from_peaks
from afgpu.io.leads import ecg_merit, is_known_word
from afgpu.io.left_out import could_be_ecg
from afgpu.io.recording import MAX_FS, MIN_FS, Beats, Channel, Contents, ReadOptions, Start
from afgpu.io.starts import unix_start
from afgpu.io.units import millivolts_per, seconds_per

_TIME = re.compile(r"(?i)time|zeit|temps|tiempo|tijd|elapsed|^(t|tm|ts)$")
_PEAKS = re.compile(r"(?i)peak|beat|qrs|^r([ _-]|$)")
_PERSONAL = re.compile(r"(?i)n[ao]me?\b|patient|subject|birth|\bdob\b|gebur|\d{4}")
NO_RATE = "it states no sampling rate; give it with --fs"


@dataclass(frozen=True)
class Column:
    """``stamped``: the values were clock or ISO times, and are now seconds. ``start`` is the
    first of them."""

    name: str
    unit: str
    values: np.ndarray
    stamped: bool = False
    note: str = ""
    start: Start = None


def _with_unit(column: Column) -> Column:
    """Take the unit out of a name such as ``ecg [uV]`` or ``time_s``."""
    name = re.sub(r"(?i)\b([mµun]) v\b", r"\1V", column.name[:200])
    parts = re.fullmatch(r"(.*?)(?:^|[\s_/(\[]+)(?:in )?([^\W_]+)[)\]]?", name)
    if column.unit or not parts or not (millivolts_per(parts[2]) or seconds_per(parts[2])):
        return column
    return replace(column, name=parts[1], unit=parts[2])


def rises(values: np.ndarray) -> bool:
    head = values[:5000].astype(float)
    steps = np.diff(head[np.isfinite(head)])
    return len(steps) > 5 and bool((steps >= 0).mean() > 0.999 and (steps > 0).mean() > 0.3)


def is_time_name(name: str) -> bool:
    return bool(_TIME.search(name)) and not re.search(r"(?i)series", name)


def _is_time(column: Column) -> bool:
    named = is_time_name(column.name) and not millivolts_per(column.unit)
    return column.stamped or named or rises(column.values)


def _safe_names(columns: list[Column], lead: str | None) -> list[str]:
    """A line above the numbers may be a heading, or may be about the patient."""
    personal = any(_PERSONAL.search(column.name) for column in columns)

    def safe(name: str) -> str:
        like_a_lead = re.fullmatch(r"(?i)(lead |(exg )?channel |signal )?[\w-]{1,24}", name)
        plain = like_a_lead and not personal
        if plain or name.casefold() == (lead or "").casefold():
            return name
        return " ".join(word for word in re.findall(r"[^\W_]+", name) if is_known_word(word))

    return [safe(column.name) for column in columns]


def _interval_column(
    path: File, data: list[Column], fs: float | None, timed: bool, options: ReadOptions
) -> Column | None:
    if options.lead or any(ecg_merit(column.name) is not None for column in data):
        return None
    named = [column for column in data if INTERVAL_NAME.fullmatch(column.name)]
    told = path.suffix.lower() == ".rr" or seconds_per(options.units or data[0].unit)
    if named or (len(data) == 1 and (told or (options.intervals and not fs and not timed))):
        return (named or data)[0]
    return None


def _seconds_in(clock: Column) -> float | None:
    return 1.0 if clock.stamped else seconds_per(clock.unit)


def _fitted(clock: Column, stated: float | None, places: np.ndarray | None) -> Clock:
    """With its rate in Hz, or 0 if that is not known.

    A time without a unit has the only one that gives a rate from 50 Hz to 20 kHz.
    """
    size = _seconds_in(clock)
    times = clock.values.astype(float)
    stamps = unwrapped(times) if clock.stamped else times
    fitted = fit_clock(stamps, size and stated and stated * size, places)
    if not size and (stated or abs(fitted.rate - 1) < 1e-6):
        return fitted._replace(rate=stated or 0.0)
    sizes = [1.0, 1e-3, 1e-6, 1e-9] if _TIME.search(clock.name) else [1.0]
    size = size or next((s for s in sizes if 0.999 * MIN_FS <= fitted.rate / s <= MAX_FS), None)
    rate = tidy_rate(fitted.rate / size, len(times), fitted.doubt) if size else 0.0
    return fitted._replace(rate=rate)


def _beats(
    path: File, data: list[Column], clocks: list[Column], fs: float | None, options: ReadOptions
) -> Beats | None:
    """If the columns are RR intervals, or are nothing but the times of R peaks."""
    told = seconds_per(options.units or "")
    if data and (column := _interval_column(path, data, fs, bool(clocks), options)):
        size = _seconds_in(clocks[0]) if clocks else None
        stamps = clocks[0].values * size if size else None
        return from_intervals(path, column.values, told or seconds_per(column.unit), stamps)
    peaks = [column for column in clocks if not data or _PEAKS.search(column.name)]
    if options.lead or any(ecg_merit(column.name) is not None for column in data):
        return None
    sizes = (told or _seconds_in(one) or (fs and 1 / fs) for one in peaks)
    found = (from_peaks(path, one.values, size) for one, size in zip(peaks, sizes, strict=True))
    return next(filter(None, found), None)


def _start(clocks: list[Column]) -> Start:
    """The first stamp of a clock that has a date, or failing that of any."""
    counted = (unix_start(float(one.values[0])) for one in clocks if _TIME.search(one.name))
    starts = [own for own in (*(one.start for one in clocks), *counted) if own]
    return max(starts, key=lambda own: hasattr(own, "year"), default=None)


def _beside_beats(data: list[Column], fs: float | None) -> tuple[str, ...]:
    """Words for the columns that could be a recording, other than the intervals that are read."""
    named = [column for column in data if INTERVAL_NAME.fullmatch(column.name)]
    unread = ["its other columns of intervals"] * (len(named) > 1)
    others = (one for one in data if fs and named and not INTERVAL_NAME.fullmatch(one.name))
    if any(could_be_ecg(Channel.of(one.values, fs or 0, one.name)) for one in others):
        unread.append("a column that looks like an ECG, which --lead can name")
    return tuple(unread)


def interpret(
    path: File, columns: list[Column], stated_fs: float | None, options: ReadOptions
) -> Contents:
    """The signals among the columns, on the grid of the time column if there is one."""
    with np.errstate(all="ignore"):
        return _interpret(path, [_with_unit(c) for c in columns], stated_fs or options.fs, options)


def _interpret(
    path: File, columns: list[Column], fs: float | None, options: ReadOptions
) -> Contents:
    counters = [counter_places(column.values) if len(columns) > 1 else None for column in columns]
    places = next((own for own in counters if own is not None), None)
    columns = [column for column, own in zip(columns, counters, strict=True) if own is None]
    data = [column for column in columns if not _is_time(column)]
    clocks = [column for column in columns if _is_time(column)]
    clocks.sort(key=lambda one: (not one.stamped, not _TIME.search(one.name)))
    clocks.sort(key=lambda one: one.stamped or not seconds_per(one.unit))
    if beats := _beats(path, data, clocks, fs, options):
        return Contents(beats, _start(clocks), _beside_beats(data, fs))
    if not data:
        raise ReadError("it has a column that only rises, and no other column of plain numbers")
    clock = None if places is None else Clock(fs or 0.0, places, places[:0])
    if clocks:
        clock = _fitted(clocks[0], fs, places)
    if not (fs := clock.rate if clock else fs):
        hint = " (or, if these are RR intervals, pass --model rr)" * (len(columns) == 1)
        raise ReadError(NO_RATE + hint)
    channels = []
    for column, name in zip(data, _safe_names(data, options.lead), strict=True):
        unit = column.unit if millivolts_per(column.unit) else ""
        whole = replace(Channel.of(column.values, fs, name, unit), note=column.note)
        timed = clock and len(column.values) == len(clock.places)
        channels.append(on_grid(column.values, clock, whole) if clock and timed else whole)
    return Contents(channels, _start(clocks))
