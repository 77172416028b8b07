"""Units of voltage and of time, as files spell them."""

import re

_MILLIVOLTS = {"v": 1000.0, "mv": 1.0, "uv": 1e-3, "nv": 1e-6}
_VOLT_WORDS = {"volt": "v", "millivolt": "mv", "microvolt": "uv", "mikrovolt": "uv"}
_VOLT_WORDS |= {"в": "v", "мв": "mv", "мкв": "uv"}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_TIME_WORDS = {
    "s": r"sec(ond)?s?|sek(unden)?|с|сек|秒",
    "ms": r"msecs?|milli(s|seconds?|sekunden)|мс|毫秒",
    "us": r"[µμ]s|usecs?|micro(s|seconds?)",
    "ns": r"nano(s|seconds?)",
    "min": r"minutes?",
    "h": r"hours?",
}


def millivolts_per(unit: str) -> float | None:
    """The size of a unit in millivolts, or None if it is no voltage."""
    key = unit.strip().lower().removesuffix("s").replace("µ", "u").replace("μ", "u")
    return _MILLIVOLTS.get(_VOLT_WORDS.get(key, key))


def seconds_per(unit: str) -> float | None:
    """The size of a unit in seconds, or None if it is no unit of time."""
    word = unit.strip().lower()
    spelt = (key for key, pattern in _TIME_WORDS.items() if re.fullmatch(pattern, word))
    return _SECONDS.get(next(spelt, word))
