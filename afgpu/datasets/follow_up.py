"""The dates in a joined table: when each recording began, and when each patient's follow-up did."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from afgpu.errors import UsageError

RECORDING_DATE = re.compile(
    r"(recording|record|recorded|ecg|exam|holter)(date|time|datetime|on|at)"
)
_DATE_FORMATS = (
    "%Y-%m-%d %Y/%m/%d %Y%m%d %d.%m.%Y %d/%m/%Y %m/%d/%Y %d-%m-%Y %d-%b-%Y %d%b%Y".split()
)
_DATE_FORMATS += "%d.%m.%y %d/%m/%y %m/%d/%y %d-%b-%y".split()
_DATE_FORMATS += "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"
_DATE_AND_TIME = re.compile(r"(.{6,18}?)(?:[ T](\d\d?):(\d\d)(?::(\d\d))?\S* ?([AP]M)?)?")


class Blanking(NamedTuple):
    """AF is no recurrence until ``days`` after the date in ``column``, or in the only such one."""

    days: int
    column: str | None = None

    @classmethod
    def given(cls, days: int | None, column: str | None) -> "Blanking | None":
        if days is None and column:
            raise UsageError("--blanking-from goes with --blanking")
        if days is not None and days < 0:
            raise UsageError(f"a blanking period cannot last {days} days")
        return None if days is None else cls(days, column)


def _parsed(text: str, form: str) -> datetime:
    if not (found := _DATE_AND_TIME.fullmatch(text.upper())):
        raise ValueError(text)
    hour, minute, second = (int(part or 0) for part in found.groups()[1:4])
    hour = hour % 12 + 12 * (found[5] == "PM") if found[5] else hour
    return datetime.strptime(found[1], form).replace(hour=hour, minute=minute, second=second)


def _readings(cells: Iterable[Any]) -> list[dict[str, datetime]]:
    """Return each different way in which all of a column's cells can be read as dates."""
    texts = {str(cell) for cell in cells if cell and str(cell).upper() not in ("NA", "N/A", "NAT")}
    readings: list[dict[str, datetime]] = []
    for form in _DATE_FORMATS if texts else ():
        with suppress(ValueError):
            if (reading := {text: _parsed(text, form) for text in texts}) not in readings:
                readings.append(reading)
    return [own for own in readings if min(own.values()).year >= 1900]


def has_dates(cells: Iterable[Any]) -> bool:
    """Return whether a column's cells can be read as dates."""
    return bool(_readings(cells))


def dates_of(column: str, cells: Mapping[str, Any]) -> dict[str, datetime]:
    """Return the date of each record that has one in a column."""
    if len(readings := _readings(cells.values())) != 1:
        fault = "may have the day or the month first" if readings else "are not all dates"
        raise UsageError(f"the cells of the column {column} {fault}; write them as 2024-12-31")
    return {one: readings[0][str(cell)] for one, cell in cells.items() if str(cell) in readings[0]}
