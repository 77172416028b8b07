"""A table of any columns about recordings, in a text, Excel or Parquet file."""

import csv
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

from afgpu.errors import ReadError
from afgpu.io.cells import find_delimiter, read_text, sheet_texts, split_cells
from afgpu.io.formats.libraries import guarded
from afgpu.io.output import unguarded

_TITLE_ROWS, _MISSING = 50, ("", "NA", "N/A", "#N/A", "NAN", "NULL")
_WHOLE, _REAL = (
    re.compile(r"0|-?[1-9]\d{0,17}"),
    re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d\d?)?"),
)


class CohortTable(NamedTuple):
    """``rows`` have their line's number, and a cell for each of ``headings``."""

    headings: list[str]
    rows: list[tuple[int, list[str]]]


def _text_rows(text: str) -> list[tuple[int, list[str]]]:
    """A quoted cell may run over several lines, as notes do."""
    text = re.sub(r'^"?sep=.*', "", text)
    lines = text.split("\n")
    delimiter = find_delimiter(re.sub(r'"[^"]*"', "q", text[:200_000]).split("\n")[-200:])
    if delimiter == " ":
        return [(number, split_cells(line, " ")) for number, line in enumerate(lines, 1)]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [unguarded(cell.strip()) for cell in row]) for row in reader]
    except csv.Error:
        raise ReadError(f"line {reader.line_num} has an open quote, or is too long") from None


def _parquet_rows(path: Path) -> list[tuple[int, list[str]]]:
    from pyarrow import parquet, types

    with guarded("a Parquet file"):
        fields = parquet.read_schema(path)
        table = parquet.read_table(
            path, columns=[one.name for one in fields if not types.is_nested(one.type)]
        )
        cells = zip(*(column.to_pylist() for column in table.columns), strict=True)
        rows = (["" if cell is None else str(cell) for cell in row] for row in cells)
        return [(0, table.column_names), *enumerate(rows, 1)]


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    if not path.is_file():
        raise ReadError("no such file")
    if path.suffix.lower() == ".parquet":
        return _parquet_rows(path)
    if path.suffix.lower() != ".xlsx":
        return _text_rows(read_text(path))
    lines = next(iter(sheet_texts(path)), "").split("\n")
    return [(number, line.split("\t")) for number, line in enumerate(lines, 1)]


def read_cohort_table(path: Path) -> CohortTable:
    """The heading is the first row that is about as full as the fullest, below any titles."""
    try:
        rows = [(number, cells) for number, cells in _rows(path) if any(cells)]
        filled = [sum(map(bool, cells)) for _, cells in rows[:_TITLE_ROWS]]
        most = max(filled, default=0)
        at = next(
            (at for at, count in enumerate(filled) if count >= max(most - 1, min(most, 2))), 0
        )
        if len(rows) < at + 2:
            raise ReadError("it has no rows below a heading")
    except (ReadError, OSError) as error:
        raise ReadError(f"{path}: {error}") from error
    body = [(number, cells) for number, cells in rows[at + 1 :] if cells != rows[at][1]]
    width = max(place + 1 for _, cells in rows[at:] for place, cell in enumerate(cells) if cell)
    headings = [
        cell or f"column_{place + 1}"
        for place, cell in enumerate((rows[at][1] + [""] * width)[:width])
    ]
    return CohortTable(
        headings, [(number, (cells + [""] * width)[:width]) for number, cells in body]
    )


def typed(cells: list[str]) -> tuple[type, list[Any]]:
    """A column's type and values. It is of numbers only if no cell loses anything by that."""
    filled = [cell for cell in cells if cell.upper() not in _MISSING]
    for kind, pattern in ((int, _WHOLE), (float, _REAL)):
        if filled and all(map(pattern.fullmatch, filled)):
            return kind, [None if cell.upper() in _MISSING else kind(cell) for cell in cells]
    return str, [cell or None for cell in cells]
