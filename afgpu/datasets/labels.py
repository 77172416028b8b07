"""What is known about each recording: from a table, ``#Dx`` comments or rhythm annotations."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from afgpu.datasets import ptbxl
from afgpu.datasets.diagnoses import label_of_snomed
from afgpu.errors import ReadError, UsageError
from afgpu.io.discover import Source, find_sources, locate
from afgpu.io.formats import SUFFIXES
from afgpu.io.formats.label_table import read_label_table
from afgpu.io.formats.wfdb_header import read_header

_TABLE_NAME = re.compile(r"(?i)(reference(-v\d)?|labels?|ptbxl_database)\.(csv|tsv|txt|xlsx)")


@dataclass(frozen=True)
class Labelled:
    """A recording with one ``label``, or None if its ``.atr`` file labels it over time.

    ``split`` is the fold that its table puts it in, if any.
    """

    record: str
    path: Path
    patient: str
    label: str | None
    split: str = ""


def own_patient(path: Path) -> str:
    """A record is taken for a patient, but for the pairs that these databases document."""
    folder, name = path.absolute().parent, path.stem
    if folder.name.startswith("mitdb") and name == "202":
        name = "201"
    elif folder.name.startswith("afpdb") and (pair := re.fullmatch(r"([np])(\d\d)c?", name)):
        name = f"{pair[1]}{(int(pair[2]) + 1) // 2}"
    return f"{folder}/{name}"


def _labelled(source: Source, label: str | None = None, patient: str = "") -> Labelled | None:
    path = Path(source.path)
    if label is None and not path.with_suffix(".atr").is_file():
        try:
            codes = read_header(path).diagnoses if path.suffix.lower() == ".hea" else ()
        except (ReadError, OSError):
            codes = ()
        if not codes:
            return None
        label = label_of_snomed(codes)
    return Labelled(source.record, path, patient.casefold() or own_patient(path), label)


def _from_table(table: Path, sources: list[Source]) -> list[Labelled | None]:
    if table.name == ptbxl.TABLE_NAME:
        return [Labelled(exam.header.stem, *exam) for exam in ptbxl.read_ptbxl(table)]
    by_name: dict[str, list[Source]] = {}
    for source in sources:
        for key in {source.record.casefold(), Path(source.path).stem.casefold()}:
            by_name.setdefault(key, []).append(source)
    found = []
    for record, (label, patient) in read_label_table(table).items():
        stem = os.path.splitext(record)[0] if record.lower().endswith(SUFFIXES) else record
        beside, matches = locate(table.parent / record), by_name.get(stem.casefold(), [])
        source = matches[0] if len(matches) == 1 else Source(stem, str(beside))
        if len(matches) > 1 and not beside.is_file():
            raise ReadError(f"{table}: more than one file is called {stem}; give its path")
        found.append(_labelled(source, label, patient))
    return found


def find_labelled(paths: Iterable[str | Path], table: Path | None = None) -> list[Labelled]:
    """The labelled recordings in folders, files or label tables.

    A folder's ``REFERENCE.csv`` or ``labels.csv`` is used unless ``table`` names another.
    """
    paths = list(paths)
    found = _from_table(table, find_sources(paths)) if table else []
    for path in [] if table else map(Path, paths):
        if path.is_file() and path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx"):
            found += _from_table(path, find_sources([path.parent]))
            continue
        sources = find_sources([path])
        files = sorted(Path(source.path) for source in sources)
        tables = {file.parent: file for file in files if _TABLE_NAME.fullmatch(file.name)}
        for folder, file in tables.items():
            found += _from_table(file, [s for s in sources if Path(s.path).is_relative_to(folder)])
        found += [_labelled(source) for source in sources]
    unique: dict[str, Labelled] = {}
    for item in filter(None, found):
        unique.setdefault(os.path.abspath(item.path), item)
    if not unique:
        raise UsageError(
            f"{', '.join(map(str, paths))}: no labels found. Give a table of record and label "
            "with --labels, or records with #Dx comments or .atr rhythm annotations"
        )
    return list(unique.values())


def possible_classes(label: str, classes: tuple[str, ...]) -> tuple[str, ...]:
    """The classes of a model that a label leaves open; none if the model has no place for it."""
    if label in classes:
        return (label,)
    if label == "noisy":
        return ()
    if "other" in classes:
        return ("af", "other") if label == "flutter" else ("normal", "other")
    return ("normal",) if len(classes) == 2 and label != "flutter" else ()
