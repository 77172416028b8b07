"""Reading the table of numbers in a text."""

import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import split_cells
from afgpu.io.clock import stamps_to_seconds
from afgpu.io.formats import thousands
from afgpu.io.formats.layout import (
    HEAD_LINES,
    Layout,
    kind_of,
    layout_of,
    spread_lines,
    stated_unit,
)
from afgpu.io.formats.roles import Column, places_rows, rises
from afgpu.io.identifiers import is_sure_identifier
from afgpu.io.recording import Start
from afgpu.io.starts import numbers_in, start_at, written_start

_CHUNK_ROWS = 200_000
_TOTAL = re.compile(r'(?i)\n"?(grand )?(total|sum)\b.*\s*\Z')  # a spreadsheet's last row


@dataclass(frozen=True)
class Table:
    """A table of numbers, the lines ``above`` it, and whether some column is of words.

    ``unread`` describes the columns of numbers that are in a notation which is not read.
    ``mixes_people``: a column such as ``subject`` changes along the table.
    """

    above: list[str]
    columns: list[Column]
    has_text: bool = False
    unread: tuple[str, ...] = ()
    mixes_people: bool = False


def _numbers(cells: Any, column: int) -> np.ndarray:
    """A pandas series as floats. A stray word is a missing sample; many are another notation."""
    import pandas as pd

    if cells.dtype.kind in "fiu":
        return cells.to_numpy(float)
    text = cells.fillna("").astype(str).str.strip().str.replace(",", ".")
    text = text.str.replace(r"^([-+]?\d\d?) (\d{3})\b", r"\1\2", regex=True)  # of thousands
    values = pd.to_numeric(text, errors="coerce").to_numpy(float)
    if text[np.isnan(values)].str.contains(r"\d").sum() > max(len(values) / 100, 10):
        raise ReadError(f"many cells of column {column + 1} are not plain numbers, such as -0.52")
    return values


def _values(body: str, layout: Layout, words: dict[int, dict[str, int]]) -> dict[int, np.ndarray]:
    """Return each column's numbers. Those of a column of words are added to ``words``."""
    import pandas as pd

    kinds = layout.kinds
    used = [at for at, kind in enumerate(kinds) if kind not in ("", "text")]
    parts: dict[int, list[np.ndarray]] = {at: [] for at in used}
    chunks = pd.read_csv(
        io.BytesIO(body.replace("'", '"').encode(errors="replace")),
        sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
        names=range(len(kinds)),
        index_col=False,
        dtype=dict.fromkeys(layout.separators, str),
        keep_default_na=False,
        na_values=[""],
        skipinitialspace=True,
        skip_blank_lines=False,
        chunksize=_CHUNK_ROWS,
        low_memory=False,
    )
    for rows in chunks:
        for at in used:
            own = layout.separators.get(at)
            cells = rows[at].str.replace(own, "") if own else rows[at]
            if kinds[at] == "word":
                known, cells = words.setdefault(at, {}), cells.astype("string").str.strip()
                for word in cells.dropna().unique():
                    known.setdefault(word, len(known))
                parts[at].append(cells.map(known).to_numpy(float, na_value=np.nan))
            elif kinds[at] == "number":
                parts[at].append(_numbers(cells, at))
            else:
                parts[at].append(stamps_to_seconds(cells, kinds[at] == "iso"))
    return {at: np.concatenate(parts[at]) for at in used}


def _without_layout_rows(columns: list[Column]) -> list[Column]:
    """An empty row is a missing sample, unless each row has its time or is followed by as many."""
    filled = np.flatnonzero(np.isfinite([column.values for column in columns]).any(0))
    if len(filled) == len(columns[0].values):
        return columns
    rows, steps = filled, np.diff(filled)
    if len(steps) and not any(
        places_rows(replace(one, values=one.values[filled])) for one in columns
    ):
        spacing = int(steps.min())
        rows = filled if (steps % spacing).any() else np.arange(filled[0], filled[-1] + 1, spacing)
    return [replace(column, values=column.values[rows]) for column in columns]


def _first_stamp(cell: str, kind: str) -> Start:
    """A clock time counts only with its hours, and if it is not a time elapsed from zero."""
    if kind == "iso":
        return written_start(cell)
    clock = re.search(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)( ?[ap]m)?", cell.lower())
    if kind != "clock" or not clock or (int(clock[1]), int(clock[2])) == (0, 0):
        return None
    hours = int(clock[1]) % 12 + 12 * ("p" in clock[4]) if clock[4] else int(clock[1])
    day = re.search(r"\d{4}[./-]\d\d[./-]\d\d", cell)  # in any other order it is ambiguous
    return start_at(
        numbers_in(day[0] if day else ""), (hours, int(clock[2]), float(clock[3].replace(",", ".")))
    )


def _with_later_thousands(layout: Layout, body: str, values: dict[int, np.ndarray]) -> Layout:
    """A column that begins with small whole numbers may reach 1,000 only further down."""
    separators = dict(layout.separators)
    for at, own in values.items():
        head, parts = own[: HEAD_LINES // 2], own % 1
        if at not in separators and np.all(head == head.round()) and np.nansum(parts):
            rows = (split_cells(line, layout.delimiter) for line in body.split("\n"))
            separators[at] = thousands.separator_of(
                [row[at] for row in rows if row[at : at + 1] not in ([], [""])]
            )
    return layout._replace(separators={at: own for at, own in separators.items() if own})


def table_of(layout: Layout, body: str) -> Table:
    """Parse the lines below a layout's heading: all of them, or those of one recording."""
    words: dict[int, dict[str, int]] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = _values(body, layout, words)
            if (later := _with_later_thousands(layout, body, values)) != layout:
                values = _values(body, later, words)
    except ReadError:
        raise
    except (ValueError, OverflowError) as error:
        line = re.search(r"line (\d+)", str(error))
        where = f"line {layout.start + int(line[1])}" if line else "a line"
        raise ReadError(
            f"{where} does not fit the table: too many cells, or an open quote"
        ) from error
    first = split_cells(body[:4096].lstrip("\n").partition("\n")[0], layout.delimiter)
    first += [""] * len(layout.kinds)
    columns = [
        Column(
            *layout.heading[at],
            own,
            layout.kinds[at] in ("iso", "clock"),
            start=_first_stamp(first[at], layout.kinds[at]),
            words=tuple(map(str, words.get(at, ()))),
        )
        for at, own in values.items()
    ]
    if len(columns) == 2 and stated_unit(layout.above) and not rises(columns[0].values):
        raise ReadError("its numbers were split at their decimal commas; use the file as exported")
    return Table(layout.above, _without_layout_rows(columns), "text" in layout.kinds, layout.unread)


def _as_lines(text: str) -> str:
    """A signal that was saved as one long row, as a column."""
    if text.count("\n") > 2 or len(text) < 1000:
        return text
    return re.sub(r"[;\t]" if re.search(r"[;\t]", text) else r"[, ]+", "\n", text)


def _unquoted(text: str) -> str:
    """A spreadsheet that took each line for one cell saves it in quotes."""
    lines = [line for line in text[:20_000].split("\n")[:-1] if line.strip()]
    inside = [re.fullmatch(r'"((?:[^"]|"")*+)"[,;]*', line) for line in lines[len(lines) // 2 :]]
    if not (inside and all(inside)):
        return text
    heading = any(
        re.fullmatch(r'"[^\W\d][^" ]*[,;\t].*"[,;]*', line) for line in lines[:40]
    ) or re.fullmatch(r'"[^\W\d].*[,;\t].*"', lines[0])
    if not heading and all(kind_of(one[1]) == "number" for one in inside if one):
        return text
    return re.sub(r'(?m)^"(.*)"[,;]*$', r"\1", text).replace('""', '"')


def tidied(text: str) -> str:
    """Remove what a spreadsheet adds around a table, and make its signs plain."""
    text = _unquoted(re.sub(r'^"?sep=.*\n', "", text).replace("−", "-"))
    if total := _TOTAL.search(text, max(len(text) - 4096, 0)):
        text = text[: total.start()]
    return thousands.without_rare_separators(text)


def _mixes_people(body: str, layout: Layout) -> bool:
    if not (
        places := [at for at, (name, _) in enumerate(layout.heading) if is_sure_identifier(name)]
    ):
        return False
    rows = [split_cells(line, layout.delimiter) for line in set(spread_lines(body))]
    columns = (Counter(row[at] for row in rows if row[at:] and row[at]) for at in places)
    return any(sum(count > 1 for count in own.values()) > 1 for own in columns)


def parse_table(text: str) -> Table:
    layout = layout_of(text := _as_lines(tidied(text)))
    if not layout.kinds:
        return Table(layout.above, [])
    body = text.split("\n", layout.start)[-1]
    return replace(table_of(layout, body), mixes_people=_mixes_people(body, layout))
