"""Text tables in which time runs along the rows: a row for each lead, or for each exam.

The cells before a row's numbers name it, as in ``II,54,59`` or ``S101,II,54,59``.
"""

import io
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, remembered
from afgpu.io.formats import array_files, long_table, text
from afgpu.io.formats.array_store import ArrayStore, Entry, Index
from afgpu.io.formats.axes import smoothness
from afgpu.io.formats.lines import Lines
from afgpu.io.formats.roles import is_time_name
from afgpu.io.identifiers import is_identifier, is_lead_column, names_of_rows
from afgpu.io.recording import FEWEST_SAMPLES, MAX_CHANNELS, Contents, ReadOptions

_HEAD_LINES, _MOST_LABELS = 300, 8
_NUMBER = re.compile(r"(?i)[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_WORD = re.compile(r"(?i)(?!nan$|inf$|n/?a$|null$).*[^\W\de]")
_TOTAL = re.compile(rb'(?i)"?(grand )?(total|sum)\b')


class _Row(NamedTuple):
    start: int
    end: int
    length: int


def _cells(line: str, delimiter: str, most: int = -1) -> list[str]:
    cells = line.replace('"', "").split(delimiter.strip(" ") or None, most)
    return [cell.strip() for cell in cells] if most > 0 else cells


def _numbers(cells: list[str]) -> np.ndarray:
    """A stray word is a missing sample; many cells with digits are another notation."""
    with suppress(ValueError):
        return np.array(cells, float)
    plain = [cell.replace(",", ".").replace("−", "-").strip() for cell in cells]
    values = np.array([cell if _NUMBER.fullmatch(cell) else "nan" for cell in plain], float)
    odd = sum(bool(re.match(r"\W?\d", plain[at])) for at in np.flatnonzero(np.isnan(values)))
    if odd > max(len(cells) / 100, 10):
        raise ReadError("many cells of a row are not plain numbers, such as -0.52")
    return values


def _is_heading(cells: list[str]) -> bool:
    """Words, or the numbers of the columns."""
    values = _numbers(cells[_MOST_LABELS:-_MOST_LABELS])
    wordy = sum(bool(_WORD.match(cell)) for cell in cells) > len(cells) / 2
    return wordy or bool((np.diff(values) == 1).all())


def _labels(heading: list[str], row: list[str]) -> tuple[int, list[int]]:
    """How many cells come before a row's numbers, and which of those name it.

    Others, such as a diagnosis, only describe it. A table's own index has an empty heading.
    """
    headings = heading[:_MOST_LABELS] or [""] * _MOST_LABELS
    cells = ((at, own, row[at : at + 1]) for at, own in enumerate(headings))
    naming = [
        at for at, name, own in cells if is_identifier(name, own) or is_lead_column(name, own)
    ]
    words = [at for at in range(_MOST_LABELS) if _WORD.match(row[at].strip())]
    count = max(naming + words, default=0 if heading[:1] == [""] else -1) + 1
    return count, naming or list(range(min(count, 2)))


def _each_row(lines: Lines, start: int, gap: bytes) -> Iterator[tuple[_Row, bytes]]:
    """Each line of numbers, but not remarks, rules and totals."""
    for place, block in lines.blocks(start):
        for line in io.BytesIO(block):
            filled = line.rstrip(b" \t\r\n" + gap)
            count = len(filled.split()) if gap == b" " else filled.count(gap) + 1
            if count > 2 * _MOST_LABELS and re.search(rb"\d", filled) and not _TOTAL.match(filled):
                yield _Row(place, place + len(filled), count), filled
            place += len(line)


class _Rows(ArrayStore):
    """``head`` ends with a row of numbers, and its line ``first`` is the first that is wide."""

    def __init__(self, lines: Lines, head: list[bytes], first: int, delimiter: str) -> None:
        self._lines, self._delimiter = lines, delimiter
        self._last: tuple[str, np.ndarray] = "", np.empty(0)
        self.above = [lines.decode(line) for line in head[:first]]
        top, last = (_cells(lines.decode(line), delimiter) for line in (head[first], head[-1]))
        heading = [cell.strip() for cell in top] if _is_heading(top) else []
        self._labels, naming = _labels(heading, last)
        start, keys, rows = sum(map(len, head[: first + bool(heading)])), list[list[str]](), []
        for row, line in _each_row(lines, start, delimiter.encode()):
            cells = (
                _cells(
                    lines.decode(line[: line.find(delimiter.encode(), 1000)]),
                    delimiter,
                    _MOST_LABELS,
                )
                + [""] * _MOST_LABELS
            )
            keys.append([cells[at] for at in naming] or [str(len(keys))])
            rows.append(row._replace(length=row.length - self._labels))
        names = names_of_rows(keys)
        self._rows = dict(zip(names, rows, strict=True))

    def opened(self, _: File) -> AbstractContextManager[ArrayStore]:
        return nullcontext(self)

    def entries(self) -> dict[str, Entry]:
        return {key: Entry((row.length,), True, 8 * row.length) for key, row in self._rows.items()}

    def take(self, key: str, index: Index = ()) -> np.ndarray:
        if (last := self._last)[0] != key:
            line = self._lines.text(iter([self._rows[key][:2]]))
            self._last = last = key, _numbers(_cells(line, self._delimiter)[self._labels :])
        return last[1][index]

    def attributes(self, path: str) -> dict[str, np.ndarray]:
        fs = None if path else text.stated_rate(self.above)
        return {"fs": np.array([fs])} if fs else {}

    def name_of(self, key: str) -> str:
        name = super().name_of(key)
        return f"row {name}" if name.isdecimal() else name


def _is_wide(line: bytes, delimiter: str) -> bool:
    filled = (cell for cell in _cells(line.decode("latin-1"), delimiter) if cell.strip(" \n-="))
    return not _TOTAL.match(line) and sum(1 for _ in filled) >= FEWEST_SAMPLES


def _runs_along_rows(lines: list[bytes], delimiter: str) -> bool:
    """Unless it has hundreds of channels, with time running down them."""
    if (
        len(lines) < FEWEST_SAMPLES
        or len(_cells(lines[1].decode("latin-1"), delimiter)) > MAX_CHANNELS
    ):
        return True
    rows = (_numbers(_cells(line.decode("latin-1"), delimiter)) for line in lines[1:FEWEST_SAMPLES])
    block = np.stack([row[_MOST_LABELS:FEWEST_SAMPLES] for row in rows])
    return smoothness(block) > smoothness(block.T)


@remembered
def _rows(file: File, encoding: str | None) -> _Rows | None:
    """None for any other table, and for a single row, which is read as a column is."""
    lines = Lines(file, encoding)
    head = lines.head(_HEAD_LINES)
    longest = max(head, key=len, default=b"")
    delimiter = next(
        (own for own in "\t;|, " if longest.count(own.encode()) >= FEWEST_SAMPLES - 1), ""
    )
    wide = [at for at, line in enumerate(head) if delimiter and _is_wide(line, delimiter)]
    names = (
        _cells(head[0].decode("latin-1"), delimiter, _MOST_LABELS)[:_MOST_LABELS] if wide else []
    )
    if (
        is_time_name(next(iter(names), ""))
        and not any(is_identifier(name, []) for name in names)
        and not any(map(_NUMBER.fullmatch, names))
    ):
        return None  # a row for each packet
    if not wide or not _runs_along_rows([head[at] for at in wide], delimiter):
        return None
    last = _cells(head[wide[-1]].decode("latin-1"), delimiter)
    if np.isnan(_numbers([cell for cell in last if cell.strip()])).mean() > 0.9:
        return None
    bare = len(head) == 1 == len(list(islice(lines.blocks(), 2))) and not _WORD.match(last[0])
    return None if bare else _Rows(lines, head[: wide[-1] + 1], wide[0], delimiter)


def parts(file: File, options: ReadOptions) -> list[str]:
    if not (rows := _rows(file, options.encoding)):
        return long_table.parts(file, options)
    return array_files.parts(file, rows.opened, options)


def read(file: File, options: ReadOptions) -> Contents:
    if not (rows := _rows(file, options.encoding)):
        return long_table.read(file, options)
    return replace(
        array_files.read(file, rows.opened, options), start=text.stated_start(rows.above)
    )
