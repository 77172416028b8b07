"""Tables that label whole recordings, or episodes within them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from afgpu.errors import ReadError, UsageError
from afgpu.io.cells import Rows, read_rows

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
# The headings of each column, without spaces or underscores, the likeliest first.
_COLUMNS = {
    "record": "record recordname recordid recording file filename path name",
    "label": "label class rhythm diagnosis",
    "patient": "patient patientid subject subjectid person",
    "split": "split subset set partition fold",
    "path": "path",
}
_TIME = re.compile(r"(start|onset|begin|from|end|offset|stop|to|duration)(?:time)?\W?(\w*)\W?")
_SECONDS_PER = dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0) | {"ms": 1e-3, "min": 60.0}
_LONGEST_QUOTED, _HEADING_ROWS = 40, 50
# The further columns of a corrections file. Only its rows of the kind "rhythm" label time.
REVIEW_COLUMNS = "kind", "corrected_at", "reviewer", "replaced", "results"


def _word(text: str) -> str:
    """Spreadsheets write the label 1 as 1.0."""
    return re.sub(r"[\s_-]+|(?<=\d)[.,]0+$", "", re.sub(r"^-(?=\d)", "minus", text.casefold()))


def class_name(text: str) -> str:
    """Ours, if it is a spelling of one of our labels."""
    return _LABEL_OF.get(_word(text), text.strip().casefold())


def label_text(label: str) -> str:
    texts = {"af": "AF", "not_af": "not AF", "other": "other rhythm", "noisy": "too noisy"}
    return texts.get(label, label)


@dataclass(frozen=True)
class Vocabulary:
    """What a user's labels mean: our own words, their ``classes``, and their ``label_map``."""

    label_map: Mapping[str, str] = field(default_factory=dict)
    classes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for label in self.label_map.values():
            if class_name(label) not in self.known:
                raise UsageError(f"--label-map leads to {label!r}, which is none of {self._listed}")

    @property
    def known(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.classes, *LABELS)))

    @property
    def _listed(self) -> str:
        return ", ".join(self.known)

    def label_of(self, text: str, place: str) -> str:
        """Return the label that a text means. ``place`` says where it stands, for the error."""
        mapped = {_word(key): label for key, label in self.label_map.items()}
        word = _word(mapped.get(_word(text), text))
        if label := _LABEL_OF.get(word) or {_word(name): name for name in self.classes}.get(word):
            return label
        raise ReadError(
            f"the label {text[:_LONGEST_QUOTED]!r} {place} is none of {self._listed}; "
            "say what it means with --label-map, or name it in --classes"
        )


class LabelRow(NamedTuple):
    """A label, of a ``span`` in seconds from the recording's start, or else of the whole.

    ``review`` has, of a corrections file, the cells of ``REVIEW_COLUMNS``.
    """

    line: int
    record: str
    label: str | None
    patient: str = ""
    split: str = ""
    path: str = ""
    span: tuple[float, float] | None = None
    review: tuple[str, ...] = ("",) * len(REVIEW_COLUMNS)


class _Heading(NamedTuple):
    """The place of each column; for times, also the heading's unit."""

    columns: dict[str, int]
    times: dict[str, tuple[int, str]]
    review: tuple[int, ...] = (-1,) * len(REVIEW_COLUMNS)


def _heading(cells: list[str]) -> _Heading | None:
    words = [_word(cell) for cell in cells]
    columns = {
        column: next((words.index(name) for name in names.split() if name in words), -1)
        for column, names in _COLUMNS.items()
    }
    if columns["record"] < 0 or max(columns["label"], columns["patient"], columns["split"]) < 0:
        return None
    times: dict[str, tuple[int, str]] = {}
    for at, found in enumerate(map(_TIME.fullmatch, words)):
        if found and (found[2] in _SECONDS_PER or found[2].startswith(("sample", "ind", "idx"))):
            starts = found[1] in ("start", "onset", "begin", "from")
            role = "start" if starts else "duration" if found[1] == "duration" else "end"
            times.setdefault(role, (at, found[2]))
    heading = _Heading(columns, times if "start" in times and len(times) > 1 else {})
    if "correctedat" not in words:
        return heading
    review = (words.index(name) if name in words else -1 for name in map(_word, REVIEW_COLUMNS))
    return heading._replace(review=tuple(review))


def _find_heading(rows: Rows, vocabulary: Vocabulary) -> tuple[_Heading, int]:
    """The columns, and the first row of labels. Without a heading: record, label, patient."""
    words = {*_LABEL_OF, *map(_word, (*vocabulary.label_map, *vocabulary.classes))}
    for start, (_, cells) in enumerate(rows[:_HEADING_ROWS]):
        if heading := _heading(cells):
            return heading, start + 1
        first = next(index for index, cell in enumerate(cells) if cell)
        if _word("".join(cells[first + 1 : first + 2])) in words:
            places = {"record": first, "label": first + 1, "patient": first + 2}
            return _Heading(dict.fromkeys(_COLUMNS, -1) | places, {}), start
    raise ReadError("it has no columns 'record' and 'label' (and, if known, 'patient')")


def _seconds(text: str, unit: str, line: int) -> float:
    if unit not in _SECONDS_PER:
        raise ReadError("its times count samples; give start_s and end_s in seconds")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ReadError(
            f"the time {text!r} on line {line} may be thousands or a decimal; use a point"
        )
    number = re.sub(r"(?<=\d),(?=\d{3}[.,])|(?<=\d)\.(?=\d{3},)|[\s']", "", text).replace(",", ".")
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d*)?)", number):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", number, re.IGNORECASE):
        raise ReadError(
            f"a time on line {line} is not seconds, or h:mm:ss, from the recording's start"
        )
    return float(number) * _SECONDS_PER[unit]


def _span(cells: dict[int, str], heading: _Heading, line: int) -> tuple[float, float] | None:
    """An episode with no end lasts to the end of the recording."""
    filled = ((role, at, unit) for role, (at, unit) in heading.times.items() if cells.get(at))
    times = {role: _seconds(cells[at], unit, line) for role, at, unit in filled}
    if not times:
        return None
    start = times.get("start", 0.0)
    end = times.get("end", start + times.get("duration", math.inf))
    if end <= start:
        raise ReadError(f"the episode on line {line} does not end after it starts")
    return start, end


def _labels_time(review: tuple[str, ...]) -> bool:
    return review[0].casefold() in ("", "rhythm")


def parse_labels(rows: Rows, vocabulary: Vocabulary) -> list[LabelRow]:
    heading, first = _find_heading(rows, vocabulary)
    table = []
    for line, own in rows[first:]:
        cells = dict(enumerate(own))
        record, word, patient, split, path = (cells.get(at, "") for at in heading.columns.values())
        if record and not record.startswith("#") and not _heading(own):
            review = tuple(cells.get(at, "") for at in heading.review)
            label = word or None
            if word and _labels_time(review):
                label = vocabulary.label_of(word, f"on line {line}")
            span = _span(cells, heading, line)
            if span and not label:
                raise ReadError(f"the episode on line {line} has no label")
            record, split, path = record.replace("\\", "/"), _word(split), path.replace("\\", "/")
            table.append(LabelRow(line, record, label, patient, split, path, span, review))
    return table


def has_labels(rows: Rows) -> bool:
    """Whether these are the first rows of a label table, in whatever words."""
    try:
        heading, first = _find_heading(rows, Vocabulary())
        return heading.columns["label"] >= 0 if first else bool(parse_labels(rows, Vocabulary()))
    except ReadError:
        return False


def read_label_table(
    path: Path,
    vocabulary: Vocabulary | None = None,
    every_kind: bool = False,
    encoding: str | None = None,
) -> list[LabelRow]:
    """Read labels. With ``every_kind``, keep a corrections file's beats and events too."""
    try:
        rows = parse_labels(read_rows(path, encoding), vocabulary or Vocabulary())
        return [row for row in rows if every_kind or _labels_time(row.review)]
    except (ReadError, OSError) as error:
        raise ReadError(f"{path}: {error}") from error
