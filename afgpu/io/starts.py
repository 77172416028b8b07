"""When a recording began, from the ways in which files write it."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

from afgpu.io.recording import Start

_FIRST_YEAR, _LAST_YEAR = 1971, 2299  # a clock that was never set says 1970 or 1900
_COMPACT = re.compile(r"(\d{8})(\d{4}|\d{6})(\.\d+)?([-+]\d{4})?")


def start_at(day: tuple[float, ...] | None, clock: tuple[float, ...] | None) -> Start:
    """Combine ``(year, month, day)`` and ``(hours, minutes, seconds)``; either may be wrong.

    Midnight without a date is what anonymised files say, and is not believed.
    """
    if not clock or not (0 <= clock[0] < 24 and 0 <= clock[1] < 60 and 0 <= clock[2] < 60):
        return None
    of_day = (datetime.min + timedelta(hours=clock[0], minutes=clock[1], seconds=clock[2])).time()
    with suppress(ValueError, OverflowError):
        if day and _FIRST_YEAR <= day[0] <= _LAST_YEAR:
            return datetime.combine(date(*map(int, day)), of_day)
    return None if of_day == time() else of_day


def numbers_in(text: str | None) -> tuple[float, ...] | None:
    """The three numbers of a date or a time, in the order in which they are written."""
    found = re.fullmatch(r"(\d{1,4})\D(\d\d?)\D(\d{1,4}(?:\.\d+)?)", (text or "").strip())
    return tuple(map(float, found.groups())) if found else None


def written_start(text: str | None) -> datetime | None:
    """Parse ISO 8601, or its compact form in HL7 and DICOM. A date alone is no start."""
    text = re.sub(r" (?=[-+Z])", "", (text or "").strip(" '\"[]\0"))
    if compact := _COMPACT.fullmatch(text):
        text = "{}T{}{}{}".format(*compact.groups(""))
    with suppress(ValueError):
        found = datetime.fromisoformat(text)
        if len(text) > len("2024-05-01") and _FIRST_YEAR <= found.year <= _LAST_YEAR:
            return found
    return None


def unix_start(stamp: float) -> datetime | None:
    """Parse a count of s, ms, us or ns since 1970, if it falls between 2001 and 2039."""
    seconds = (stamp / size for size in (1, 1e3, 1e6, 1e9))
    return next((datetime.fromtimestamp(s, UTC) for s in seconds if 1e9 < s < 2.2e9), None)


def seconds_after_midnight(start: Start) -> float | None:
    """Return the time of day, or None for midnight, which files give for a date alone."""
    if start is None:
        return None
    return 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6 or None


def clock_time(start: str | None, after_s: float) -> str | None:
    """The ISO text of the moment some seconds after the ISO text ``start``."""
    if not start:
        return None
    dated = "T" in start
    moment = datetime.fromisoformat(start if dated else f"2000-01-01T{start}")
    moment += timedelta(seconds=after_s)
    return (moment if dated else moment.timetz()).isoformat(timespec="milliseconds")
