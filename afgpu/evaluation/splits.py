"""Splits that keep each patient on one side."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import mode
from typing import NamedTuple

from afgpu.datasets.labelled import Labelled
from afgpu.errors import ReadError, UsageError

_PARTS = {
    "training": ("train", "training", "tr"),
    "validation": ("validation", "val", "valid", "validate", "dev", "tune"),
    "test": ("test", "testing", "holdout", "heldout"),
}
_PTBXL_PARTS = {"9": "validation", "10": "test"}  # as its authors recommend
_LEAST_PATIENTS, _MANY_PATIENTS = 10, 100  # to hold out a fifth; and a tenth


class Split(NamedTuple):
    """Three parts of the data.

    ``validation`` chooses the epoch and calibrates; ``test`` only tests.
    """

    training: list[Labelled]
    validation: list[Labelled]
    test: list[Labelled]


def _kind(item: Labelled) -> str:
    if item.label or item.spans:
        return item.label or ("af" if any(span.label == "af" for span in item.spans) else "not_af")
    try:
        return "af" if len(item.annotations(None, 0).spans("AFIB")) else "not_af"
    except ReadError:
        return "unreadable"


def patients_by_class(items: Sequence[Labelled]) -> list[tuple[str, list[Labelled]]]:
    """Return each patient's commonest class, with their recordings."""
    by_patient = defaultdict(list)
    for item in items:
        by_patient[item.patient].append(item)
    return [(mode(map(_kind, own)), own) for own in by_patient.values()]


def patient_folds(items: Sequence[Labelled], count: int, seed: int = 0) -> list[list[Labelled]]:
    """Split patients into folds, each of which gets its share of each class."""
    from sklearn.model_selection import KFold, StratifiedKFold

    if not 2 <= count <= len(patients := patients_by_class(items)):
        raise UsageError(f"cannot split {len(patients)} patients into {count} folds")
    classes = [name for name, _ in patients]
    splitter = StratifiedKFold if max(Counter(classes).values()) >= count else KFold
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a rare class
        folds = list(splitter(count, shuffle=True, random_state=seed).split(classes, classes))
    return [[item for at in fold for item in patients[at][1]] for _, fold in folds]


def stated_folds(items: Sequence[Labelled], count: int) -> list[list[Labelled]] | None:
    """The numbered folds of the labels' own table, if it has as many or more."""
    if not all(item.split.isdecimal() for item in items):
        return None
    numbers = sorted({int(item.split) for item in items})
    if len(numbers) < count:
        return None
    _check_apart([[i for i in items if int(i.split) == number] for number in numbers], "fold")
    return [[i for i in items if int(i.split) in numbers[at::count]] for at in range(count)]


def part_of(item: Labelled) -> str:
    """Return ``training``, ``validation`` or ``test``; or nothing, if the table does not say."""
    if item.split.isdecimal() and item.patient.startswith("ptbxl/"):
        return _PTBXL_PARTS.get(item.split, "training")
    part = next((part for part, words in _PARTS.items() if item.split in words), "")
    if item.split and not part and not item.split.isdecimal():
        raise UsageError(
            f"the split {item.split!r} of {item.record} is none of train, validation and test"
        )
    return part


def in_split(items: Sequence[Labelled], name: str) -> list[Labelled]:
    """Return the recordings that their table puts in a named part, or in a numbered fold."""
    words = next((words for words in _PARTS.values() if name.casefold() in words), ())
    chosen = [item for item in items if item.split == name.casefold()]
    chosen = [item for item in items if part_of(item) in words] if words else chosen
    _check_apart([chosen, list(set(items) - set(chosen))], "part")
    if not chosen and name != "all":
        raise UsageError(f"no recording is in the split {name!r}")
    return chosen or list(items)


def _check_apart(parts: Sequence[Sequence[Labelled]], what: str) -> None:
    counts = Counter(patient for part in parts for patient in {item.patient for item in part})
    if shared := sorted(patient for patient, count in counts.items() if count > 1):
        raise UsageError(
            f"the split column puts {len(shared)} of the patients in more than one {what}, so "
            "held-out figures would flatter; give all of a patient's recordings the same split"
        )


def split_by_patient(items: Sequence[Labelled], seed: int = 0, with_test: bool = False) -> Split:
    """Split recordings as their table says. A part that it lacks takes some training patients."""
    parts = defaultdict[str, list[Labelled]](list)
    for item in items:
        parts[part_of(item) or "training"].append(item)
    if not parts["training"]:
        raise UsageError("the split column leaves nothing to train on")
    _check_apart([parts[part] for part in _PARTS], "part")
    lacking = [part for part in ("validation", "test")[: 1 + with_test] if not parts[part]]
    patients = len({item.patient for item in parts["training"]})
    if lacking and patients >= _LEAST_PATIENTS:
        folds = patient_folds(parts["training"], 10 if patients >= _MANY_PATIENTS else 5, seed)
        parts |= {part: folds.pop() for part in lacking}
        parts["training"] = [item for fold in folds for item in fold]
    return Split(*(parts[part] for part in _PARTS))
