"""A table of any columns about recordings, in a text, Excel or Parquet file."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from afgpu.errors import ReadError
from afgpu.io.cells import Rows, read_rows

_TITLE_ROWS, _MISSING = 50, ("", "NA", "N/A", "#N/A", "NAN", "NULL")
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")
_REAL = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d\d?)?")


class CohortTable(NamedTuple):
    """A table in which each of ``rows`` has a cell for each of ``headings``."""

    headings: list[str]
    rows: Rows


def read_cohort_table(path: Path, encoding: str | None) -> CohortTable:
    """Read a table, whose heading is the first row that is about as full as the fullest."""
    try:
        rows = read_rows(path, encoding)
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
    decimal = any(re.fullmatch(r"-?(0,\d+|\d+,(\d\d?|\d{4,}))", cell) for cell in cells)
    plain = [cell.replace(",", ".") for cell in cells] if decimal else cells  # 1,234 may be either
    filled = [cell for cell in plain if cell.upper() not in _MISSING]
    for kind, pattern in ((int, _WHOLE), (float, _REAL)):
        if filled and all(map(pattern.fullmatch, filled)):
            return kind, [None if cell.upper() in _MISSING else kind(cell) for cell in plain]
    return str, [cell or None for cell in cells]
