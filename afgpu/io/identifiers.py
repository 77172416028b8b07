"""The columns that tell a table's recordings apart, and its channels."""

import re
from collections.abc import Iterable, Sequence

from afgpu.io.leads import ecg_merit, is_lead_name
from afgpu.io.recording import FEWEST_SAMPLES

_WHOSE = "subject|subj|patient|pat|participant|person|user|exam|record|recording|case|study|file"
_WHOSE += "|animal|volunteer|proband"
_WHICH = "session|visit"
_SURE = rf"(?:{_WHOSE})[ _.-]?(?:id|no|nr|num|number|name|code)?|(?:ecg|ekg)[ _-]?id|eid|pid"
_ANY = rf"{_SURE}|(?:{_WHICH})[ _-]?(?:id|no|nr|number)?|id|name"
ID_HEADING = rf"(?im)(?:^|[,;\t |\xbf\xfe\xff])\"?(?:{_ANY})\"? *(?=[,;\t |\n])"
# The heading stands above rows of numbers, and perhaps above one of units.
ID_HEADING += r".*+\n[\s,;]*+(?:.*+\n[\s,;]*+)?(?:[^\d\n]*+\d.*+\n[\s,;]*+){5}"
_FEWEST_BEATS = 10
CHANNEL_HEADING = re.compile(r"(?i)(lead|channel|chan|ch|sensor)[ _-]?(name|id|no|number)?")


def is_identifier(heading: str, cells: Sequence[str]) -> bool:
    """Whether a column, of which ``cells`` are some, may say which recording a row is of."""
    fractions = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in cells)
    return bool(re.fullmatch(_ANY, heading, re.IGNORECASE)) and not fractions


def is_lead_column(heading: str, cells: Sequence[str]) -> bool:
    return bool(CHANNEL_HEADING.fullmatch(heading)) and any(map(is_lead_name, cells))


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


def names_of_rows(keys: Sequence[Sequence[str]]) -> list[str]:
    """A name for each key, which has a cell for each column. Cells that never differ are left."""
    columns = [[cell.removesuffix(".0") for cell in own] for own in zip(*keys, strict=True)]
    telling = [own for own in columns if len(set(own)) > 1] or columns[:1]
    return part_names(
        "/".join(c.replace("/", "-") for c in key) for key in zip(*telling, strict=True)
    )
