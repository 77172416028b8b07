"""WFDB header files.

Parsed here and not by wfdb-python, which follows a header to any address or folder that
it names, and fills in what a damaged one lacks. No message quotes a header's text.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

from afgpu.errors import ReadError
from afgpu.io.cells import decode
from afgpu.io.containers import File
from afgpu.io.recording import MAX_CHANNELS, Start
from afgpu.io.starts import numbers_in, start_at

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMAT = re.compile(r"(\d{1,3})(?:x(\d{1,6}))?(?::(\d{1,9}))?(?:\+(\d{1,12}))?")
_GAIN = re.compile(rf"({_NUMBER})(?:\(([-+]?\d{{1,12}})\))?(?:/(\S*))?")
_RATE = re.compile(rf"({_NUMBER})(?:/{_NUMBER}(?:\({_NUMBER}\))?)?")
_INTEGER = re.compile(r"[-+]?\d{1,15}")
_MAX_BYTES = 2**24


@dataclass(frozen=True)
class SignalSpec:
    file: str
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    initial: int
    name: str


@dataclass(frozen=True)
class Header:
    path: File
    fs: float | None
    length: int | None
    signals: tuple[SignalSpec, ...]
    segments: tuple[tuple[str, int], ...]
    diagnoses: tuple[str, ...]
    start: Start
    stated_af: str


def read_header(path: File) -> Header:
    if path.stat().st_size > _MAX_BYTES:
        raise ReadError("the header is larger than 16 MiB")
    return _parsed(path, path.read_bytes())


@lru_cache(4)
def _parsed(path: File, content: bytes) -> Header:
    """A header is read for its file's fingerprint, and then at once for its signals."""
    text = decode(content)
    lines = [line for line in map(str.strip, text.split("\n")) if line]
    body = [line for line in lines if not line.startswith("#")]
    if not body:
        raise ReadError("the header is empty")
    count, n_segments, fs, length = _record_line(body[0])
    expected, kind = (n_segments, "segments") if n_segments else (count, "signals")
    if len(body) - 1 < expected:
        raise ReadError(f"the header declares {expected} {kind} but describes {len(body) - 1}")
    rows = list(enumerate(body[1 : 1 + expected], 1))
    codes = re.search(r"^\s*#\s*Dx\s*:([\d, \t]*)", "\n".join(lines), re.MULTILINE | re.IGNORECASE)
    stated = re.search(r"#\s*(non|persistent|paroxysmal) atrial fibrillation", text)
    return Header(
        path,
        fs,
        length,
        () if n_segments else tuple(_signal_line(*row) for row in rows),
        tuple(_segment_line(*row) for row in rows) if n_segments else (),
        tuple(re.findall(r"\d+", codes[1])) if codes else (),
        _base_time(body[0]),
        stated[1] if stated else "",
    )


def _record_line(line: str) -> tuple[int, int, float | None, int | None]:
    fields = line.split()
    segments = fields[0].partition("/")[2] or "0"
    rate = _RATE.fullmatch(fields[2]) if len(fields) > 2 else None
    counts = [segments, *fields[1:2], *fields[3:4]]
    whole = all(re.fullmatch(r"\d{1,18}", count) for count in counts)
    if len(fields) < 2 or not whole or (len(fields) > 2 and rate is None):
        raise ReadError("the header's first line is not 'name signals rate samples'")
    if int(fields[1]) > MAX_CHANNELS:
        raise ReadError(f"the header claims {fields[1]} signals; the limit is {MAX_CHANNELS}")
    fs = float(rate[1]) if rate else None
    if fs is not None and not 0 < fs < math.inf:
        raise ReadError(f"the header gives a sampling rate of {fs:g} Hz")
    length = int(fields[3]) if len(fields) > 3 else 0
    return int(fields[1]), int(segments), fs, length or None


def _base_time(line: str) -> Start:
    """The fifth field is [[HH:]MM:]SS and the sixth DD/MM/YYYY. Some headers swap the two."""
    fields = line.split()[4:6]
    day = next((numbers_in(text) for text in fields if "/" in text), None)
    for text in fields:
        if clock := re.fullmatch(r"(?:(\d\d?):)?(\d\d?):(\d\d?(?:\.\d*)?)", text):
            return start_at(day and day[::-1], tuple(float(part or 0) for part in clock.groups()))
    return None


def _segment_line(number: int, line: str) -> tuple[str, int]:
    match = re.fullmatch(r"(\S+)\s+(\d{1,18})", line)
    if match is None:
        raise ReadError(f"the header's line for segment {number} is not 'name samples'")
    return match[1], int(match[2])


@lru_cache(64)
def _signal_line(number: int, line: str) -> SignalSpec:
    fields = line.split(maxsplit=2)
    layout = _FORMAT.fullmatch(fields[1]) if len(fields) > 1 else None
    rest = fields[2].split() if len(fields) > 2 else ["0"]
    gain = _GAIN.fullmatch(rest.pop(0))
    if layout is None or gain is None or not math.isfinite(float(gain[1])):
        raise ReadError(f"the header's line for signal {number} has no valid format and gain")
    integers: list[int] = []  # resolution, zero, first value, checksum, block size
    while rest and len(integers) < 5 and _INTEGER.fullmatch(rest[0]):
        integers.append(int(rest.pop(0)))
    zero = integers[1] if len(integers) > 1 else 0
    return SignalSpec(
        file=fields[0],
        format=int(layout[1]),
        per_frame=max(int(layout[2] or 1), 1),
        skew=int(layout[3] or 0),
        offset=int(layout[4] or 0),
        gain=float(gain[1]) or 200.0,
        baseline=int(gain[2]) if gain[2] else zero,
        unit=gain[3] or "mV",
        initial=integers[2] if len(integers) > 2 else zero,
        name=" ".join(rest),
    )
