"""Events against annotations, and flutter against the labels of whole recordings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from afgpu.analysis.events import fast_runs, spans_of
from afgpu.analysis.result import Result
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.metrics import Metrics, auc, by_patient, one_against_rest, ratio
from afgpu.io.formats.wfdb_annotations import Annotations
from afgpu.io.spans import inside, lengths, overlaps, union, within
from afgpu.models.durations import PAUSE_S
from afgpu.models.flags import EVENT_KINDS

_SUSTAINED_S = 10.0  # a briefer ventricular rhythm need not be found, and is no false call
_COUNTS = "annotated", "found", "called", "true", "annotated_s", "found_s"


def annotated_events(notes: Annotations) -> dict[str, np.ndarray]:
    """The spans of each kind that the annotations can show. Without beats, they show no runs."""
    beats, ventricular = notes.beats, notes.ventricular
    spans = {
        "flutter": notes.spans("AFL"),
        "pause": notes.spans("ASYS"),
        "ventricular": ventricular,
    }
    if len(beats) > 2:
        intervals = np.stack([beats[:-1], beats[1:]], -1)
        unknown = union(ventricular, notes.spans("NOISE"))
        silent = intervals[(lengths(intervals) >= PAUSE_S) & (overlaps(intervals, unknown) == 0)]
        spans["pause"] = union(spans["pause"], silent)
        early = (notes.beat_types == "S") & ~inside(beats, notes.spans("AFIB", "AFL"))
        for kind, chosen in (("s_run", early), ("v_run", notes.beat_types == "V")):
            spans[kind] = spans_of([*fast_runs(kind, beats, chosen, lengths(intervals) > 0)], kind)
    return spans


def tally_events(notes: Annotations, result: Result, start_s: float) -> Metrics:
    """Count events. One is found, or true, if it overlaps one of the other side's at all.

    A run of V beats finds a ventricular rhythm, and the reverse.
    """
    annotated, counts = annotated_events(notes), Metrics()
    called = {kind: within(spans_of(result.events, kind), start_s, np.inf) for kind in EVENT_KINDS}
    for kind, every in annotated.items():
        akin = ["ventricular", "v_run"] if kind in ("ventricular", "v_run") else [kind]
        truth = within(every, start_s, np.inf)
        truth = truth[lengths(truth) >= _SUSTAINED_S * (kind == "ventricular")]
        found_s = overlaps(truth, union(*(called[name] for name in akin)))
        true = overlaps(called[kind], union(*(annotated.get(name, truth) for name in akin))) > 0
        judged = true | (overlaps(called[kind], notes.spans("NOISE")) == 0)
        own = (
            len(truth),
            (found_s > 0).sum(),
            judged.sum(),
            true.sum(),
            lengths(truth).sum(),
            found_s.sum(),
        )
        counts |= {f"event_{kind}_{name}": value for name, value in zip(_COUNTS, own, strict=True)}
    return counts


def event_summary(total: Metrics) -> dict[str, dict[str, Any]]:
    """Return each judged kind's counts, and the share of its annotated time that was found."""
    summary: dict[str, dict[str, Any]] = {}
    for kind in (kind for kind in EVENT_KINDS if f"event_{kind}_annotated" in total):
        *counts, annotated_s, found_s = (total[f"event_{kind}_{name}"] for name in _COUNTS)
        summary[kind] = dict(zip(_COUNTS, map(int, counts), strict=False))
        summary[kind] |= {"duration_sensitivity": ratio(found_s, annotated_s)}
    return summary


def flutter_summary(judged: Sequence[tuple[Labelled, Result]]) -> dict[str, Any]:
    """Return flutter's metrics on labelled recordings, if there is any and the model knows it."""
    judged = [pair for pair in judged if pair[1].p_flutter is not None]
    labels = np.array([item.label for item, _ in judged])
    if "flutter" not in labels.tolist():
        return {}
    called = np.array([len(spans_of(result.events, "flutter")) > 0 for _, result in judged])
    probabilities = np.array(
        [(result.p_flutter, result.probabilities["af"]) for _, result in judged]
    )
    odds = probabilities[:, 0] / (probabilities[:, 1] + 1e-12)
    atrial = np.isin(labels, ["flutter", "af"])

    def overall(rows: np.ndarray) -> Metrics:
        either = rows[atrial[rows]]
        against_all = one_against_rest(labels[rows] == "flutter", called[rows])
        found = {name: against_all[name] for name in ("sensitivity", "ppv", "f1")}
        return found | {"auc_against_af": auc(labels[either] == "flutter", odds[either])}

    patients = [item.patient for item, _ in judged]
    counts = {"recordings": len(judged), "patients": len(set(patients))}
    return counts | {
        "flutter": int((labels == "flutter").sum()),
        "overall": by_patient(overall, patients),
    }
