"""What a program passes as labelled data: paths, or arrays with their labels."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from afgpu.checks import described
from afgpu.datasets.cohort import PATIENT, cohort_of
from afgpu.datasets.labelled import Labelled
from afgpu.datasets.labels import LabelOptions, find_labelled
from afgpu.errors import ReadError, UsageError
from afgpu.io.discover import Source
from afgpu.io.formats.label_table import Vocabulary, class_name
from afgpu.io.given import is_path, recordings_of
from afgpu.io.recording import ReadOptions

Names = str | Sequence[str] | None
LabelMap = str | Mapping[Any, str] | None
_MOST_CLASSES = 16


def names_of(given: Names) -> tuple[str, ...] | None:
    """A list, or one string with commas."""
    if given is None:
        return None
    names = given.split(",") if isinstance(given, str) else list(given)
    if wrong := [name for name in names if not isinstance(name, str)]:
        raise UsageError(f"names must be text; not {described(wrong[0])}")
    return tuple(name.strip() for name in names)


def classes_of(given: Names) -> tuple[str, ...] | None:
    """The names as given, but for ``af`` and ``noisy``, which every table and page knows."""
    if given is None:
        return None
    meant = ((name, class_name(name)) for name in names_of(given) or ())
    return tuple(label if label in ("af", "noisy") else name for name, label in meant)


def check_classes(names: tuple[str, ...]) -> None:
    """Raise :class:`UsageError` unless the classes are distinct, with AF and another rhythm."""
    classes = list(map(class_name, names))
    if "af" not in classes or not set(classes) - {"af", "noisy"} or not all(classes):
        raise UsageError(f"--classes needs af and another rhythm, not just {', '.join(names)}")
    if len(set(classes)) < len(classes) or len(classes) > _MOST_CLASSES:
        raise UsageError(f"--classes names each class once, and at most {_MOST_CLASSES}")


def vocabulary_of(label_map: LabelMap, names: tuple[str, ...]) -> Vocabulary:
    """Return the vocabulary of some classes, and of a dict or ``A=B,C=D`` of labels."""
    classes = tuple(map(class_name, names))
    if not isinstance(label_map, str):
        given = label_map or {}
        return Vocabulary({str(key): str(label) for key, label in given.items()}, classes)
    pairs = [pair.rpartition("=") for pair in label_map.split(",")]
    if not all(key.strip() and label.strip() for key, _, label in pairs):
        raise UsageError(f"--label-map is like 0=normal,1=af; not {label_map!r}")
    return Vocabulary({key.strip(): label.strip() for key, _, label in pairs}, classes)


def relabels_noise(label_map: LabelMap, names: tuple[str, ...]) -> bool:
    """Whether it gives recordings that are labelled as noise to another class."""
    mapped = vocabulary_of(label_map, names).label_map.items()
    return any(class_name(key) == "noisy" != class_name(label) for key, label in mapped)


def paths_of(data: Any) -> list[Path] | None:
    """Return the paths in ``data``, or None if it is not a path or a list of them."""
    if is_path(data):
        return [Path(data)]
    listed = isinstance(data, list | tuple) and data and all(map(is_path, data))
    return [Path(path) for path in data] if listed else None


def with_joined(items: list[Labelled], table: Path, encoding: str | None) -> list[Labelled]:
    """Give the recordings their patients from a cohort's table, and their split if it has one."""
    cohort = cohort_of([Source(item.record, str(item.path)) for item in items], table, (), encoding)
    splits = next(
        (cohort.column(name) for name in cohort.columns if name.casefold() == "split"), {}
    )
    patients = cohort.column(PATIENT)
    if not any(patients.get(record) for record in cohort.matched):
        raise UsageError(f"{table} has no column patient or subject_id")
    if unknown := [item.record for item in items if not patients.get(item.record)]:
        warnings.warn(
            f"{table} gives no patient for {len(unknown):,} recordings, such as {unknown[0]}",
            stacklevel=4,
        )
    return [
        replace(
            item,
            patient=(patients.get(item.record) or item.patient).casefold(),
            split=str(splits.get(item.record) or item.split).casefold(),
        )
        for item in items
    ]


def _column(name: str, values: Any, count: int) -> list[str]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, Iterable):
        raise UsageError(f"{name} must be a list, with one for each; not {described(values)}")
    listed = list(listed)
    if len(listed) != count:
        raise UsageError(f"there are {count} recordings, and {len(listed)} {name}")
    return [str(value) for value in listed]


def labelled_of(
    data: Any,
    labels: Any,
    patients: Any,
    reading: ReadOptions,
    vocabulary: Vocabulary,
    unlisted: str | None = None,
) -> list[Labelled]:
    """Return labelled recordings. ``labels`` is a table's path, or one for each recording."""
    paths = paths_of(data)
    if paths and (labels is None or is_path(labels)):
        if patients is not None:
            raise UsageError("patients goes with a list of labels; a table has a patient column")
        table = None if labels is None else Path(labels)
        options = LabelOptions(table, vocabulary, unlisted and class_name(unlisted), reading)
        return find_labelled(paths, options)
    if labels is None or is_path(labels):
        raise UsageError("arrays need labels, one for each, and their sampling rate fs")
    recordings = recordings_of(paths or data, reading)[0]
    words = _column("labels", labels, len(recordings))
    owners = _column("patients", range(len(words)) if patients is None else patients, len(words))
    try:
        named = [vocabulary.label_of(word, f"at position {at}") for at, word in enumerate(words)]
    except ReadError as error:
        raise UsageError(
            str(error).replace("--label-map", "label_map").replace("--classes", "classes")
        ) from None
    return [
        Labelled(path.stem, path, owner, label)
        if paths and (path := paths[at])
        else Labelled(str(at), Path(f"signal {at}"), owner, label, recording=recordings[at])
        for at, (label, owner) in enumerate(zip(named, owners, strict=True))
    ]
