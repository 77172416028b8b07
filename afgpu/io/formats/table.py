"""Finding the table of numbers in a text, with its heading and whatever stands above it."""

import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import find_delimiter, split_cells
from afgpu.io.clock import CLOCK, stamps_to_seconds
from afgpu.io.formats.columns import Column, rises
from afgpu.io.recording import check_channel_count
from afgpu.io.units import millivolts_per, seconds_per

_HEAD_LINES, _CHUNK_ROWS = 1200, 200_000
_KINDS = {
    "": re.compile(r"(?i)|[-+]?(nan|inf)|n/?a|null|none|-+|\.|\?|#[\w/]+[!?]?"),
    "number": re.compile(r"(?i)[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?"),
    "iso": re.compile(r"(?i)\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.,]* ?(Z|[-+][\d:]+)?"),
    "clock": re.compile(rf"(?i)\[?([\d./-]{{8,10}}[ _]+)?{CLOCK}( +[\d./-]{{8,10}}| ?[ap]m)?\]?"),
}
_TOTAL = re.compile(r'(?i)\n"?(grand )?(total|sum)\b.*\s*\Z')  # a spreadsheet's last row
_FRACTION = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")


@dataclass(frozen=True)
class Table:
    """``above`` holds the lines before the numbers. ``has_text``: some column is of words."""

    above: list[str]
    columns: list[Column]
    has_text: bool = False


def _kind(cell: str) -> str:
    known = (kind for kind, pattern in _KINDS.items() if len(cell) < 64 and pattern.fullmatch(cell))
    return next(known, "text")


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
    pairs = zip(map(_kind, row), kinds, strict=False)
    found = [(own, usual) for own, usual in pairs if own and usual not in ("", "text")]
    return all(own == usual for own, usual in found) and (bool(found) or not any(map(_kind, row)))


def _first_data_line(rows: dict[int, list[str]], kinds: list[str]) -> int | None:
    """The first line of the first run of five lines of data."""
    numbers, fits = list(rows), [_is_data(row, kinds) for row in rows.values()]
    return next((numbers[at] for at in range(len(fits)) if all(fits[at : at + 5])), None)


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
    values = pd.to_numeric(text, errors="coerce").to_numpy(float)
    if text[np.isnan(values)].str.contains(r"\d").sum() > max(len(values) / 100, 10):
        raise ReadError(f"many cells of column {column + 1} are not plain numbers, such as -0.52")
    return values


def _has_thousands(cells: list[str]) -> bool:
    """Whether whole numbers up to 999 stand among ones such as ``1,023``, which is no fraction."""
    small = [abs(int(cell)) for cell in cells if re.fullmatch(r"[-+]?\d{1,3}", cell)]
    large = sum(bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}([,.\s]\d{3})+", cell)) for cell in cells)
    return 0 < large < len(small) and large + len(small) == len(cells) and max(small) > 700


def _values(
    body: str, delimiter: str, kinds: list[str], grouped: list[int]
) -> dict[int, np.ndarray]:
    import pandas as pd

    used = [at for at, kind in enumerate(kinds) if kind not in ("", "text")]
    parts: dict[int, list[np.ndarray]] = {at: [] for at in used}
    chunks = pd.read_csv(
        io.BytesIO(body.replace("'", '"').encode(errors="replace")),
        sep=r"\s+" if delimiter == " " else delimiter,
        names=range(len(kinds)),
        index_col=False,
        dtype=dict.fromkeys(grouped, str),
        keep_default_na=False,
        na_values=[""],
        skipinitialspace=True,
        chunksize=_CHUNK_ROWS,
        low_memory=False,
    )
    for chunk in chunks:
        rows = chunk.dropna(how="all")
        for at in used:
            cells = rows[at].str.replace(r"[^-\d]", "", regex=True) if at in grouped else rows[at]
            if kinds[at] != "number":
                parts[at].append(stamps_to_seconds(cells, kinds[at] == "iso"))
                continue
            parts[at].append(_numbers(cells, at))
    values = {at: np.concatenate(parts[at]) for at in used}
    filled = np.flatnonzero(np.isfinite(list(values.values())).any(0))
    return {at: column[: filled.max(initial=-1) + 1] for at, column in values.items()}


def _as_lines(text: str) -> str:
    """A signal that was saved as one long row, as a column."""
    if text.count("\n") > 2 or len(text) < 1000:
        return text
    return re.sub(r"[;\t]" if re.search(r"[;\t]", text) else r"[, ]+", "\n", text)


def _spread_lines(text: str, count: int = 400) -> list[str]:
    """Whole lines from all over a long text."""
    starts = (text.find("\n", len(text) * at // count) + 1 for at in range(1, count))
    return [text[start : text.find("\n", start)] for start in starts if start]


def parse_table(text: str) -> Table:
    text = _as_lines(re.sub(r'^"?sep=.*\n', "", text).replace("−", "-"))
    if total := _TOTAL.search(text, max(len(text) - 4096, 0)):
        text = text[: total.start()]
    lines = text.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    filled = {at: line for at, line in enumerate(lines) if line.strip(' \t,;"')}
    delimiter = find_delimiter(list(filled.values())[-200:])
    if delimiter == "," and _one_column_of_fractions([line.strip() for line in filled.values()]):
        delimiter = ";"
    rows = {at: split_cells(line.lstrip("#%"), delimiter) for at, line in filled.items()}
    kinds = _usual_kinds(list(rows.values())[min(len(rows) // 2, 100) :]) if rows else []
    # A column may be empty at first, as a lead of a digitised print is outside its own seconds.
    if "" in kinds and len(lines) == _HEAD_LINES:
        further = _usual_kinds(
            [split_cells(line, delimiter) for line in _spread_lines(text)] or [[""]]
        )
        kinds = [
            own or "number" * (far == "number")
            for own, far in zip(kinds, [*further, *kinds], strict=False)
        ]
    start = _first_data_line(rows, kinds) if "number" in kinds else None
    if start is None:
        return Table(list(filled.values()), [])
    above = [line for at, line in filled.items() if at < start]
    heading = _heading([row for at, row in rows.items() if at < start], kinds)
    if sum(map(bool, kinds)) == 1 and stated_unit(above):
        lead = re.split(r"[,;\t]", above[-2].rstrip(",;\t"))[-1]
        heading = [(lead, stated_unit(above))] * len(kinds)
    cells = zip_longest(*(row for at, row in rows.items() if at >= start), fillvalue="")
    written = ([*filter(None, own)] for own in list(cells)[: len(kinds)])
    grouped = [at for at, own in enumerate(written) if _has_thousands(own)]
    body = text[sum(len(line) + 1 for line in lines[:start]) :]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = _values(body, delimiter, kinds, grouped)
    except ReadError:
        raise
    except (ValueError, OverflowError) as error:
        line = re.search(r"line (\d+)", str(error))
        where = f"line {start + int(line[1])}" if line else "a line"
        raise ReadError(
            f"{where} does not fit the table: too many cells, or an open quote"
        ) from error
    columns = [Column(*heading[at], column, kinds[at] != "number") for at, column in values.items()]
    if len(columns) == 2 and stated_unit(above) and not rises(columns[0].values):
        raise ReadError("its numbers were split at their decimal commas; use the file as exported")
    return Table(above, columns, "text" in kinds)
