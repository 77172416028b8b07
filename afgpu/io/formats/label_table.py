"""Tables of record, label and patient."""

import re
from pathlib import Path

from afgpu.errors import ReadError
from afgpu.io.cells import read_rows

_SPELLINGS = {
    "normal": "n nsr sr sinus normalsinusrhythm sinusrhythm healthy",
    "af": "a afib atrialfibrillation",
    "other": "o otherrhythm",
    "noisy": "~ noise",
    "bradycardia": "sb brady sinusbradycardia",
    "tachycardia": "st tachy sinustachycardia",
    "flutter": "afl atrialflutter",
    "not_af": "notaf nonaf noaf",
}
LABELS = tuple(_SPELLINGS)
_LABEL_OF = {word: label for label, words in _SPELLINGS.items() for word in (label, *words.split())}
_COLUMNS = {
    "record": "record recordname recordid recording file filename path name",
    "label": "label class rhythm diagnosis",
    "patient": "patient patientid subject subjectid person",
}


def _word(text: str) -> str:
    return re.sub(r"[\s_-]+", "", text.casefold())


def _heading(cells: list[str]) -> dict[str, int] | None:
    words = [_word(cell) for cell in cells]
    found = {
        column: next((words.index(name) for name in names.split() if name in words), -1)
        for column, names in _COLUMNS.items()
    }
    return found if found["record"] >= 0 and max(found["label"], found["patient"]) >= 0 else None


def read_label_table(path: Path) -> dict[str, tuple[str | None, str]]:
    """``record -> (label, patient)``. Without a heading, the columns come in that order."""
    try:
        return parse_labels(read_rows(path))
    except (ReadError, OSError) as error:
        raise ReadError(f"{path}: {error}") from error


def parse_labels(rows: list[tuple[int, list[str]]]) -> dict[str, tuple[str | None, str]]:
    for start, (_, cells) in enumerate(rows[:50]):
        if columns := _heading(cells):
            rows = rows[start + 1 :]
            break
        first = next(index for index, cell in enumerate(cells) if cell)
        if _word("".join(cells[first + 1 : first + 2])) in _LABEL_OF:
            rows, columns = rows[start:], {name: first + i for i, name in enumerate(_COLUMNS)}
            break
    else:
        raise ReadError("it has no columns 'record' and 'label' (and, if known, 'patient')")
    table: dict[str, tuple[str | None, str]] = {}
    for number, cells in rows:
        record, word, patient = (dict(enumerate(cells)).get(at, "") for at in columns.values())
        if not record or record.startswith("#") or _heading(cells):
            continue
        if word and _word(word) not in _LABEL_OF:
            raise ReadError(f"the label on line {number} is none of {', '.join(LABELS)}")
        entry = _LABEL_OF.get(_word(word)), patient
        if table.setdefault(record.replace("\\", "/"), entry) != entry:
            raise ReadError(f"line {number} contradicts an earlier line for the same record")
    return table
