"""Beats and their types against beat annotations, as ANSI/AAMI EC57 compares them."""

import numpy as np

from afgpu.evaluation.metrics import Metrics, ratio
from afgpu.io.formats.wfdb_annotations import ESCAPE_CODES, Annotations
from afgpu.io.spans import inside, nearest

_MATCH_S = 0.15
KINDS = ("beat", "n_beat", "s_beat", "v_beat")


def matches(truth_s: np.ndarray, found_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the pairs that are each other's nearest, and within 150 ms."""
    if not (len(truth_s) and len(found_s)):
        return np.empty(0, int), np.empty(0, int)
    partner = nearest(truth_s, found_s)
    mutual = nearest(found_s[partner], truth_s) == np.arange(len(truth_s))
    paired = np.flatnonzero(mutual & (np.abs(found_s[partner] - truth_s) <= _MATCH_S))
    return paired, partner[paired]


def tally_beats(
    notes: Annotations,
    found_s: np.ndarray,
    found_types: np.ndarray,
    start_s: float,
    as_bxb: bool = False,
) -> Metrics:
    """Count the beats that are marked, called and agreed on, in all and for each type.

    Ventricular flutter has no beats to find. In AF and atrial flutter no beat is premature, so
    S is counted outside them. No type is right or wrong for a fusion, paced or unknown beat.

    ``as_bxb`` counts as WFDB's ``bxb`` does: junctional and atrial escape beats are S, S is
    counted in AF too, S on a fusion beat is false, and so is a beat after the last marked one.
    """
    true_at, found_at = matches(notes.beats, found_s)
    true_counts = (notes.beats >= start_s) & ~inside(notes.beats, notes.ventricular_flutter)
    found_counts = (found_s >= start_s) & ~inside(found_s, notes.ventricular_flutter)
    found_counts &= as_bxb | (found_s <= notes.beats.max(initial=0) + _MATCH_S)
    found_counts[found_at] = true_counts[true_at]
    counts = {"beat_marked": true_counts.sum(), "beat_called": found_counts.sum()}
    counts["beat_agreed"] = true_counts[true_at].sum()
    types = notes.beat_types.copy()
    types[np.flatnonzero(np.isin(notes.beat_codes, ESCAPE_CODES) & as_bxb)] = "S"
    s_on_fusion = as_bxb & (types[true_at] == "F") & (found_types[found_at] == "S")
    found_counts[found_at] &= np.isin(types[true_at], ["N", "S", "V"]) | s_on_fusion
    for name in "NSV":
        marked = true_counts & (types == name)
        called = found_counts & (found_types == name)
        if name == "S" and not as_bxb:
            marked &= ~inside(notes.beats, notes.spans("AFIB", "AFL"))
            called &= ~inside(found_s, notes.spans("AFIB", "AFL"))
        counts[f"{name.lower()}_beat_marked"] = marked.sum()
        counts[f"{name.lower()}_beat_called"] = called.sum()
        counts[f"{name.lower()}_beat_agreed"] = (marked[true_at] & called[found_at]).sum()
    return counts


def beat_metrics(total: Metrics, kinds: tuple[str, ...]) -> Metrics:
    """Return the sensitivity and the PPV of each kind of beat, from their counts."""
    return {
        f"{kind}_{name}": ratio(total[f"{kind}_agreed"], total[f"{kind}_{whole}"])
        for kind in kinds
        for name, whole in (("sensitivity", "marked"), ("ppv", "called"))
    }
