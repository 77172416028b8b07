"""EDF, EDF+ and BDF files, read a range of data records at a time.

Parsed here because edfio loads BDF whole and mends a truncated file in silence. The header's
patient field is never looked at, and of its recording field only the date.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import decode
from afgpu.io.containers import File
from afgpu.io.formats.wfdb_samples import decode_int24
from afgpu.io.pieces import join_pieces
from afgpu.io.recording import (
    MAX_DAYS,
    Channel,
    Contents,
    Digital,
    ReadOptions,
    Samples,
    Start,
    check_channel_count,
    cut_short,
    read_bytes,
)
from afgpu.io.starts import numbers_in, start_at

_FIELDS = {"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8, "digital_low": 8}
_FIELDS |= {"digital_high": 8, "filter": 80, "samples": 8}
_READ_BYTES = 2**24


@dataclass(frozen=True)
class _Records:
    path: File
    offset: int
    size: int
    count: int
    claimed: int

    def columns(self, first: int, last: int, start: int, stop: int) -> np.ndarray:
        """Bytes ``start`` to ``stop`` of each of some records."""
        step, parts = max(1, _READ_BYTES // self.size), [np.empty((0, stop - start), np.uint8)]
        for at in range(first, last, step):
            count = min(step, last - at)
            raw = read_bytes(self.path, self.offset + at * self.size, count * self.size)
            parts.append(raw.reshape(count, self.size)[:, start:stop].copy())
        return np.concatenate(parts)


@dataclass(frozen=True)
class _Signal:
    records: _Records
    place: int
    samples: int
    width: int
    fields: dict[str, bytes]

    @cached_property
    def ranges(self) -> tuple[float, ...] | None:
        """Physical, then digital. None if either is empty, so that the signal has no unit."""
        names = "low", "high", "digital_low", "digital_high"
        try:
            low, high, zero, full = (_number(self.fields[name], "range") for name in names)
        except ReadError:
            return None
        return (low, high, zero, full) if low != high and zero != full else None

    def raw(self, first: int, last: int) -> np.ndarray:
        return self.records.columns(first, last, self.place, self.place + self.samples * self.width)

    def integers(self, shift: int, start: int, stop: int) -> np.ndarray:
        start, stop = start + shift, stop + shift
        raw = self.raw(start // self.samples, -(-stop // self.samples)).ravel()
        digital = decode_int24(raw) if self.width == 3 else raw.view("<i2")
        return digital[start % self.samples :][: stop - start]

    def reader(self, shift: int) -> Callable[[int, int], Samples]:
        """Return the ``read`` of the signal from sample ``shift`` on."""
        low, high, zero, full = self.ranges or (0, 1, 0, 1)
        integers, gain = partial(self.integers, shift), (full - zero) / (high - low)

        def read(start: int, stop: int) -> Samples:
            with np.errstate(all="ignore"):
                return ((integers(start, stop) - zero) / gain + low).astype(np.float32)

        return Digital(integers, zero - low * gain, gain) if self.width == 2 else read


def _text(field: bytes) -> str:
    return decode(field.partition(b"\0")[0]).strip()


def _number(field: bytes, meaning: str) -> float:
    try:
        value = float(field.strip(b" \0").replace(b",", b"."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ReadError(f"the header's {meaning} is not a number")
    return value


def _signals(path: File, head: bytes) -> list[_Signal]:
    count, width = int(_number(head[252:], "count of signals")), 3 if head[0] == 255 else 2
    check_channel_count(count)
    block, at = read_bytes(path, 256, 256 * count).tobytes(), 0
    fields: list[dict[str, bytes]] = [{} for _ in range(count)]
    for name, size in _FIELDS.items():
        for own in fields:
            own[name], at = block[at : at + size], at + size
    samples = [int(_number(own["samples"], "count of samples")) for own in fields]
    if min(samples) < 1:
        raise ReadError("the header gives a signal no samples")
    offset, size = 256 * (count + 1), width * sum(samples)
    held, claimed = (path.stat().st_size - offset) // size, int(_number(head[236:244], "length"))
    records = _Records(path, offset, size, held, claimed)
    return [
        _Signal(records, width * sum(samples[:index]), samples[index], width, own)
        for index, own in enumerate(fields)
    ]


def _onsets(notes: list[_Signal], record_s: float) -> np.ndarray:
    """When each record of a discontinuous file begins, in seconds from the first."""
    rows = notes[0].raw(0, notes[0].records.count) if notes else np.empty(0)
    stamps = [re.match(rb"[-+]\d{1,12}(\.\d+)?(?=[\x14\x15])", row.tobytes()) for row in rows]
    if not stamps or not all(stamps):
        raise ReadError("it is discontinuous, and a data record has no time stamp")
    onsets = np.array([float(stamp[0]) for stamp in stamps if stamp])
    if (np.diff(onsets) < 0.9 * record_s).any() or np.ptp(onsets) > MAX_DAYS * 86400:
        raise ReadError(f"its data records overlap, or span more than {MAX_DAYS} days")
    return onsets - onsets[0]


def _with_gaps(whole: Channel, signal: _Signal, onsets: np.ndarray, record_s: float) -> Channel:
    firsts = np.flatnonzero(np.diff(onsets, prepend=-np.inf) > record_s + 1e-3).tolist()
    pieces = []
    for first, last in zip(firsts, [*firsts[1:], len(onsets)], strict=True):
        start, stop = first * signal.samples, last * signal.samples
        piece = replace(whole, length=stop - start, read=signal.reader(start))
        pieces.append((round(onsets[first] * whole.fs), piece))
    return join_pieces(pieces, whole, pieces[-1][0] + pieces[-1][1].length)


def _start(head: bytes) -> Start:
    """The year has two digits, from 1985. An anonymised file has its first day, or an X."""
    day, clock = (
        numbers_in(head[at : at + 8].decode("latin-1").replace(" ", "0")) for at in (168, 176)
    )
    if not day or day == (1, 1, 85) or head[88:99] == b"Startdate X":
        return start_at(None, clock)
    return start_at((day[2] + (1900 if day[2] >= 85 else 2000), day[1], day[0]), clock)


def read(path: File, options: ReadOptions) -> Contents:
    head = read_bytes(path, 0, 256).tobytes()
    if head[:8].strip(b" \0") != b"0" and head[:8] != b"\xffBIOSEMI":
        raise ReadError("it does not begin as an EDF or BDF file does")
    signals, record_s = _signals(path, head), _number(head[244:252], "record duration")
    notes = [signal for signal in signals if b"DF Annotations" in signal.fields["label"]]
    if len(notes) == len(signals):
        raise NotARecordingError("it holds annotations alone")
    if not 1e-6 < record_s < 1e9:
        raise ReadError("the header gives its data records no valid duration")
    if not signals[0].records.count:
        raise ReadError("it is truncated: it has a header but no samples")
    held, claimed = signals[0].records.count, signals[0].records.claimed
    note = cut_short(held, claimed, 1 / record_s)
    if held > claimed > 0:
        note = f"its header counts {claimed} of its {held} data records; all were read"
    onsets = _onsets(notes, record_s) if head[193:197] == b"DF+D" else None
    channels = []
    for signal in (signal for signal in signals if signal not in notes):
        name = _text(signal.fields["label"])
        unit = _text(signal.fields["unit"]) if signal.ranges else ""
        length = signal.samples * signal.records.count
        fs = signal.samples / record_s
        whole = Channel(name, unit, fs, length, signal.reader(0), note)
        channels.append(whole if onsets is None else _with_gaps(whole, signal, onsets, record_s))
    return Contents(channels, _start(head))
