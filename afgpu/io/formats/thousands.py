"""Numbers that are written with thousands separators, such as ``2,499,655`` or ``1.023,5``."""

import re
from collections.abc import Sequence

GROUPED = r"[-+]?[1-9]\d{0,2}([,. ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?"
_GROUPED, _SMALL = re.compile(GROUPED), re.compile(r"[-+]?\d{1,3}")
_RARER = re.compile(r"(?<=\d)['’\u00a0\u202f\u2009](?=\d{3}(?!\d))")


def without_rare_separators(text: str) -> str:
    """Remove apostrophes and narrow spaces between digits, which can mean nothing else."""
    rare = ("'" in text and "'" not in text[:1]) or not text.isascii()
    return _RARER.sub("", text) if rare else text


def separator_of(cells: Sequence[str]) -> str:
    """The thousands separator of a column's filled cells; empty if it has none.

    ``1,023`` may be a fraction. It is not if all the other cells are whole numbers below 1,000.
    """
    found = [match for cell in cells if (match := _GROUPED.fullmatch(cell))]
    if sure := [one for one in found if one[1] == " " or len(re.findall(r"[,. ]", one[0])) > 1]:
        return sure[0][1]
    small = [abs(int(cell)) for cell in cells if _SMALL.fullmatch(cell)]
    among_whole = found and small and len(found) + len(small) == len(cells) and max(small) > 300
    return found[0][1] if among_whole else ""


def is_one_column(lines: Sequence[str]) -> bool:
    """Whether unquoted lines such as ``2,499,655`` are one number each and not several."""
    numbers = [line for line in lines if re.fullmatch(r"[-+\d,. ]+", line)]
    each_one = all(re.fullmatch(rf"{GROUPED}|-?\d{{1,3}}([.,]\d+)?", line) for line in numbers)
    if not (each_one and 5 * len(numbers) > 4 * len(lines) and (own := separator_of(numbers))):
        return False
    above = lines[: lines.index(numbers[0])]
    name = re.sub(r" ?[(\[].*", "", above[-1]) if above else ""
    has_one_heading = bool(name) and "," not in name and own not in name
    return has_one_heading or any(re.search(r"[, ]0\d\d", line) for line in numbers)
