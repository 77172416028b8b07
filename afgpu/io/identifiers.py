"""The columns that tell a table's recordings apart, and the names that those recordings get."""

import re
from collections.abc import Iterable, Sequence

from afgpu.io.leads import ecg_merit, is_lead_name
from afgpu.io.recording import FEWEST_SAMPLES

_WHOSE = "subject|subj|patient|pat|participant|person|user|exam|record|recording|case|study|file"
_WHOSE += "|animal|volunteer|proband"
_WHICH = "session|visit"
_SURE = rf"(?:{_WHOSE})[ _.-]?(?:id|no|nr|num|number|name|code)?|(?:ecg|ekg)[ _-]?id|eid|pid"
_ANY = rf"{_SURE}|(?:{_WHICH})[ _-]?(?:id|no|nr|number)?|id|name|lead|channel"
ID_HEADING = rf"(?im)(?:^|[,;\t |\xbf\xfe\xff])\"?(?:{_ANY})\"? *(?=[,;\t |\n])"
# The heading stands above rows of numbers, and perhaps above one of units.
ID_HEADING += r".*+\n[\s,;]*+(?:.*+\n[\s,;]*+)?(?:[^\d\n]*+\d.*+\n[\s,;]*+){5}"
_FEWEST_BEATS = 10
_OF_A_PERSON = re.compile(r"(?i)(?!file|record|exam).*name")


def is_identifier(heading: str, cells: Sequence[str]) -> bool:
    """Whether a column, of which ``cells`` are some, may say which recording a row is of."""
    if heading.lower() in ("lead", "channel"):
        return is_lead_column(heading, cells)
    fractions = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in cells)
    return bool(re.fullmatch(_ANY, heading, re.IGNORECASE)) and not fractions


def is_lead_column(heading: str, cells: Sequence[str]) -> bool:
    return heading.lower() in ("lead", "channel") and any(map(is_lead_name, cells))


def is_sure_identifier(heading: str) -> bool:
    return bool(re.fullmatch(_SURE, heading, re.IGNORECASE))


def fewest_rows(
    identifiers: Sequence[str], others: Sequence[str], intervals: bool
) -> tuple[int, bool]:
    """The rows that a key must have on average, and whether it may only count rows or packets.

    A ``subject`` beside an ECG tells people apart, however short their recordings are. A bare
    ``id`` does so only if it has rows enough for a recording.
    """
    sure = any(map(is_sure_identifier, identifiers))
    if sure and (intervals or any(ecg_merit(heading) is not None for heading in others)):
        return _FEWEST_BEATS, False
    return _FEWEST_BEATS if intervals else FEWEST_SAMPLES, not sure


def without_people(heading: str, values: Sequence[str]) -> list[str]:
    """The values as they are; or numbered from 1, if they may be people's names."""

    def is_a_name(value: str) -> bool:
        wordy = len(value) > 2 and not re.search(r"\d|^[0-9a-f-]{8,}$", value)
        return wordy and not is_lead_name(value) and value.lower() not in ("time", "ecg", "ekg")

    if not (_OF_A_PERSON.match(heading) or any(map(is_a_name, values))):
        return [value.removesuffix(".0") for value in values]
    numbers = {value: str(number) for number, value in enumerate(dict.fromkeys(values), 1)}
    return [value if is_lead_name(value) else numbers[value] for value in values]


def part_names(names: Iterable[str]) -> list[str]:
    """Names that are unique, and that stay below their file's when they are put in a path."""
    taken: dict[str, int] = {}
    for name in names:
        steps = (re.sub(r"^\.*$|[\\\0-\x1f]", "_", step.strip()) for step in name.split("/"))
        own = plain = "/".join(steps)
        while own in taken:
            taken[plain] += 1
            own = f"{plain}~{taken[plain]}"
        taken[own] = 1
    return list(taken)


def names_of_rows(headings: Sequence[str], keys: Sequence[Sequence[str]]) -> list[str]:
    """A name for each key, which has a cell for each heading. Cells that never differ are left."""
    columns = [[key[at] for key in keys] for at in range(len(headings))]
    telling = [at for at, own in enumerate(columns) if len(set(own)) > 1] or [0]
    shown = [without_people(headings[at], columns[at]) for at in telling]
    return part_names("/".join(cells) for cells in zip(*shown, strict=True))
