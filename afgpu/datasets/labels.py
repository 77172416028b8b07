"""Finding labels: in a table, in ``#Dx`` comments or in rhythm annotations."""

import hashlib
import math
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from afgpu.datasets import ptbxl
from afgpu.datasets.databases import files_af_as_flutter, own_patient
from afgpu.datasets.diagnoses import label_of_snomed
from afgpu.datasets.labelled import Labelled, LabelledSpan
from afgpu.errors import ReadError, UsageError
from afgpu.io.discover import Source, find_sources, locate
from afgpu.io.formats import SUFFIXES
from afgpu.io.formats.label_table import LabelRow, Vocabulary, read_label_table
from afgpu.io.formats.wfdb_header import read_header
from afgpu.io.reader import read
from afgpu.io.record_names import RecordNames
from afgpu.io.recording import ReadOptions

_TABLE_NAME = re.compile(
    r"(?i)(reference(-v(?P<version>\d))?|labels?|ptbxl_database)\.(csv|tsv|txt|xlsx)"
)
_TABLE_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx"


@dataclass(frozen=True)
class LabelOptions:
    """Where labels come from, and what they mean.

    ``table`` overrides a folder's own. ``unlisted`` labels the time that episodes leave out.
    """

    table: Path | None = None
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    unlisted: str | None = None
    reading: ReadOptions | None = None

    def __post_init__(self) -> None:
        if self.unlisted and self.unlisted not in self.vocabulary.known:
            raise UsageError(
                f"--unlisted is a label, such as normal or not_af; not {self.unlisted!r}"
            )


def _by_its_own_files(source: Source, patient: str = "", split: str = "") -> Labelled | None:
    path, label = Path(source.path), None
    if not path.with_suffix(".atr").is_file():
        try:
            codes = read_header(path).diagnoses if path.suffix.lower() == ".hea" else ()
        except (ReadError, OSError):
            codes = ()
        if not codes:
            return None
        label = label_of_snomed(codes)
        if label == "flutter" and files_af_as_flutter(path):
            warnings.warn("left out Ningbo's flutter records, as most of them are AF", stacklevel=2)
            return None
    return Labelled(source.record, path, patient or own_patient(path), label, split)


def _spans_of(rows: list[LabelRow], unlisted: str | None) -> tuple[LabelledSpan, ...]:
    """In order, and joined where they touch and agree."""
    spans: list[LabelledSpan] = []
    for (start, end), label, line in sorted(
        (row.span, str(row.label), row.line) for row in rows if row.span
    ):
        if spans and start <= spans[-1].end_s and label == spans[-1].label:
            spans[-1] = spans[-1]._replace(end_s=max(end, spans[-1].end_s))
        elif spans and start < spans[-1].end_s - 1e-3:
            raise ReadError(f"the episode on line {line} overlaps one with another label")
        else:
            spans.append(LabelledSpan(max(start, spans[-1].end_s) if spans else start, end, label))
    edges = [0.0, *(time for span in spans for time in span[:2]), math.inf]
    free = zip(edges[::2], edges[1::2], strict=True)
    rest = [LabelledSpan(start, end, unlisted) for start, end in free if unlisted and start < end]
    return tuple(sorted(spans + rest))


def _of_rows(source: Source, rows: list[LabelRow], unlisted: str | None) -> Labelled | None:
    """Beside episodes, a row without times labels the rest of the recording."""
    said: dict[str, str] = {}
    for row in rows:
        facts = {"patient": row.patient.casefold(), "split": row.split}
        for name, value in (facts | {"label": "" if row.span else row.label or ""}).items():
            if value and said.setdefault(name, value) != value:
                raise ReadError(f"line {row.line} contradicts an earlier line for the same record")
    path, patient, split = Path(source.path), said.get("patient", ""), said.get("split", "")
    label, timed = said.get("label"), any(row.span for row in rows)
    if not (timed or label):
        return _by_its_own_files(source, patient, split)
    if label == "af" and any(row.span and row.label == "af" for row in rows):
        label = None  # it says only that the recording has some
    spans = _spans_of(rows, label or unlisted) if timed else ()
    patient = patient or own_patient(path)
    return Labelled(source.record, path, patient, None if timed else label, split, spans)


def _content(path: str | Path) -> str:
    """The same for two copies of a recording."""
    try:
        lead = read(path).leads[0]
        start = lead.read(0, min(lead.length, 20_000))
    except (ReadError, OSError):
        return str(path)
    digest = hashlib.sha256(start.tobytes()).hexdigest()
    return f"{lead.length}:{digest}" if start.std() > 0 else str(path)


def _source_of(row: LabelRow, table: Path, names: RecordNames) -> Source:
    """It is named as ``score`` names it, if it is among the recordings that were found."""
    stem = os.path.splitext(row.record)[0] if row.record.lower().endswith(SUFFIXES) else row.record
    if row.path and row.path != row.record:
        stated = Path(os.path.normpath(table.resolve().parent / row.path))
        if locate(stated).is_file() or any(above.is_file() for above in stated.parents):
            return _named(locate(stated), stem, names)
    if len(matches := names.find(row.record)) == 1:
        return matches[0]
    if (beside := locate(table.parent / row.record)).is_file():
        return _named(beside, stem, names)
    if not (matches := matches or names.find_moved(row.record)):
        return Source(stem, str(beside))
    if len({_content(match.path) for match in matches}) > 1:
        raise ReadError(f"more than one file is called {stem}; give its path")
    return min(matches, key=lambda match: _preference(Path(match.path)))


def _named(path: Path, name: str, names: RecordNames) -> Source:
    found = names.find(os.path.abspath(path))
    return Source(found[0].record if len(found) == 1 else name, str(path))


def _from_table(table: Path, sources: list[Source], options: LabelOptions) -> list[Labelled | None]:
    names = RecordNames(sources, table.parent)
    if table.name == ptbxl.TABLE_NAME:
        exams = ptbxl.read_ptbxl(table)
        return [Labelled(_named(one.header, one.header.stem, names).record, *one) for one in exams]
    by_record = defaultdict[str, list[LabelRow]](list)
    encoding = options.reading.encoding if options.reading else None
    for row in read_label_table(table, options.vocabulary, encoding=encoding):
        by_record[row.record].append(row)
    try:
        return [
            _of_rows(_source_of(rows[0], table, names), rows, options.unlisted)
            for rows in by_record.values()
        ]
    except ReadError as error:
        raise ReadError(f"{table}: {error}") from error


def _from_folder(path: Path, options: LabelOptions) -> list[Labelled | None]:
    """Each folder's table, from the top down, and of its versions the latest."""
    sources, tables = find_sources([path], reading=options.reading), dict[Path, tuple[str, Path]]()
    for file in sorted(Path(source.path) for source in sources):
        if (name := _TABLE_NAME.fullmatch(file.name)) and file.is_file():
            newest = tables.get(file.parent, ("", file))
            tables[file.parent] = max(newest, (name["version"] or "", file))
    found = []
    for folder, (_, file) in sorted(tables.items()):
        below = [source for source in sources if Path(source.path).is_relative_to(folder)]
        found += _from_table(file, below, options)
    return found + [_by_its_own_files(source) for source in sources]


def _preference(path: Path) -> tuple[bool, bool, str]:
    return not path.is_file(), "validation" in path.parts, str(path)


def _each_once(found: Iterable[Labelled]) -> list[Labelled]:
    """A copy of the same name, as in CinC 2017's ``validation``, would pass for a new patient."""
    by_path: dict[str, Labelled] = {}
    for item in found:
        by_path.setdefault(os.path.abspath(item.path), item)
    by_name = defaultdict[str, list[Labelled]](list)
    for item in by_path.values():
        by_name[item.path.name].append(item)
    copies = set()
    for namesakes in (own for own in by_name.values() if len(own) > 1):
        seen = set()
        for item in sorted(namesakes, key=lambda item: _preference(item.path)):
            content = _content(item.path)
            copies |= {item.path} if content in seen else set()
            seen.add(content)
    return [item for item in by_path.values() if item.path not in copies]


def find_labelled(
    paths: Iterable[str | Path], options: LabelOptions | None = None
) -> list[Labelled]:
    """The labelled recordings in folders, files or label tables.

    A folder's ``REFERENCE.csv`` or ``labels.csv`` is used unless the options name another.
    """
    given, options = list(map(Path, paths)), options or LabelOptions()
    sources_in = partial(find_sources, reading=options.reading)
    found = _from_table(options.table, sources_in(given), options) if options.table else []
    for path in [] if options.table else given:
        if path.is_file() and path.suffix.lower() in _TABLE_SUFFIXES:
            found += _from_table(path, sources_in([path.parent]), options)
        else:
            found += _from_folder(path, options)
    if not (items := _each_once(filter(None, found))):
        raise UsageError(
            f"{', '.join(map(str, given))}: no labels found. Give a table of record and label "
            "with --labels, or records with #Dx comments or .atr rhythm annotations"
        )
    return items
