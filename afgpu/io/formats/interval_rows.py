"""Lists of RR intervals that have several in a cell or a row, rewritten with one on each line."""

import re

import numpy as np

from afgpu.io.cells import find_delimiter, split_cells
from afgpu.io.formats.intervals import could_be_intervals, is_interval_heading
from afgpu.io.leads import ecg_merit

_HEADING_LINES = 40
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_LIST_OF_MS = re.compile(r"[2-9]\d\d(,\s?\d{3,4})+|\d{4}(,\s?\d{3,4})+")
_THOUSANDS = re.compile(r"[12]\s\d{3}")


def _in_a_cell(cell: str, commas_part: bool) -> list[str]:
    bare = cell.strip("[]() ")
    if re.search(r"[^\d\s.,;:|/]", bare) or _THOUSANDS.fullmatch(bare):
        return [cell]
    parted = commas_part and (_LIST_OF_MS.fullmatch(bare) or bare.count(".") > 1)
    return _NUMBER.findall(bare.replace(",", " ") if parted else bare)


def _under_a_heading(lines: list[str]) -> list[str] | None:
    delimiter = find_delimiter(lines[-200:])
    # Most lines of a single column may have one interval, and no delimiter to go by.
    heads = [split_cells(line, delimiter) for line in lines[:_HEADING_LINES]]
    at = next((at for at, cells in enumerate(heads) if any(map(is_interval_heading, cells))), None)
    if at is None or any(ecg_merit(cell) is not None for cell in heads[at]):
        return None
    heading = heads[at][: max(place for place, cell in enumerate(heads[at]) if cell) + 1]
    places = [place for place, cell in enumerate(heading) if is_interval_heading(cell)]
    rows = [split_cells(line, delimiter) for line in lines[at + 1 :]]
    later = [bool("".join(row[place : place + 1])) for row in rows for place in places[1:]]
    spills = (
        later and np.mean(later) < 0.9 and all(re.search(r"\d", heading[p]) for p in places[1:])
    )
    places = places if spills else places[:1]
    firsts = ["".join(row[places[0] : places[0] + 1]) for row in rows]
    commas_part = any("," not in cell or "." in cell for cell in firsts if cell) and not any(
        re.fullmatch(r"\d+,\d\d?", cell) for cell in firsts
    )
    written, changed = [], False
    for row in rows:
        row += [""] * (len(heading) - len(row))
        cells = [row[place] for place in places] + row[len(heading) :] * (
            places[-1] == len(heading) - 1
        )
        values = [value for cell in cells if cell for value in _in_a_cell(cell, commas_part)]
        changed |= len(values) > 1 or values not in ([], [row[places[0]]])
        kept = [cell for place, cell in enumerate(row[: len(heading)]) if place not in places]
        written += ["\t".join([*kept, value]) for value in values]
    names = [cell for place, cell in enumerate(heading) if place not in places]
    return [*lines[:at], "\t".join([*names, heading[places[0]]]), *written] if changed else None


def _bare(lines: list[str]) -> list[str] | None:
    """Without a heading, rows of uneven length whose numbers are all intervals are one list."""
    if any(re.search(r"[^\d\s.,;]", line) for line in lines):
        return None
    rows = [re.findall(r"\d+(?:\.\d+)?", line) for line in lines]
    cells = [cell for row in rows for cell in row]
    values = np.array(cells, float)
    widths = {len(row) for row in rows}
    wrapped = len(widths) > 1 or max(widths) > 2
    return cells if wrapped and could_be_intervals(values) else None


def one_interval_a_line(text: str, are_intervals: bool) -> str:
    """``are_intervals`` is whether the user has said so. Any other text is given back as it is."""
    if not (are_intervals or re.search(r"(?i)r-?r|nn|ibi|pp|interval", text[:4096])):
        return text
    head = [line for line in text[:20_000].split("\n")[:-1] if line.strip()]
    cells = (cell for line in head[:_HEADING_LINES] for cell in re.split(r"[,;\t]", line))
    headed = any(is_interval_heading(cell.strip('" ')) for cell in cells)
    if not (headed or (are_intervals and head)):
        return text
    lines = [line for line in text.split("\n") if line.strip()]
    rewritten = _under_a_heading(lines) if headed else _bare(lines)
    return "\n".join(rewritten) if rewritten else text
