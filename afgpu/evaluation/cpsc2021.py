"""The score of the China Physiological Signal Challenge 2021, as its ``score_2021.py`` gives it.

A record earns points for its class, and for each called onset and offset that falls in a window
about a true one. The windows are counted in annotations, of which a rhythm mark is one.
"""

import numpy as np

from afgpu.io.formats.wfdb_annotations import Annotations

_NONE, _PERSISTENT, _PAROXYSMAL = range(3)
_CLASS_POINTS = (1, -1, -0.5), (-2, 1, 0), (-1, 0, 1)  # true class by row, and called by column
_STATED = {"non": _NONE, "persistent": _PERSISTENT, "paroxysmal": _PAROXYSMAL}
ScoringWindow = tuple[
    float, float, float
]  # its first sample, the one after its last, and its points


def _with_edges(
    marks: np.ndarray, changes: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The annotations, with a rhythm mark at any edge that lacks one, and each edge's place."""
    added = np.setdiff1d(edges, marks[changes])
    is_change = np.append(np.ones(len(added), bool), np.isin(np.arange(len(marks)), changes))
    order = (every := np.append(added, marks)).argsort(kind="stable")
    places = np.flatnonzero(is_change[order])
    return every[order], places[every[order][places].searchsorted(edges)]


def _onset_windows(marks: np.ndarray, at: int, persistent: bool) -> list[ScoringWindow]:
    early, first, after, late = marks.take(np.add(at, [-2, -1, 2, 3]), mode="clip")
    if persistent or at <= 1:
        return [(0, after, 1), (after, late, 0.5)]
    return [(early * (at > 2), first, 0.5), (first, after, 1), (after, late, 0.5)]


def _offset_windows(
    marks: np.ndarray, at: int, persistent: bool, length: int
) -> list[ScoringWindow]:
    early, first, after, late = marks.take(np.add(at, [-3, -2, 1, 2]), mode="clip")
    if persistent or at >= len(marks) - 2:
        return [(early, first, 0.5), (first, length, 1)]
    late = length if at == len(marks) - 3 else min(late, length - 1)
    return [(early, first, 0.5), (first, after, 1), (after, late, 0.5)]


def _earned(samples: np.ndarray, windows: list[ScoringWindow]) -> float:
    """Windows that overlap add up. ``samples`` are in order."""
    first, after, points = np.array(windows).T
    return float(points @ (samples.searchsorted(after) - samples.searchsorted(first)).clip(0))


def _true_class(notes: Annotations, truth_s: np.ndarray, beats_s: np.ndarray) -> int:
    """As the header states it. Failing that, AF is persistent if one episode has every beat."""
    if notes.stated_af or not len(truth_s):
        return _STATED.get(notes.stated_af, _NONE)
    has_all = (truth_s[0, 0] <= beats_s).all() and (beats_s <= truth_s[0, 1]).all()
    return _PERSISTENT if has_all else _PAROXYSMAL


def cpsc_points(notes: Annotations, called_s: np.ndarray, beats_s: np.ndarray) -> float:
    """Return one record's U_r + U_e. ``beats_s`` stand in if the annotations have no beats."""
    fs, truth_s = notes.fs or 1000, notes.spans("AFIB", "AFL")
    length = round(notes.duration_s * fs)

    def in_samples(seconds: np.ndarray) -> np.ndarray:
        return np.round(seconds * fs).clip(0, length - 1)

    called, true_class = in_samples(called_s), _true_class(notes, truth_s, beats_s)
    is_whole = called.tolist() == [[0, length - 1]]
    points = _CLASS_POINTS[true_class][
        _PERSISTENT if is_whole else _PAROXYSMAL if len(called) else _NONE
    ]
    if true_class == _NONE or not (len(truth_s) and len(called)):
        return points
    marked = len(notes.marks) > len(notes.changes)
    marks, changes = (notes.marks, notes.changes) if marked else (beats_s, notes.changes[:0])
    marks, edges = _with_edges(in_samples(marks), changes, in_samples(truth_s))
    persistent = true_class == _PERSISTENT
    onsets = [one for at in edges[:, 0] for one in _onset_windows(marks, at, persistent)]
    offsets = [one for at in edges[:, 1] for one in _offset_windows(marks, at, persistent, length)]
    earned = _earned(called[:, 0], onsets) + _earned(called[:, 1], offsets)
    return points + earned * len(truth_s) / max(len(truth_s), len(called))
