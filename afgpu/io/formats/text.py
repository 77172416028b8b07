"""Recordings in text tables."""

import re
from dataclasses import replace

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import read_text, rows_of
from afgpu.io.containers import File
from afgpu.io.formats import bids
from afgpu.io.formats.columns import Column, interpret
from afgpu.io.formats.intervals import INTERVAL_NAME
from afgpu.io.formats.label_table import has_labels
from afgpu.io.formats.table import Table, parse_table, stated_unit
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import Beats, Channel, ReadOptions

_NUMBER = r"(\d{2,5}(?:[.,]\d{1,9})?)(?![\d:/-])"
_RATE_WORDS = r"sampl\w*[ _]?(?:rate|freq\w*)|abtast\w+|messrate|\bfs\b|\bsrate\b"
_NAMED_RATE = re.compile(rf"(?i)(?:{_RATE_WORDS})\W{{0,4}}(?:hz)?\W{{0,6}}{_NUMBER}(?! ?k)")
_VALUE_WITH_UNIT = re.compile(rf"\D+[,;\t]\"?{_NUMBER}\s*[^\W\d]\D*")


def _stated_rate(above: list[str]) -> float | None:
    """A rate that is named as such, or that stands where an Apple Watch export has it.

    In any language, that is the third line from the numbers, above the lead and the unit.
    """
    lines = [line[:300] for line in above]
    found = next(filter(None, map(_NAMED_RATE.search, lines)), None)
    if not found and len(lines) > 5:
        found = _VALUE_WITH_UNIT.fullmatch(lines[-3])
        found = found if stated_unit(lines) or (found and found[1][:2] == "51") else None
    return float(found[1].replace(",", ".")) if found else None


def _names_beats(cells: list[str]) -> bool:
    words = (re.split(r"[ _]*[(\[]|_m?s$", cell)[0] for cell in cells)
    return any(INTERVAL_NAME.fullmatch(word) or re.search(r"(?i)peak", word) for word in words)


def _is_about_beats(rows: list[tuple[int, list[str]]]) -> bool:
    fractions = all(re.fullmatch(r"\d+[.,]\d+", cells[0]) for _, cells in rows[-5:])
    return fractions or _names_beats([cell for _, cells in rows[:10] for cell in cells])


def _is_label_table(text: str) -> bool:
    """Beat types look like labels, but follow intervals or times, which are not names."""
    try:
        rows = rows_of(text.split("\n", 300)[:300])
    except ReadError:
        return False
    of_ptbxl = bool(rows) and "scp_codes" in rows[0][1]
    return of_ptbxl or (has_labels(rows) and not _is_about_beats(rows))


def _check_is_recording(table: Table, options: ReadOptions) -> None:
    cells = [cell for line in table.above[-2:] for cell in re.split(r"[,;\t]", line)]
    about_ecg = any(len(cell.split()) < 4 and ecg_merit(cell) is not None for cell in cells)
    if not table.columns:
        if len(table.above) < 30 and (about_ecg or _stated_rate(table.above)):
            raise ReadError("it has a header but no samples")
        raise NotARecordingError("it holds no table of numbers")
    few = len(table.columns[0].values) < 250 and not _names_beats(cells)
    if table.has_text and few and not about_ecg and not options.lead and not options.intervals:
        raise NotARecordingError("it is a table of text, not of samples")


def _named_columns(table: Table) -> list[Column]:
    """The KE.Net app for Polar straps writes no heading over its millivolts and beat flags."""
    if table.above and table.above[0].startswith("application=KE.Net ECG"):
        return [replace(table.columns[0], name="ECG", unit="mV")]
    return table.columns


def from_text(path: File, text: str, options: ReadOptions) -> list[Channel] | Beats:
    if not text.strip():
        raise ReadError("it is empty")
    if _is_label_table(text):
        raise NotARecordingError("it is a label table")
    table = parse_table(text)
    _check_is_recording(table, options)
    return interpret(path, _named_columns(table), _stated_rate(table.above), options)


def read(path: File, options: ReadOptions) -> list[Channel] | Beats:
    text = read_text(path)
    if getattr(path, "cut_short", False):
        text = text.rpartition("\n")[0]
    if sidecar := bids.sidecar_of(path):
        return interpret(path, *bids.described(parse_table(text).columns, sidecar), options)
    return from_text(path, text, options)
