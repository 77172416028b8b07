"""What is known of recordings from elsewhere: a table that is joined, or their database."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from afgpu.datasets.databases import known_patients
from afgpu.errors import ReadError, UsageError
from afgpu.io.discover import Source
from afgpu.io.formats.cohort_table import CohortTable, read_cohort_table, typed
from afgpu.io.record_names import RecordNames

PATIENT = "patient"
_OF_A_RECORD = re.compile(r"(record(ing)?|file|ecg|exam)(id|name|path|file)?|path|filename..")
_OF_ANYTHING = re.compile(r".*(id|file|path|record).*|name|patient|subject|participant")
_OF_A_PATIENT = "patient patientid subject subjectid participant participantid person personid eid"


@dataclass(frozen=True)
class Cohort:
    """``cells`` has, for each record that is known, a value for each of ``columns``.

    ``table`` is the file that was joined by its columns ``keys``, to the records ``matched``.
    ``unmatched`` describes each of its rows that names no recording.
    """

    columns: dict[str, type] = field(default_factory=dict)
    cells: dict[str, dict[str, Any]] = field(default_factory=dict)
    table: Path | None = None
    keys: tuple[str, ...] = ()
    matched: frozenset[str] = frozenset()
    unmatched: tuple[str, ...] = ()


def _word(heading: str) -> str:
    return re.sub(r"[\s_.-]+", "", heading.casefold())


def _key_columns(table: CohortTable, names: RecordNames) -> list[int]:
    """Those that are headed as a record's name or path; failing those, the id that fits best."""

    def matches(at: int) -> int:
        cells = {row[at] for _, row in table.rows if row[at]}
        return sum(len(names.find(cell) or names.find_moved(cell)) == 1 for cell in cells)

    words = list(map(_word, table.headings))
    for pattern in (_OF_A_RECORD, _OF_ANYTHING):
        counts = {at: matches(at) for at, word in enumerate(words) if pattern.fullmatch(word)}
        if most := max(counts.values(), default=0):
            best = [
                at for at in sorted(counts, key=lambda at: -counts[at]) if 2 * counts[at] > most
            ]
            paths = [at for at in best if re.search("file|path", words[at])]
            return paths if best[0] in paths else best[:1]
    return [next((at for at, word in enumerate(words) if _OF_A_RECORD.fullmatch(word)), 0)]


def _matched(
    table: CohortTable, keys: list[int], names: RecordNames
) -> tuple[dict[str, int], list[str]]:
    """The row of each record, and words for the rows that match none."""
    row_of, unmatched = dict[str, int](), dict[int, str]()
    waiting = dict(enumerate(table.rows))
    for find in (names.find, names.find_moved):
        taken = set(row_of)
        for at, (line, cells) in list(waiting.items()):
            fitting = [find(cells[key]) for key in keys if cells[key]]
            records = {own[0].record for own in fitting if len(own) == 1} - taken
            for record in records:
                earlier_line, earlier = table.rows[row_of.setdefault(record, at)]
                if earlier != cells:
                    raise ReadError(
                        f"lines {earlier_line} and {line} differ, and both are of {record}"
                    )
            if records:
                del waiting[at]
            why = (
                "several recordings; give its path"
                if any(own[1:] for own in fitting)
                else "no recording"
            )
            unmatched.setdefault(at, f"line {line}: {cells[keys[0]][:80]!r} matches {why}")
    return row_of, [unmatched[at] for at in waiting]


def _headings(table: CohortTable, keys: list[int], taken: Sequence[str]) -> dict[int, str]:
    """The name that each column gets. One that the results have already gains ``_joined``."""
    names: dict[int, str] = {}
    for at, heading in enumerate(table.headings):
        if at in keys and heading.casefold() in taken:
            continue
        while heading.casefold() in (*taken, *map(str.casefold, names.values())):
            heading += "_joined"
        names[at] = heading
    return names


def _joined(path: Path, sources: Sequence[Source], taken: Sequence[str]) -> Cohort:
    table, names = read_cohort_table(path), RecordNames(sources, path.parent)
    keys = _key_columns(table, names)
    try:
        row_of, unmatched = _matched(table, keys, names)
    except ReadError as error:
        raise ReadError(f"{path}: {error}") from error
    if not row_of:
        raise UsageError(
            f"{path}: no row names a recording ({unmatched[0]}); it needs a column record or path, "
            f"with names such as {sources[0].record}"
        )
    texts = {
        name: [row[at] for _, row in table.rows]
        for at, name in _headings(table, keys, taken).items()
    }
    columns = {name: typed(cells) for name, cells in texts.items()}
    by_word = {_word(name): cells for name, cells in texts.items()}
    if patients := next((by_word[word] for word in _OF_A_PATIENT.split() if word in by_word), None):
        columns = {name: own for name, own in columns.items() if name.casefold() != PATIENT}
        columns = {PATIENT: (str, [cell.removesuffix(".0") or None for cell in patients])} | columns
    cells = {
        record: {name: own[at] for name, (_, own) in columns.items()}
        for record, at in row_of.items()
    }
    kinds = {name: kind for name, (kind, _) in columns.items()}
    return Cohort(
        kinds,
        cells,
        path,
        tuple(table.headings[key] for key in keys),
        frozenset(row_of),
        tuple(unmatched),
    )


def cohort_of(sources: Sequence[Source], table: Path | None, taken: Sequence[str]) -> Cohort:
    """``taken`` are the columns that the results have. A table's patients overrule a database's."""
    cohort = _joined(table, sources, taken) if table else Cohort()
    if PATIENT in cohort.columns or not (patients := known_patients(sources)):
        return cohort
    cells = {
        record: {PATIENT: own} | cohort.cells.get(record, {}) for record, own in patients.items()
    }
    return replace(cohort, columns={PATIENT: str} | cohort.columns, cells=cohort.cells | cells)
