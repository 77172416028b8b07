"""The rules by which episodes are scored: our own, ANSI/AAMI EC57's, or CPSC 2021's."""

from dataclasses import dataclass, replace

from afgpu.errors import UsageError


@dataclass(frozen=True)
class Standard:
    """``flutter`` is left out (``exclude``), or counts as ``af`` or as ``other``."""

    name: str | None = None
    flutter: str = "exclude"
    skipped_s: float = 0.0


_STANDARDS = {"ec57": Standard("ec57", "other", 300.0), "cpsc2021": Standard("cpsc2021", "af")}


def choose_standard(name: str | None = None, flutter: str | None = None) -> Standard:
    if flutter not in (None, "exclude", "af", "other"):
        raise UsageError(f"flutter counts as exclude, af or other; not {flutter!r}")
    if name is None:
        return replace(Standard(), flutter=flutter or "exclude")
    if name.lower() not in _STANDARDS:
        raise UsageError(f"no standard {name!r}; choose {' or '.join(_STANDARDS)}")
    standard = _STANDARDS[name.lower()]
    if flutter not in (None, standard.flutter):
        raise UsageError(f"{name} counts flutter as {standard.flutter}; leave out --flutter")
    return standard
