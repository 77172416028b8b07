"""The rules by which episodes are scored: our own, ANSI/AAMI EC57's, or CPSC 2021's."""

from dataclasses import dataclass, replace

from afgpu.errors import UsageError
from afgpu.io.formats.wfdb_annotations import Annotations


@dataclass(frozen=True)
class Standard:
    """A way to score episodes. ``flutter`` is left out (``exclude``), or is ``af`` or ``other``."""

    name: str | None = None
    flutter: str = "exclude"
    skipped_s: float = 0.0

    def reference(self, notes: Annotations) -> Annotations:
        """Return the annotations to score against.

        For EC57, ``(NOISE`` is a rhythm that is not AF.
        """
        if self.name != "ec57":
            return notes
        return replace(notes, rhythms=tuple(one for one in notes.rhythms if one[2] != "NOISE"))


_STANDARDS = {"ec57": Standard("ec57", "other", 300.0), "cpsc2021": Standard("cpsc2021", "af")}


def choose_standard(name: str | None = None, flutter: str | None = None) -> Standard:
    """Return the standard that ``--standard`` and ``--flutter`` ask for."""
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
