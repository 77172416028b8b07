"""Splits that keep each patient on one side."""

import random
from collections import Counter, defaultdict
from collections.abc import Sequence

from afgpu.datasets.labels import Labelled
from afgpu.errors import ReadError, UsageError
from afgpu.io.formats.wfdb_annotations import read_annotations


def _kind(item: Labelled) -> str:
    if item.label:
        return item.label
    try:
        notes = read_annotations(item.path.with_suffix(""), "atr")
    except ReadError:
        return "unreadable"
    return "af" if len(notes.spans("AFIB")) else "not_af"


def patient_folds(items: Sequence[Labelled], count: int, seed: int = 0) -> list[list[Labelled]]:
    """Deal patients into folds, class by class, so that each fold gets its share of each."""
    by_patient = defaultdict(list)
    for item in items:
        by_patient[item.patient].append(item)
    if not 2 <= count <= len(by_patient):
        raise UsageError(f"cannot split {len(by_patient)} patients into {count} folds")
    groups = list(by_patient.values())
    random.Random(seed).shuffle(groups)
    groups.sort(key=lambda group: Counter(map(_kind, group)).most_common(1)[0][0])
    return [[item for group in groups[at::count] for item in group] for at in range(count)]


def hold_out(items: Sequence[Labelled], seed: int = 0) -> tuple[list[Labelled], list[Labelled]]:
    """Nine tenths of the patients to train on, and a tenth to calibrate on.

    With fewer than 30 patients none are held out, as calibration would do harm.
    """
    if len({item.patient for item in items}) < 30:
        return list(items), []
    *rest, tenth = patient_folds(items, 10, seed)
    return [item for fold in rest for item in fold], tenth
