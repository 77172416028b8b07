"""The rules by which episodes are scored: our own, ANSI/AAMI EC57's, or CPSC 2021's."""

from dataclasses import dataclass, replace

import numpy as np

from afgpu.errors import UsageError
from afgpu.io.spans import nearest


@dataclass(frozen=True)
class Standard:
    """``flutter`` is left out (``exclude``), or counts as ``af`` or as ``other``."""

    name: str | None = None
    flutter: str = "exclude"
    skipped_s: float = 0.0


_STANDARDS = {"ec57": Standard("ec57", "other", 300.0), "cpsc2021": Standard("cpsc2021", "af")}
# True class by row and called class by column: no AF, persistent, paroxysmal.
_CPSC_CLASS_POINTS = ((1, -1, -0.5), (-2, 1, 0), (-1, 0, 1))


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


def _cpsc_class(episodes: np.ndarray, beat_count: int) -> int:
    if not len(episodes):
        return 0
    covers = len(episodes) == 1 and episodes[0, 0] <= 1 and episodes[0, 1] >= beat_count - 2
    return 1 if covers else 2


def cpsc_points(truth_s: np.ndarray, called_s: np.ndarray, beats_s: np.ndarray) -> float:
    """One record's U_r + U_e: points for its class, and for edges within one or two beats."""
    truth, called = nearest(truth_s, beats_s), nearest(called_s, beats_s)
    points = _CPSC_CLASS_POINTS[_cpsc_class(truth, len(beats_s))][_cpsc_class(called, len(beats_s))]
    if not (len(truth) and len(called)):
        return points
    errors = np.abs(called[:, None] - truth).min(1)
    edges = 0.5 * ((errors <= 1).sum() + (errors <= 2).sum())
    return points + edges * len(truth) / max(len(truth), len(called))
