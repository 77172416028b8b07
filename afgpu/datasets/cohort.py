"""What is known of recordings from elsewhere: a table that is joined, or their database."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

from afgpu.datasets.databases import known_patients
from afgpu.datasets.follow_up import RECORDING_DATE, Blanking, dates_of, has_dates
from afgpu.errors import ReadError, UsageError
from afgpu.io.cells import encoding_of
from afgpu.io.discover import Source
from afgpu.io.formats.cohort_table import CohortTable, read_cohort_table, typed
from afgpu.io.record_names import RecordNames

PATIENT = "patient"
_OF_A_RECORD = re.compile(r"(record(ing)?|file|ecg|exam)(id|name|path|file)?|path|filename..")
_OF_ANYTHING = re.compile(r".*(id|file|path|record).*|name|patient|subject|participant")
_OF_A_PATIENT = "patient patientid subject subjectid participant participantid person personid eid"


@dataclass(frozen=True)
class Cohort:
    """Joined data: ``cells`` has, for each known record, a value for each of ``columns``.

    ``table`` is the file that was joined by its columns ``keys``, to the records ``matched``.
    ``unmatched`` describes each of its rows that names no recording. ``recorded`` has the dates
    of records, and ``followed_from`` those of patients, from which ``blanking_days`` count.
    """

    columns: dict[str, type] = field(default_factory=dict)
    cells: dict[str, dict[str, Any]] = field(default_factory=dict)
    table: Path | None = None
    keys: tuple[str, ...] = ()
    matched: frozenset[str] = frozenset()
    unmatched: tuple[str, ...] = ()
    recorded: dict[str, datetime] = field(default_factory=dict)
    followed_from: dict[str, date] = field(default_factory=dict)
    blanking_days: int | None = None

    def column(self, name: str) -> dict[str, Any]:
        return {record: cells.get(name) for record, cells in self.cells.items()}

    def with_dates(self, blanking: Blanking | None, files_have_times: bool) -> "Cohort":
        """Read the table's dates. Without ``blanking`` they only order a patient's recordings."""
        own = next((name for name in self.columns if RECORDING_DATE.fullmatch(_word(name))), "")
        if blanking is None:
            with suppress(UsageError):
                return replace(self, recorded=dates_of(own, self.column(own))) if own else self
            return self
        if self.table is None or PATIENT not in self.columns:
            raise UsageError("--blanking needs --join, and a table with patients and their dates")
        if not (own or files_have_times):
            raise UsageError(
                "--blanking needs each recording's date: give the table a column recording_date, "
                "or score with --times to keep the files' own"
            )
        name, followed_from = self._start_column(blanking.column, own), dict[str, date]()
        for record, start in dates_of(name, self.column(name)).items():
            patient = self.cells[record].get(PATIENT)
            if patient and followed_from.setdefault(patient, start.date()) != start.date():
                raise UsageError(f"the patient of {record} has more than one date under {name}")
        recorded = dates_of(own, self.column(own)) if own else {}
        return replace(
            self, recorded=recorded, followed_from=followed_from, blanking_days=blanking.days
        )

    def _start_column(self, named: str | None, of_recordings: str) -> str:
        others = [name for name in self.columns if name not in (of_recordings, PATIENT)]
        dated = [name for name in others if has_dates(self.column(name).values())]
        chosen = [name for name in others if _word(name) == _word(named)] if named else dated
        if len(chosen) != 1:
            raise UsageError(
                f"{self.table}: name the column that blanking counts from with --blanking-from; "
                f"those with dates are {', '.join(dated) or 'none'}"
            )
        return chosen[0]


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


def _joined(
    path: Path, sources: Sequence[Source], taken: Sequence[str], encoding: str | None
) -> Cohort:
    table, names = read_cohort_table(path, encoding), RecordNames(sources, path.parent)
    is_text = path.suffix.lower() not in (".xlsx", ".parquet")
    if (
        is_text
        and not encoding
        and not re.match("(?i)utf|ascii", told := encoding_of(path.read_bytes()))
    ):
        warnings.warn(
            f"{path} was read as {told}; if its text is wrong, pass --encoding", stacklevel=2
        )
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


def cohort_of(
    sources: Sequence[Source], table: Path | None, taken: Sequence[str], encoding: str | None = None
) -> Cohort:
    """Join a table to the sources.

    Its patients overrule a database's. The results have ``taken`` those columns.
    """
    cohort = _joined(table, sources, taken, encoding) if table else Cohort()
    if PATIENT in cohort.columns or not (patients := known_patients(sources)):
        return cohort
    cells = {
        record: {PATIENT: own} | cohort.cells.get(record, {}) for record, own in patients.items()
    }
    return replace(cohort, columns={PATIENT: str} | cohort.columns, cells=cohort.cells | cells)
