"""Recordings in text tables."""

import re
from dataclasses import replace

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import Rows, is_mostly_numbers, read_text, rows_of
from afgpu.io.containers import File
from afgpu.io.formats import bids
from afgpu.io.formats.columns import interpret
from afgpu.io.formats.intervals import is_interval_heading
from afgpu.io.formats.label_table import has_labels
from afgpu.io.formats.layout import stated_unit
from afgpu.io.formats.packets import one_interval_a_line, one_sample_a_line
from afgpu.io.formats.roles import Column
from afgpu.io.formats.table import Table, parse_table, tidied
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import Contents, ReadOptions, Start
from afgpu.io.starts import written_start

_NUMBER = r"(\d{2,5}(?:[.,]\d{1,9})?)(?![\d:/-])"
_RATE_WORDS = r"sampl\w*[ _]?(?:rate|freq\w*)|abtast\w+|messrate|\bfs\b|\bsrate\b"
_NAMED_RATE = re.compile(rf"(?i)(?:{_RATE_WORDS})\W{{0,4}}(?:hz)?\W{{0,6}}{_NUMBER}(?! ?k)")
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?( ?[-+]\d\d:?\d\d|Z)?")
_OF_A_BIRTH_OR_EXPORT = re.compile(
    r"(?i)birth|born|\bdob\b|gebur|naiss|nacim|nasci|рожд|生|export|print|\bend"
)
_VALUE_WITH_UNIT = re.compile(rf"\D+[,;\t]\"?{_NUMBER}\s*[^\W\d]\D*")


def stated_rate(above: list[str]) -> float | None:
    """A rate that is named as such, or that stands where an Apple Watch export has it.

    In any language, that is the third line from the numbers, above the lead and the unit.
    """
    lines = [line[:300] for line in above]
    found = next(filter(None, map(_NAMED_RATE.search, lines)), None)
    if not found and len(lines) > 5:
        found = _VALUE_WITH_UNIT.fullmatch(lines[-3])
        found = found if stated_unit(lines) or (found and found[1][:2] == "51") else None
    return float(found[1].replace(",", ".")) if found else None


def stated_start(above: list[str]) -> Start:
    """The first line with a date and a time of day, which a birth date does not have."""
    lines = (line[:300] for line in above[:40] if not _OF_A_BIRTH_OR_EXPORT.search(line[:300]))
    found = next(filter(None, map(_MOMENT.search, lines)), None)
    start = written_start(found[0]) if found else None
    return start if start and (start.hour or start.minute or start.second) else None


def _names_beats(cells: list[str]) -> bool:
    return any(is_interval_heading(cell) or re.search(r"(?i)peak", cell) for cell in cells)


def _is_about_beats(rows: Rows) -> bool:
    fractions = all(re.fullmatch(r"\d+[.,]\d+", cells[0]) for _, cells in rows[-5:])
    return fractions or _names_beats([cell for _, cells in rows[:10] for cell in cells])


def _is_label_table(text: str) -> bool:
    """Beat types look like labels, but follow intervals or times, which are not names."""
    try:
        rows = rows_of("\n".join(text.split("\n", 300)[:300]))
    except ReadError:
        return False
    of_ptbxl = bool(rows) and "scp_codes" in rows[0][1]
    return of_ptbxl or (has_labels(rows) and not _is_about_beats(rows))


def _check_is_recording(table: Table, options: ReadOptions) -> None:
    cells = [cell for line in table.above[-2:] for cell in re.split(r"[,;\t]", line)]
    about_ecg = any(len(cell.split()) < 4 and ecg_merit(cell) is not None for cell in cells)
    if not table.columns:
        names_ecg = any(
            re.search(r"(?i)(?<![a-z])(ecg|ekg)(?![a-z])", line[:300]) for line in table.above[:30]
        )
        if len(table.above) < 30 and (about_ecg or stated_rate(table.above)):
            raise ReadError("it has a header but no samples")
        if is_mostly_numbers("\n".join(table.above), 0.05 if about_ecg or names_ecg else 0.35):
            raise ReadError("it seems to hold a recording, but no table of plain numbers was found")
        raise NotARecordingError("it holds no table of numbers")
    few = len(table.columns[0].values) < 250 and not _names_beats(cells)
    if table.has_text and few and not about_ecg and not options.lead and not options.intervals:
        raise NotARecordingError("it is a table of text, not of samples")


def _named_columns(table: Table) -> list[Column]:
    """The KE.Net app for Polar straps writes no heading over its millivolts and beat flags."""
    if table.above and table.above[0].startswith("application=KE.Net ECG"):
        return [replace(table.columns[0], name="ECG", unit="mV")]
    return table.columns


def from_table(path: File, table: Table, options: ReadOptions) -> Contents:
    contents = interpret(path, _named_columns(table), stated_rate(table.above), options)
    return replace(contents, start=contents.start or stated_start(table.above)).besides(
        table.unread
    )


def from_text(path: File, text: str, options: ReadOptions) -> Contents:
    if not text.strip():
        raise ReadError("it is empty")
    if _is_label_table(text):
        raise NotARecordingError("it is a label table")
    are_intervals = (options.intervals and not options.fs) or path.suffix.lower() == ".rr"
    table = parse_table(one_sample_a_line(one_interval_a_line(tidied(text), are_intervals)))
    _check_is_recording(table, options)
    if table.mixes_people:
        raise ReadError(
            "a column tells several people apart, but their rows could not be parted; "
            "save it as a plain table with its heading first"
        )
    return from_table(path, table, options)


def read(path: File, options: ReadOptions) -> Contents:
    if options.part:
        raise ReadError(f"it holds no exam {options.part}")
    text = read_text(path, options.encoding)
    if getattr(path, "cut_short", False):
        text = text.rpartition("\n")[0]
    if sidecar := bids.sidecar_of(path):
        return interpret(path, *bids.described(parse_table(text).columns, sidecar), options)
    return from_text(path, text, options)
