"""Turning what the page sends into corrections, each of which says what it replaced."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from afgpu.analysis.events import spans_of
from afgpu.analysis.result import Result
from afgpu.datasets.corrections import BEAT_S, LABELS, Correction, Corrections, labelled
from afgpu.errors import UsageError
from afgpu.io.spans import between, inside, nearest, overlaps, union, without

_LEAST_REPLACED_S = 0.05


def _model_had(new: Correction, called: Result, corrections: Corrections) -> list[str]:
    """Return the model's calls in the part of a correction that no reviewer had labelled."""
    free = without(np.array([new[:2]]), labelled(corrections, kind=new.kind))
    if new.kind == "beat":
        at = nearest(free.mean(1), called.beats)
        return called.beat_types[at].tolist()
    if new.kind != "rhythm":
        return [new.kind] if len(free) else []
    flutter = spans_of(called.events, "flutter")
    calls = {"af": without(called.af_spans, flutter), "flutter": flutter}
    calls["noisy"] = called.unanalysable
    rest = "not_af" if called.label in ("af", "noisy") else called.label
    calls[rest] = between(union(*calls.values()), 0, called.duration_s)
    return [name for name, own in calls.items() if overlaps(free, own).sum() > _LEAST_REPLACED_S]


def _replaced(new: Correction, called: Result, corrections: Corrections) -> str:
    parts = [f"{label} by the model" for label in _model_had(new, called, corrections)]
    for old in corrections:
        if old.kind == new.kind and old.start_s < new.end_s and new.start_s < old.end_s:
            when = f" at {old.corrected_at}" if old.corrected_at else ""
            parts.append(f"{old.label} by {old.reviewer or 'a reviewer'}{when}")
    return "; ".join(dict.fromkeys(parts))


def correction_of(
    change: Mapping[str, Any], called: Result, now: Result, corrections: Corrections, reviewer: str
) -> Correction:
    """Make a correction of a change's ``span``, ``label`` (None unlabels) and ``kind``."""
    kind, label = change.get("kind", "rhythm"), change["label"] or ""
    start_s, end_s = map(float, change["span"])
    if kind == "beat":
        if not (np.abs(called.beats - start_s) < BEAT_S / 2).any():
            raise UsageError("there is no beat at the cursor")
        if label and inside(np.array([start_s]), now.beatless)[0]:
            raise UsageError("this beat is in time that was not analysed, so it has no type")
        if label == "S" and inside(np.array([start_s]), now.af_spans.round(3))[0]:
            raise UsageError("in AF no beat is premature, so none is S")
        start_s, end_s = start_s - BEAT_S / 2, start_s + BEAT_S / 2
    start_s, end_s = round(max(start_s, 0), 3), round(min(end_s, called.duration_s), 3)
    if not start_s < end_s or label not in (*LABELS[kind], ""):
        raise UsageError(
            f"a correction has a length, and one of the labels {', '.join(LABELS[kind])}"
        )
    new = Correction(
        start_s, end_s, label, kind, datetime.now(UTC).isoformat(timespec="seconds"), reviewer
    )
    return new._replace(replaced=_replaced(new, called, corrections))
