"""HL7 annotated ECG: rhythm series, each with sets of leads that share a time sequence.

It is read here because ecgdatakit takes only the first set of the first series, and rounds the
rate. Series that follow on from each other are one recording, and any others are exams.
"""

import re
from datetime import datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import decode
from afgpu.io.containers import File
from afgpu.io.formats import markup
from afgpu.io.formats.carts import NO_RHYTHM_STRIP
from afgpu.io.formats.libraries import guarded
from afgpu.io.pieces import Piece, on_one_timeline
from afgpu.io.recording import Channel, Contents, ReadOptions
from afgpu.io.starts import written_start
from afgpu.io.units import millivolts_per, seconds_per

_NEAR_S = 1.0


class _Series(NamedTuple):
    """Its pieces' times are in seconds after ``start``."""

    start: datetime | None
    sets: list[list[Piece]]


def _attribute(element: Element, path: str, name: str = "value") -> str:
    found = element.find("/".join(f"{{*}}{step}" for step in path.split("/")))
    return "" if found is None else found.get(name, "")


def _seconds(sequence: Element, tag: str) -> float:
    unit = _attribute(sequence, f"value/{tag}", "unit") or "s"
    return float(_attribute(sequence, f"value/{tag}") or 0) * (seconds_per(unit) or np.nan)


def _lead(sequence: Element, code: str, fs: float) -> Channel:
    name = re.sub(r"^AV(?=[RLF]$)", "aV", code.removeprefix("MDC_ECG_LEAD_"))
    unit = _attribute(sequence, "value/scale", "unit")
    origin = float(_attribute(sequence, "value/origin") or 0)
    origin_unit = _attribute(sequence, "value/origin", "unit")
    origin *= (millivolts_per(origin_unit) or 1) / (millivolts_per(unit) or 1) if origin_unit else 1
    digits = markup.numbers(sequence.findtext("{*}value/{*}digits") or "")
    return Channel.of(
        origin + digits * float(_attribute(sequence, "value/scale") or 1), fs, name, unit
    )


def _between(earlier: datetime, later: datetime) -> float:
    zoned = earlier.tzinfo and later.tzinfo
    return (
        later.replace(tzinfo=later.tzinfo if zoned else earlier.tzinfo) - earlier
    ).total_seconds()


def _series(element: Element) -> _Series:
    start, sets = written_start(_attribute(element, "effectiveTime/low")), list[list[Piece]]()
    for own in element.iterfind("{*}component/{*}sequenceSet"):
        sequences = [
            (_attribute(one, "code", "code"), one) for one in own.iterfind("*/{*}sequence")
        ]
        code, clock = next((pair for pair in sequences if pair[0].startswith("TIME_")), ("", own))
        if not (interval_s := _seconds(clock, "increment")) > 0:
            raise ReadError("its samples are not at a stated interval, which is not supported")
        if code == "TIME_RELATIVE":
            after_s = _seconds(clock, "head")
        else:
            head = written_start(_attribute(clock, "value/head"))
            start = head if head and not sets else start or head
            after_s = _between(start, head) if start and head else 0.0
        fs = round(1 / interval_s, 6)
        sets.append(
            [Piece(after_s, _lead(one, name, fs)) for name, one in sequences if one is not clock]
        )
    return _Series(start, [own for own in sets if own])


def _joined(earlier: _Series, later: _Series) -> _Series | None:
    """The two as one, if the later goes on from the earlier, or has other leads of its time."""
    if not (earlier.start and later.start):
        return None
    shift_s = _between(earlier.start, later.start)
    pieces = [piece for own in earlier.sets for piece in own]
    end_s = max(start_s + one.duration_s for start_s, one in pieces)
    names = {one.name for _, one in pieces} & {one.name for own in later.sets for _, one in own}
    if not (end_s - _NEAR_S if names else -_NEAR_S) <= shift_s <= end_s + _NEAR_S:
        return None
    shift_s = max(shift_s, end_s) if names else shift_s
    moved = [[Piece(start_s + shift_s, one) for start_s, one in own] for own in later.sets]
    return earlier._replace(sets=earlier.sets + moved)


def _recordings(file: File) -> list[_Series]:
    root, found = markup.parse(file), list[_Series]()
    with guarded("an HL7 aECG file"):
        for element in root.iterfind("{*}component/{*}series"):
            is_median = _attribute(element, "code", "code") == "REPRESENTATIVE_BEAT"
            if not is_median and (own := _series(element)).sets:
                joined = _joined(found[-1], own) if found else None
                found[len(found) - bool(joined) :] = [joined or own]
    if not found:
        raise ReadError(NO_RHYTHM_STRIP)
    start = written_start(
        _attribute(root, "effectiveTime/low") or _attribute(root, "effectiveTime/center")
    )
    return [found[0]._replace(start=found[0].start or start), *found[1:]]


def parts(file: File, options: ReadOptions) -> list[str]:
    """Number a file's series from 1. A file with one, as nearly all have, is not parsed."""
    markup.check_size(file)
    if len(re.findall(r"</(?:\w+:)?series\b", decode(file.read_bytes()))) < 2:
        return []
    count = len(_recordings(file))
    return [str(number + 1) for number in range(count)] if count > 1 else []


def read(file: File, options: ReadOptions) -> Contents:
    by_name = {str(number): own for number, own in enumerate(_recordings(file), 1)}
    if not (series := by_name.get(options.part or "1")):
        raise ReadError(f"it holds no exam {options.part}")
    with guarded("an HL7 aECG file"):
        channels, unread = on_one_timeline(series.sets)
    return Contents(channels, series.start, unread)
