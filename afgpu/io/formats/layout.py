"""How a table in a text is written: its delimiter, its heading and its columns' kinds."""

import re
from collections import Counter
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from afgpu.io.cells import find_delimiter, split_cells
from afgpu.io.clock import CLOCK
from afgpu.io.formats import thousands
from afgpu.io.formats.roles import is_time_name, rises
from afgpu.io.identifiers import CHANNEL_HEADING, is_identifier
from afgpu.io.recording import check_channel_count
from afgpu.io.units import millivolts_per, seconds_per

HEAD_LINES = 1200
_KINDS = {
    "": re.compile(r"(?i)|[-+]?(nan|inf)|n/?a|null|none|-+|\.|\?|#[\w/]+[!?]?"),
    "number": re.compile(r"(?i)[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?"),
    "grouped": re.compile(thousands.GROUPED),
    "iso": re.compile(r"(?i)\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.,]* ?(Z|[-+][\d:]+)?"),
    "clock": re.compile(rf"(?i)\[?([\d./-]{{8,10}}[ _]+)?{CLOCK}( +[\d./-]{{8,10}}| ?[ap]m)?\]?"),
}
_FRACTION = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")


class Layout(NamedTuple):
    """A table's numbers begin at the line ``start``, counted from 0, below the lines ``above``.

    ``heading`` has each column's name and unit, and ``separators`` the thousands separator of
    each column that has one. ``unread`` describes columns in a notation that is not read.
    """

    above: list[str]
    start: int
    delimiter: str
    kinds: list[str]
    heading: list[tuple[str, str]]
    separators: dict[int, str]
    unread: tuple[str, ...]


def kind_of(cell: str) -> str:
    known = (kind for kind, pattern in _KINDS.items() if len(cell) < 64 and pattern.fullmatch(cell))
    return next(known, "text").replace("grouped", "number")


def _usual_kind(cells: list[str]) -> str:
    """What most filled cells of a column are. A few stray cells leave it empty."""
    known = Counter(filter(None, map(kind_of, cells)))
    if known.total() > max(len(cells) // 200, 1) or known.total() == len(cells):
        return known.most_common(1)[0][0]
    return "number" if all(cells) else ""  # a recording may well begin with a long run of NaN


def _usual_kinds(rows: list[list[str]]) -> list[str]:
    check_channel_count(max(map(len, rows)))
    return [_usual_kind(list(cells)) for cells in zip_longest(*rows, fillvalue="")]


def _is_data(row: list[str], kinds: list[str]) -> bool:
    """A row may lack its numbers, as the first beat lacks an interval, but not its columns."""
    pairs = [(own, usual) for own, usual in zip(map(kind_of, row), kinds, strict=False) if own]
    found = [(own, usual) for own, usual in pairs if usual not in ("", "text")]
    blank = not pairs or (len(row) >= len(kinds) and all(usual == "text" for _, usual in pairs))
    return all(own == usual for own, usual in found) and (bool(found) or blank)


def _is_spoilt_data(row: list[str], kinds: list[str]) -> bool:
    """Whether a row has digits wherever numbers belong, and is thus no heading."""
    cells = [cell for cell, kind in zip(row, kinds, strict=False) if kind == "number"]
    numeric = all(re.search(r"\d", cell) for cell in cells) and "number" in map(kind_of, cells)
    return (
        len(row) == len(kinds)
        and numeric
        and any(kind_of(cell) == "text" for cell in cells)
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


def spread_lines(text: str, count: int = 400) -> list[str]:
    """Whole lines from all over a long text."""
    starts = (text.find("\n", len(text) * at // count) + 1 for at in range(1, count))
    return [text[start : text.find("\n", start)] for start in starts if start]


def _delimiter(lines: list[str]) -> str:
    delimiter, bare = find_delimiter(lines[-200:]), [line.strip() for line in lines]
    fractions = delimiter == "," and _one_column_of_fractions(bare)
    return ";" if fractions or (delimiter in ", " and thousands.is_one_column(bare)) else delimiter


def _kinds(rows: list[list[str]], text: str, delimiter: str) -> list[str]:
    kinds = _usual_kinds(rows[min(len(rows) // 2, 100) :]) if rows else []
    # A column may be empty at first, as a lead of a digitised print is outside its own seconds.
    if "" not in kinds or text.count("\n", 0, 2**22) < HEAD_LINES:
        return kinds
    further = _usual_kinds([split_cells(line, delimiter) for line in spread_lines(text)] or [[""]])
    pairs = zip(kinds, [*further, *kinds], strict=False)
    return [own or ("number" if far == "number" else "") for own, far in pairs]


def _is_other_notation(cells: list[str]) -> bool:
    """Whether a column of text is a signal, such as ``0.52 mV`` or ``0x1F3``."""
    numbers = [
        cell
        for cell in cells
        if re.fullmatch(r"(?i)[-+(]?(0x[\da-f]+|\d[\d.,]*)\W? ?([mµun]?v)?", cell)
    ]
    return len(numbers) > 0.9 * len(cells) and len(set(numbers)) > 20 and sorted(numbers) != numbers


def _names_channels(heading: str, cells: list[str]) -> bool:
    """Whether a column of words is headed as a channel, or its words take turns row by row."""
    count = len(set(cells))
    turns = 1 < count < len(cells) / 20 and cells[count:] == cells[:-count]
    return (turns and not is_identifier(heading, cells)) or bool(CHANNEL_HEADING.fullmatch(heading))


def layout_of(text: str) -> Layout:
    """Work out a tidied text's layout, which has no columns if there is no table of numbers."""
    lines = text.split("\n", HEAD_LINES)[:HEAD_LINES]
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
        elif kind == "text" and _names_channels(heading[at][0], own):
            kinds[at] = "word"
        elif not kind and own and is_time_name(heading[at][0]):  # only its first rows have a time
            kinds[at] = kind_of(own[0])
        elif kind == "text" and _is_other_notation(own):
            unread.append(f"column {at + 1}, whose cells are not plain numbers, such as -0.52")
    return Layout(above, start, delimiter, kinds, heading, separators, tuple(unread))
