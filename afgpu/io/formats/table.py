"""Finding the table of numbers in a text, with its heading and whatever stands above it."""

import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import find_delimiter, split_cells
from afgpu.io.clock import CLOCK, stamps_to_seconds
from afgpu.io.formats import thousands
from afgpu.io.formats.columns import Column, rises
from afgpu.io.recording import Start, check_channel_count
from afgpu.io.starts import numbers_in, start_at, written_start
from afgpu.io.units import millivolts_per, seconds_per

_HEAD_LINES, _CHUNK_ROWS = 1200, 200_000
_KINDS = {
    "": re.compile(r"(?i)|[-+]?(nan|inf)|n/?a|null|none|-+|\.|\?|#[\w/]+[!?]?"),
    "number": re.compile(r"(?i)[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?"),
    "grouped": re.compile(thousands.GROUPED),
    "iso": re.compile(r"(?i)\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.,]* ?(Z|[-+][\d:]+)?"),
    "clock": re.compile(rf"(?i)\[?([\d./-]{{8,10}}[ _]+)?{CLOCK}( +[\d./-]{{8,10}}| ?[ap]m)?\]?"),
}
_TOTAL = re.compile(r'(?i)\n"?(grand )?(total|sum)\b.*\s*\Z')  # a spreadsheet's last row
_FRACTION = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")


@dataclass(frozen=True)
class Table:
    """``above`` holds the lines before the numbers. ``has_text``: some column is of words.

    ``unread`` describes the columns of numbers that are in a notation which is not read.
    """

    above: list[str]
    columns: list[Column]
    has_text: bool = False
    unread: tuple[str, ...] = ()


def _kind(cell: str) -> str:
    known = (kind for kind, pattern in _KINDS.items() if len(cell) < 64 and pattern.fullmatch(cell))
    return next(known, "text").replace("grouped", "number")


def _usual_kind(cells: list[str]) -> str:
    """What most filled cells of a column are. A few stray cells leave it empty."""
    known = Counter(filter(None, map(_kind, cells)))
    if known.total() > max(len(cells) // 200, 1) or known.total() == len(cells):
        return known.most_common(1)[0][0]
    return "number" if all(cells) else ""  # a recording may well begin with a long run of NaN


def _usual_kinds(rows: list[list[str]]) -> list[str]:
    check_channel_count(max(map(len, rows)))
    return [_usual_kind(list(cells)) for cells in zip_longest(*rows, fillvalue="")]


def _is_data(row: list[str], kinds: list[str]) -> bool:
    """A row may lack its numbers, as the first beat lacks an interval, but not its columns."""
    pairs = [(own, usual) for own, usual in zip(map(_kind, row), kinds, strict=False) if own]
    found = [(own, usual) for own, usual in pairs if usual not in ("", "text")]
    blank = not pairs or (len(row) >= len(kinds) and all(usual == "text" for _, usual in pairs))
    return all(own == usual for own, usual in found) and (bool(found) or blank)


def _is_spoilt_data(row: list[str], kinds: list[str]) -> bool:
    """Whether a row has digits wherever numbers belong, and is thus no heading."""
    cells = [cell for cell, kind in zip(row, kinds, strict=False) if kind == "number"]
    numeric = all(re.search(r"\d", cell) for cell in cells) and "number" in map(_kind, cells)
    return (
        len(row) == len(kinds)
        and numeric
        and any(_kind(cell) == "text" for cell in cells)
        and not re.search(r"(?i)hz|rate|fs", " ".join(row))
    )


def _first_data_line(rows: dict[int, list[str]], kinds: list[str]) -> int | None:
    """The first line of the first run of five lines of data."""
    numbers, fits = list(rows), [_is_data(row, kinds) for row in rows.values()]
    if (first := next((at for at in range(len(fits)) if all(fits[at : at + 5])), None)) is None:
        return None
    while first > 1 and len(kinds) > 1 and _is_spoilt_data(rows[numbers[first - 1]], kinds):
        first -= 1
    return numbers[first]


def _one_column_of_fractions(lines: list[str]) -> bool:
    """Whether lines such as ``0,519`` are one number each and not two."""
    body = [line for line in lines if _FRACTION.fullmatch(line)]
    if not body or 5 * len(body) < 4 * len(lines[12:]):
        return False
    if rises(np.array([float(line.partition(",")[0]) for line in body])):
        return False
    above = lines[: lines.index(body[0])]
    if above and ("," not in above[-1] or stated_unit(above)):
        return True
    odd = any("," not in line or re.search(r"^-0,|,0\d", line) for line in body[:-1])
    return odd or all(line[:2] in ("0,", "1,") for line in body)


def stated_unit(above: list[str]) -> str:
    """The unit in a last line such as ``Unit,µV``, as an Apple Watch export has."""
    cells = re.findall(r"[^,;\t\"\s][^,;\t\"]*", above[-1]) if len(above) > 2 else []
    is_pair = len(cells) == 2 and not (seconds_per(cells[0].strip("'()")) or ":" in cells[0])
    return cells[1].strip() if is_pair and millivolts_per(cells[1]) else ""


def _heading(rows: list[list[str]], kinds: list[str]) -> list[tuple[str, str]]:
    """Each column's name and unit, from the last one or two rows above the numbers."""
    used = [at for at, kind in enumerate(kinds) if kind]
    fitting = []
    for row in reversed(rows[-2:]):
        if len(row) <= used[-1] or not row[used[-1]] or len(row[used[0]].split()) > 4:
            break
        fitting.append([cell.strip("# ") for cell in row] + [""] * len(kinds))
    names, units = fitting[0] if fitting else [""] * len(kinds), [""] * len(kinds)
    bare = [cell.strip("()[]") for cell in names]
    if len(fitting) == 2 and any(millivolts_per(cell) or seconds_per(cell) for cell in bare):
        names, units = fitting[1], bare
    return list(zip(names, units, strict=False))[: len(kinds)]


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


def _values(body: str, layout: "Layout") -> dict[int, np.ndarray]:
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
        chunksize=_CHUNK_ROWS,
        low_memory=False,
    )
    for chunk in chunks:
        rows = chunk.dropna(how="all")
        for at in used:
            own = layout.separators.get(at)
            cells = rows[at].str.replace(own, "") if own else rows[at]
            if kinds[at] != "number":
                parts[at].append(stamps_to_seconds(cells, kinds[at] == "iso"))
                continue
            parts[at].append(_numbers(cells, at))
    values = {at: np.concatenate(parts[at]) for at in used}
    filled = np.flatnonzero(np.isfinite(list(values.values())).any(0))
    return {at: column[: filled.max(initial=-1) + 1] for at, column in values.items()}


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


@dataclass(frozen=True)
class Layout:
    """How a table is written. Its numbers begin at the line ``start``, counted from 0.

    ``heading`` has each column's name and unit, and ``separators`` the thousands separator of
    each column that has one.
    """

    above: list[str]
    start: int
    delimiter: str
    kinds: list[str]
    heading: list[tuple[str, str]]
    separators: dict[int, str]
    unread: tuple[str, ...]

    def _with_later_thousands(self, body: str, values: dict[int, np.ndarray]) -> "Layout":
        """A column that begins with small whole numbers may reach 1,000 only further down."""
        separators = dict(self.separators)
        for at, own in values.items():
            head, parts = own[: _HEAD_LINES // 2], own % 1
            if at not in separators and np.all(head == head.round()) and np.nansum(parts):
                rows = (split_cells(line, self.delimiter) for line in body.split("\n"))
                separators[at] = thousands.separator_of(
                    [row[at] for row in rows if row[at : at + 1] not in ([], [""])]
                )
        return replace(self, separators={at: own for at, own in separators.items() if own})

    def table(self, body: str) -> Table:
        """Of the lines from ``start`` on, or of any others that are written as those are."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                values = _values(body, self)
                if (later := self._with_later_thousands(body, values)) != self:
                    values = _values(body, later)
        except ReadError:
            raise
        except (ValueError, OverflowError) as error:
            line = re.search(r"line (\d+)", str(error))
            where = f"line {self.start + int(line[1])}" if line else "a line"
            raise ReadError(
                f"{where} does not fit the table: too many cells, or an open quote"
            ) from error
        first = split_cells(body[:4096].lstrip("\n").partition("\n")[0], self.delimiter)
        first += [""] * len(self.kinds)
        columns = [
            Column(
                *self.heading[at],
                own,
                self.kinds[at] != "number",
                start=_first_stamp(first[at], self.kinds[at]),
            )
            for at, own in values.items()
        ]
        if len(columns) == 2 and stated_unit(self.above) and not rises(columns[0].values):
            raise ReadError(
                "its numbers were split at their decimal commas; use the file as exported"
            )
        return Table(self.above, columns, "text" in self.kinds, self.unread)


def _as_lines(text: str) -> str:
    """A signal that was saved as one long row, as a column."""
    if text.count("\n") > 2 or len(text) < 1000:
        return text
    return re.sub(r"[;\t]" if re.search(r"[;\t]", text) else r"[, ]+", "\n", text)


def _spread_lines(text: str, count: int = 400) -> list[str]:
    """Whole lines from all over a long text."""
    starts = (text.find("\n", len(text) * at // count) + 1 for at in range(1, count))
    return [text[start : text.find("\n", start)] for start in starts if start]


def _unquoted(text: str) -> str:
    """A spreadsheet that took each line for one cell saves it in quotes."""
    lines = [line for line in text[:20_000].split("\n")[:-1] if line.strip()]
    inside = [re.fullmatch(r'"((?:[^"]|"")*+)"[,;]*', line) for line in lines[len(lines) // 2 :]]
    if not (inside and all(inside)):
        return text
    heading = any(
        re.fullmatch(r'"[^\W\d][^" ]*[,;\t].*"[,;]*', line) for line in lines[:40]
    ) or re.fullmatch(r'"[^\W\d].*[,;\t].*"', lines[0])
    if not heading and all(_kind(one[1]) == "number" for one in inside if one):
        return text
    return re.sub(r'(?m)^"(.*)"[,;]*$', r"\1", text).replace('""', '"')


def tidied(text: str) -> str:
    """Without what a spreadsheet adds around a table, and with plain signs."""
    text = _unquoted(re.sub(r'^"?sep=.*\n', "", text).replace("−", "-"))
    if total := _TOTAL.search(text, max(len(text) - 4096, 0)):
        text = text[: total.start()]
    return thousands.without_rare_separators(text)


def _delimiter(lines: list[str]) -> str:
    delimiter, bare = find_delimiter(lines[-200:]), [line.strip() for line in lines]
    fractions = delimiter == "," and _one_column_of_fractions(bare)
    return ";" if fractions or (delimiter in ", " and thousands.is_one_column(bare)) else delimiter


def _kinds(rows: list[list[str]], text: str, delimiter: str) -> list[str]:
    kinds = _usual_kinds(rows[min(len(rows) // 2, 100) :]) if rows else []
    # A column may be empty at first, as a lead of a digitised print is outside its own seconds.
    if "" not in kinds or text.count("\n", 0, 2**22) < _HEAD_LINES:
        return kinds
    further = _usual_kinds([split_cells(line, delimiter) for line in _spread_lines(text)] or [[""]])
    pairs = zip(kinds, [*further, *kinds], strict=False)
    return [own or "number" * (far == "number") for own, far in pairs]


def _is_other_notation(cells: list[str]) -> bool:
    """Whether a column of text is a signal, such as ``0.52 mV`` or ``0x1F3``."""
    numbers = [
        cell
        for cell in cells
        if re.fullmatch(r"(?i)[-+(]?(0x[\da-f]+|\d[\d.,]*)\W? ?([mµun]?v)?", cell)
    ]
    return len(numbers) > 0.9 * len(cells) and len(set(numbers)) > 20 and sorted(numbers) != numbers


def layout_of(text: str) -> Layout:
    """Of a tidied text. If it holds no table of numbers, the layout has no columns."""
    lines = text.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    filled = {at: line for at, line in enumerate(lines) if line.strip(' \t,;"')}
    delimiter = _delimiter(list(filled.values()))
    rows = {at: split_cells(line.lstrip("#%"), delimiter) for at, line in filled.items()}
    kinds = _kinds(list(rows.values()), text, delimiter)
    start = _first_data_line(rows, kinds) if "number" in kinds else None
    if start is None:
        return Layout(list(filled.values()), 0, delimiter, [], [], {}, ())
    above = [line for at, line in filled.items() if at < start]
    heading = _heading([row for at, row in rows.items() if at < start], kinds)
    if sum(map(bool, kinds)) == 1 and stated_unit(above):
        lead = re.split(r"[,;\t]", above[-2].rstrip(",;\t"))[-1]
        heading = [(lead, stated_unit(above))] * len(kinds)
    cells = zip_longest(*(row for at, row in rows.items() if at >= start), fillvalue="")
    separators, unread = {}, []
    for at, (kind, own) in enumerate(
        zip(kinds, ([*filter(None, one)] for one in cells), strict=False)
    ):
        if kind == "number" and (separator := thousands.separator_of(own)):
            separators[at] = separator
        elif kind == "text" and _is_other_notation(own):
            unread.append(f"column {at + 1}, whose cells are not plain numbers, such as -0.52")
    return Layout(above, start, delimiter, kinds, heading, separators, tuple(unread))


def parse_table(text: str) -> Table:
    layout = layout_of(text := _as_lines(tidied(text)))
    if not layout.kinds:
        return Table(layout.above, [])
    return layout.table(text.split("\n", layout.start)[-1])
