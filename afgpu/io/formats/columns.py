"""From named columns of numbers to signals or beats: which is the time, and what the rate is."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.clock import grid_of, tidy_rate, unwrapped
from afgpu.io.leads import ecg_merit, is_other_signal
from afgpu.io.recording import MAX_DAYS, MAX_FS, MIN_FS, Beats, Channel, ReadOptions, Samples
from afgpu.io.units import millivolts_per, seconds_per

_TIME = re.compile(r"(?i)time|zeit|temps|tiempo|tijd|elapsed|^(t|tm|ts)$")
_INTERVALS = re.compile(r"(?i)(r-?r|nn|ibi)i?([ _-]?intervall?[se]?)?|intervals?")
_PERSONAL = re.compile(r"(?i)n[ao]me?\b|patient|subject|birth|\bdob\b|gebur|\d{4}")
NO_RATE = "it states no sampling rate; give it with --fs"


@dataclass(frozen=True)
class Column:
    """``stamped``: the values were clock or ISO times, and are now seconds."""

    name: str
    unit: str
    values: np.ndarray
    stamped: bool = False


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
    return len(steps) > 20 and bool((steps >= 0).mean() > 0.999 and (steps > 0).mean() > 0.3)


def _is_time(column: Column) -> bool:
    named = bool(_TIME.search(column.name)) and not millivolts_per(column.unit)
    return column.stamped or named or rises(column.values)


def _safe_names(columns: list[Column], lead: str | None) -> list[str]:
    """A line above the numbers may be a heading, or may be about the patient."""
    personal = any(_PERSONAL.search(column.name) for column in columns)

    def safe(name: str) -> str:
        plain = re.fullmatch(r"(?i)(lead |channel |signal )?[\w-]{1,24}", name) and not personal
        if plain or name.casefold() == (lead or "").casefold():
            return name
        words = re.findall(r"[^\W_]+", name)
        return " ".join(w for w in words if ecg_merit(w) is not None or is_other_signal(w))

    return [safe(column.name) for column in columns]


def _beats(path: Path, column: Column, clocks: list[Column], options: ReadOptions) -> Beats:
    known = np.isfinite(column.values) & (column.values > 0)
    rr = column.values[known].astype(float)
    usual = float(np.median(rr)) if len(rr) > 2 else 0.0
    scale = seconds_per(options.units or column.unit) or (1e-3 if usual > 20 else 1.0)
    if not 0.2 <= usual * scale <= 3 or (column.values < 0).mean() > 0.01:
        raise ReadError(f"its values are not RR intervals in s or ms; as a signal, {NO_RATE}")
    rr *= scale
    for clock in clocks[:1]:
        if size := 1.0 if clock.stamped else seconds_per(clock.unit):
            passed = np.diff(clock.values[known], prepend=np.nan) * size
            rr = np.where(passed > rr + 6, passed, rr)
    if not rr.sum() < MAX_DAYS * 86400:
        raise ReadError(f"its intervals add up to more than the limit of {MAX_DAYS} days")
    times = np.concatenate([[0], rr.cumsum()])
    return Beats(path, times, float(times[-1]))


def _interval_column(
    path: Path, data: list[Column], fs: float | None, timed: bool, options: ReadOptions
) -> Column | None:
    if options.lead or any(ecg_merit(column.name) is not None for column in data):
        return None
    named = [column for column in data if _INTERVALS.fullmatch(column.name)]
    told = path.suffix.lower() == ".rr" or seconds_per(options.units or data[0].unit)
    if named or (len(data) == 1 and (told or (options.intervals and not fs and not timed))):
        return (named or data)[0]
    return None


def _rate(clock: Column, per_unit: float, rows: int, stated: float | None) -> float | None:
    """A time without a unit has the only one that gives a rate from 50 Hz to 20 kHz."""
    if size := 1.0 if clock.stamped else seconds_per(clock.unit):
        return tidy_rate(per_unit / size, rows)
    if stated or abs(per_unit - 1) < 1e-6:
        return stated
    sizes = [1.0, 1e-3, 1e-6, 1e-9] if _TIME.search(clock.name) else [1.0]
    rates = [per_unit / size for size in sizes if 0.999 * MIN_FS <= per_unit / size <= MAX_FS]
    return tidy_rate(rates[0], rows) if rates else None


def _placed(values: np.ndarray, places: np.ndarray, like: Channel) -> Channel:
    def read(start: int, stop: int) -> Samples:
        out = np.full(stop - start, np.nan, np.float32)
        low, high = np.searchsorted(places, [start, stop])
        with np.errstate(over="ignore", invalid="ignore"):
            out[places[low:high] - start] = values[low:high]
        return out

    return replace(like, length=int(places[-1]) + 1, read=read)


def interpret(
    path: Path, columns: list[Column], stated_fs: float | None, options: ReadOptions
) -> list[Channel] | Beats:
    """The signals among the columns, on the grid of the time column if there is one."""
    with np.errstate(all="ignore"):
        return _interpret(path, [_with_unit(c) for c in columns], stated_fs or options.fs, options)


def _interpret(
    path: Path, columns: list[Column], fs: float | None, options: ReadOptions
) -> list[Channel] | Beats:
    alone = len(columns) == 1 and not _TIME.search(columns[0].name)
    timing = [not alone and _is_time(column) for column in columns]
    data = [column for column, is_clock in zip(columns, timing, strict=True) if not is_clock]
    clocks = [column for column, is_clock in zip(columns, timing, strict=True) if is_clock]
    clocks.sort(
        key=lambda c: (
            c.stamped or not seconds_per(c.unit),
            not c.stamped,
            not _TIME.search(c.name),
        )
    )
    if not data:
        raise ReadError("it has a column of times, and no other column of plain numbers")
    if intervals := _interval_column(path, data, fs, bool(clocks), options):
        return _beats(path, intervals, clocks, options)
    if clocks:
        known = np.isfinite(clocks[0].values)
        times = clocks[0].values[known].astype(float)
        per_unit, places = grid_of(unwrapped(times) if clocks[0].stamped else times)
        fs = _rate(clocks[0], per_unit, len(times), fs)
    if not fs:
        hint = " (or, if these are RR intervals, pass --model rr)" * (len(columns) == 1)
        raise ReadError(NO_RATE + hint)
    channels = [
        Channel.of(column.values, fs, name, column.unit if millivolts_per(column.unit) else "")
        for column, name in zip(data, _safe_names(data, options.lead), strict=True)
    ]
    if not clocks:
        return channels
    return [
        _placed(column.values[known], places, like) if len(column.values) == len(known) else like
        for column, like in zip(data, channels, strict=True)
    ]
