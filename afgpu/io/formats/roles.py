"""The role of each of a table's columns: clock, counter, channel, packet or signal."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from afgpu.io.clock import counter_places, once_a_packet, unwrapped
from afgpu.io.identifiers import CHANNEL_HEADING
from afgpu.io.recording import MIN_FS, Start
from afgpu.io.units import millivolts_per, seconds_per

_TIME = re.compile(
    r"(?i)time(?! ?_?series)|zeit|temps|tiempo|tijd|elapsed|время|时间|時[間刻]|^(t|tm|ts)$"
)
TIME_UNITS = 1.0, 1e-3, 1e-6, 1e-9


@dataclass(frozen=True)
class Column:
    """One column of a table.

    ``stamped``: the values were clock or ISO times, and are now seconds. ``start`` is the first of
    them. A column of ``words`` has the number of its word in each row.
    """

    name: str
    unit: str
    values: np.ndarray
    stamped: bool = False
    note: str = ""
    start: Start = None
    words: tuple[str, ...] = ()

    @property
    def seconds(self) -> float | None:
        """The size of its unit, if that is one of time."""
        return 1.0 if self.stamped else seconds_per(self.unit)

    @property
    def times(self) -> np.ndarray:
        return unwrapped(self.values.astype(float)) if self.stamped else self.values.astype(float)


def with_unit(column: Column) -> Column:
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
    return bool(_TIME.search(name))


def _is_time(column: Column) -> bool:
    named = is_time_name(column.name) and not millivolts_per(column.unit)
    return column.stamped or named or rises(column.values)


def places_rows(column: Column) -> bool:
    """Whether a column gives nearly every row a time or a count."""
    is_full = np.isfinite(column.values).mean() > 0.9
    return bool(is_full and (_is_time(column) or counter_places(column.values) is not None))


class Roles(NamedTuple):
    """A table's ``clocks``, best first, its data, and any ``places`` that a counter gives rows."""

    clocks: list[Column]
    data: list[Column]
    places: np.ndarray | None


def roles_of(columns: list[Column], fs: float | None = None) -> Roles:
    counters = [counter_places(column.values) if len(columns) > 1 else None for column in columns]
    columns = [column for column, own in zip(columns, counters, strict=True) if own is None]
    clocks = [column for column in columns if _is_time(column)]
    clocks.sort(key=lambda one: (not one.stamped, not is_time_name(one.name)))
    clocks.sort(key=lambda one: one.stamped or not seconds_per(one.unit))
    data = [column for column in columns if not _is_time(column)]
    if not (packet := _packet_columns(data, clocks, fs)):
        return Roles(clocks, data, next((own for own in counters if own is not None), None))
    sizes = np.full(len(data[0].values), len(packet))
    values = np.column_stack([c.values for c in packet])
    clocks = [replace(one, values=once_a_packet(one.values, sizes)) for one in clocks]
    return Roles(clocks, [replace(packet[0], name="", values=values.ravel())], None)


def _packet_columns(data: list[Column], clocks: list[Column], fs: float | None) -> list[Column]:
    """Return numbered columns that are a row's samples in turn, as their name or the clock says."""
    stems = [re.sub(r"\W*\d+\W*$", "#", column.name.lower()) for column in data]
    stem = max(stems, key=stems.count, default="")
    packet = [column for column, own in zip(data, stems, strict=True) if own == stem]
    if len(packet) < 3 or stem[-1:] not in "#" or not (clocks or "sample" in stem):
        return []
    if "sample" in stem:
        return packet
    step, unit = np.median(np.nan_to_num(np.diff(clocks[0].times[:5000]))), clocks[0].seconds
    unit = unit or (1e-3 if 1e12 < clocks[0].values[0] < 2.2e12 else None)  # Unix time in ms
    at_fs = (fs and abs(len(packet) / (step * size * fs) - 1) < 0.05 for size in TIME_UNITS)
    is_slow = unit and len(packet) > MIN_FS * step * unit > 1.001
    return packet if (is_slow if unit else any(at_fs)) else []


def by_channel(columns: list[Column]) -> dict[str, list[Column]]:
    """Return the columns of each channel, if one column says which channel a row is of."""
    keys = (one for one in columns if one.words or CHANNEL_HEADING.fullmatch(one.name))
    for key in (key for key in keys if key.words or len(np.unique(key.values[:5000])) <= 24):
        rest = [one for one in columns if one is not key and not one.words]
        codes, counts = np.unique(key.values[key.values >= 0], return_counts=True)
        codes = codes[counts > 3].astype(int).tolist()  # fewer are a spoilt cell
        if 1 < len(codes) <= 24 and rest:
            names = (key.words[code] if key.words else f"channel {code}" for code in codes)
            own = (
                [replace(c, values=c.values[key.values == code]) for c in rest] for code in codes
            )
            return dict(zip(names, own, strict=True))
    return {}
