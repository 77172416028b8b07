"""Tables with several samples or intervals in a cell or a row, rewritten with one on each line."""

import re
from itertools import zip_longest

import numpy as np

from afgpu.io.cells import find_delimiter, split_cells
from afgpu.io.formats.intervals import is_interval_heading, mostly_intervals
from afgpu.io.leads import ecg_merit

_HEADING_LINES = 40
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_LIST_OF_MS = re.compile(r"[2-9]\d\d(,\s?\d{3,4})+|\d{4}(,\s?\d{3,4})+")
_PARTED = re.compile(r'\d"?[ \t,;:|/]')
_SAMPLE = r"[-+]?\d[\d.e-]*+"
_LIST = rf"{_SAMPLE}(?:[,; ]++{_SAMPLE})"
_SAMPLES = re.compile(rf'\[ ?{_LIST}+ ?\]|"{_LIST}{{4,}}"|[,;\t]{_SAMPLE}(?: {_SAMPLE}){{4,}}')
CELL = r'(?:^|{0}) *("[^"]*"|\[[^\]]*\]|[^{0}]*)'  # the csv module refuses long cells
_THOUSANDS = re.compile(r"[12]\s\d{3}")


def _in_a_cell(cell: str, commas_part: bool) -> list[str]:
    bare = cell.strip("[]() ")
    if re.search(r"[^\d\s.,;:|/]", bare) or _THOUSANDS.fullmatch(bare):
        return [cell]
    parted = commas_part and (_LIST_OF_MS.fullmatch(bare) or bare.count(".") > 1)
    return _NUMBER.findall(bare.replace(",", " ") if parted else bare)


def _are_several(rows: list[list[str]]) -> bool:
    """Whether the numbers that share a row are intervals, and not the halves of one number."""
    try:
        numbers = [[float(cell.replace(",", ".")) for cell in row] for row in rows if row[1:]]
    except ValueError:
        return False
    shared = np.array([number for row in numbers for number in row])
    return mostly_intervals(shared) if len(shared) else True


def _places(heading: list[str], rows: list[list[str]]) -> list[int]:
    """The first column of intervals, and any numbered ones into which it now and then spills."""
    first, *later = (at for at, cell in enumerate(heading) if is_interval_heading(cell))
    filled = [bool(row[at]) for row in rows for at in later]
    numbered = all(re.search(r"\d", heading[at]) for at in later)
    return [first, *later] if filled and numbered and np.mean(filled) < 0.9 else [first]


def _commas_part(cells: list[str]) -> bool:
    """Whether commas in a column part its numbers, and are not decimal commas."""
    some_without = any("," not in cell or "." in cell for cell in cells if cell)
    return some_without and not any(re.fullmatch(r"\d+,\d\d?", cell) for cell in cells)


def _is_heading(cells: list[str]) -> bool:
    return any(map(is_interval_heading, cells)) and not any(map(_NUMBER.fullmatch, cells))


def _under_a_heading(lines: list[str]) -> list[str] | None:
    delimiter = find_delimiter(lines[-200:])
    heads = [split_cells(line, delimiter) for line in lines[:_HEADING_LINES]]
    top = next((at for at, cells in enumerate(heads) if _is_heading(cells)), None)
    if top is None or any(ecg_merit(cell) is not None for cell in heads[top]):
        return None
    width = max(at for at, cell in enumerate(heads[top]) if cell) + 1
    rows = [split_cells(line, delimiter) + [""] * width for line in lines[top + 1 :]]
    places = _places(heading := heads[top][:width], rows)
    commas_part = _commas_part([row[places[0]] for row in rows])

    def intervals(row: list[str]) -> list[str]:
        cells = [row[at] for at in places] + (row[width:] if places[-1] == width - 1 else [])
        return [value for cell in cells if cell for value in _in_a_cell(cell, commas_part)]

    def line(row: list[str], last: str) -> str:
        return "\t".join([*(row[at] for at in range(width) if at not in places), last])

    values = list(map(intervals, rows))
    pairs = list(zip(rows, values, strict=True))
    if all(own in ([], [row[places[0]]]) for row, own in pairs) or not _are_several(values):
        return None
    body = (line(row, value) for row, own in pairs for value in own)
    return [*lines[:top], line(heading, heading[places[0]]), *body]


def _bare(lines: list[str]) -> list[str] | None:
    """Without a heading, rows of uneven length whose numbers are all intervals are one list."""
    if any(re.search(r"[^\d\s.,;]", line) for line in lines):
        return None
    rows = [re.findall(r"\d+(?:\.\d+)?", line) for line in lines]
    widths = set(map(len, rows))
    wrapped = (len(widths) > 1 or max(widths) > 2) and _are_several(rows)
    return [cell for row in rows for cell in row] if wrapped else None


def one_sample_a_line(text: str) -> str:
    """A packet's other cells stay beside its first sample. Other text is given back as it is."""
    head = [line for line in text[:200_000].split("\n") if line.strip()][:_HEADING_LINES]
    if 2 * sum(bool(_SAMPLES.search(line)) for line in head) < len(head):
        return text
    delimiter = find_delimiter([re.sub(r'"[^"]*"|\[.*?\]', "q", line) for line in head]).replace(
        " ", ";"
    )
    cell, lines = re.compile(CELL.format(delimiter)), list[str]()
    for line in (line for line in text.split("\n") if line.strip(" ,;\t")):
        cells = (own.strip('"') if own[:2] == '"[' else own for own in cell.findall(line))
        parts = (re.findall(_SAMPLE, own) if _SAMPLES.search(f";{own}") else [own] for own in cells)
        lines += map("\t".join, zip_longest(*parts, fillvalue=""))
    return "\n".join(lines)


def one_interval_a_line(text: str, are_intervals: bool) -> str:
    """Rewrite packets of intervals, which the user may say that they are. Leave other text be."""
    if not (are_intervals or re.search(r"(?i)r-?r|nn|ibi|pp|interval", text[:4096])):
        return text
    head = [line for line in text[:20_000].split("\n")[:-1] if line.strip()]
    cells = (cell for line in head[:_HEADING_LINES] for cell in re.split(r"[,;\t]", line))
    headed = any(is_interval_heading(cell.strip('" ')) for cell in cells)
    if not (headed or (are_intervals and head)) or not _PARTED.search(text):
        return text
    lines = [line for line in text.split("\n") if line.strip()]
    rewritten = _under_a_heading(lines) if headed else _bare(lines)
    return "\n".join(rewritten) if rewritten else text
