"""MFER (ISO 22077-1): definitions of tag, length and value, among which are frames of samples.

It is read here because ecgdatakit stops at a change of gain, closes gaps and rounds the rate.
"""

import math
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.carts import NO_RHYTHM_STRIP, SCP_LEADS
from afgpu.io.formats.libraries import guarded
from afgpu.io.pieces import Piece, on_one_timeline
from afgpu.io.recording import (
    Channel,
    Contents,
    ReadOptions,
    Start,
    check_channel_count,
    check_unpacked_size,
)
from afgpu.io.starts import start_at

_BYTE_ORDER, _BLOCK, _CHANNELS, _SEQUENCES, _POINTER, _CLASS, _LEAD, _TYPE = 1, *range(4, 11)
_INTERVAL, _RESOLUTION, _OFFSET, _COMPRESSION, _NULL = 0x0B, 0x0C, 0x0D, 0x0E, 0x12
_WAVE, _OF_A_CHANNEL, _SET, _END, _TIME = 0x1E, 0x3F, 0x67, 0x80, 0x85
_SAMPLES = "i2 u2 i4 u1 u2 i1 u4 f4 f8".split()
_STATUS_TYPE, _DOMINANT_BEAT, _DEFAULT_FS, _MOST_DEPTH = 4, 9, 1000.0, 8
_NAMES = SCP_LEADS | {31: "NASA", 32: "CB4", 33: "CB5", 34: "CB6"}
_NAMES |= {143: "Pressure", 160: "Resp", 175: "SpO2", 4163: "Resp"}
_NAMES |= dict.fromkeys((4160, 4161, 4162), "Status") | {4165 + n: f"ECG{n}" for n in range(1, 5)}


@dataclass
class _Reader:
    """The definitions in force, for all channels (under None) and for each, and the frames."""

    data: bytes
    at: int = 0
    order: Literal["big", "little"] = "big"
    defined: dict[int | None, dict[int, bytes]] = field(default_factory=lambda: defaultdict(dict))
    frames: list[list[Piece]] = field(default_factory=list)
    start: Start = None
    next_s: float = 0.0
    notes: set[str] = field(default_factory=set)

    def _byte(self) -> int:
        self.at += 1
        return self.data[self.at - 1]

    def _number(self, value: bytes | None, default: int = 0, signed: bool = False) -> int:
        return int.from_bytes(value, self.order, signed=signed) if value else default

    def _scaled(self, value: bytes) -> tuple[int, float]:
        """A unit's code, and a number that is written as an exponent and a mantissa."""
        unit, exponent = struct.unpack_from("Bb", value)
        return unit, float(f"{self._number(value[2:6], signed=True)}e{exponent}")

    def walk(self, end: int | None, channel: int | None = None, depth: int = 0) -> None:
        """Without an ``end``, the definitions run until two zero bytes."""
        while self.at < (len(self.data) if end is None else end):
            tag, own = self._byte(), channel
            if tag == _END or (tag == 0 and end is None and self._byte() == 0):
                return
            if tag == 0:
                continue
            if tag == _OF_A_CHANNEL:
                own = self._byte()
                own = (own & 0x7F) << 7 | self._byte() if own & 0x80 else own
            size: int | None = self._byte()
            if size and size >= 0x80:
                digits, self.at = self.data[self.at : self.at + size - 0x80], self.at + size - 0x80
                size = int.from_bytes(digits, "big") if digits else None
            if tag in (_OF_A_CHANNEL, _SET) and depth < _MOST_DEPTH:
                self.walk(None if size is None else self.at + size, own, depth + 1)
            elif size is None or (tag != _WAVE and self.at + size > len(self.data)):
                raise ValueError
            else:
                self.at += size
                self._define(tag, self.data[self.at - size : self.at], channel)
                self.notes |= {"it is cut short"} if self.at > len(self.data) else set()

    def _define(self, tag: int, value: bytes, channel: int | None) -> None:
        if tag == _WAVE:
            self._add_frame(value)
        elif tag == _BYTE_ORDER:
            self.order = "little" if value == b"\1" else "big"
        elif tag == _TIME and len(value) >= 7:
            self._set_time(start_at((self._number(value[:2]), *value[2:4]), tuple(value[4:7])))
        elif (tag == _COMPRESSION and any(value[:2])) or (tag == _TYPE and value == b"\x09"):
            raise ReadError("its samples are compressed, which is not supported for MFER")
        elif not value:
            self.defined[channel].pop(tag, None)
        else:
            if tag == _CHANNELS:
                self.defined = defaultdict(dict, {None: self.defined[None]})
            self.defined[channel][tag] = value

    def _set_time(self, now: Start) -> None:
        """A later time before a later frame is when that frame begins."""
        if self.frames and isinstance(now, datetime) and isinstance(self.start, datetime):
            after_s = (now - self.start).total_seconds()
            self.next_s = after_s if after_s > self.next_s + 1 else self.next_s
        self.start = self.start or now

    def _rate(self, defined: dict[int, bytes]) -> float:
        if _INTERVAL not in defined:
            self.notes.add("it states no sampling rate, so MFER's default of 1000 Hz is used")
            return _DEFAULT_FS
        unit, value = self._scaled(defined[_INTERVAL])
        if unit > 1 or not value > 0:
            raise ReadError("its samples are not spaced in time, which is not supported")
        return 1 / value if unit else value

    def _dtype(self, defined: dict[int, bytes]) -> np.dtype:
        order = ">" if self.order == "big" else "<"
        return np.dtype(order + _SAMPLES[self._number(defined.get(_TYPE))])

    def _channel(self, number: int, defined: dict[int, bytes], digital: np.ndarray) -> Channel:
        def sample(tag: int, default: float) -> Any:
            whole = len(defined.get(tag, b"")) >= digital.itemsize
            return np.frombuffer(defined[tag], digital.dtype, 1)[0] if whole else default

        unit, step = self._scaled(defined[_RESOLUTION]) if _RESOLUTION in defined else (-1, 1.0)
        values = (digital.astype(float) + sample(_OFFSET, 0)) * (1000 * step if unit == 0 else 1)
        values[digital == sample(_NULL, math.nan)] = np.nan
        lead = defined.get(_LEAD, b"")
        name = _NAMES.get(self._number(lead[:2])) or lead[2:].decode("latin-1").strip("\0 ")
        name = "Status" if self._number(defined.get(_TYPE)) == _STATUS_TYPE else name
        in_unit = "mV" if unit == 0 else "" if unit < 0 else "other"
        return Channel.of(
            values.astype(np.float32), self._rate(defined), name or f"Ch{number + 1}", in_unit
        )

    def _split(self, wave: bytes, channels: list[dict[int, bytes]]) -> Iterator[np.ndarray]:
        """A frame is sequences of one block of each channel. A channel may end before the rest."""
        blocks = [self._number(own.get(_BLOCK), 1) * self._dtype(own).itemsize for own in channels]
        fitting = -(-len(wave) // sum(blocks))
        counts = np.array([self._number(own.get(_SEQUENCES), fitting) for own in channels])
        stored = [bytearray() for _ in channels]
        done, rest = 0, np.frombuffer(wave, np.uint8)
        for until in sorted(set(counts.tolist()) - {0}):
            edges = np.cumsum([0, *(np.array(blocks) * (counts >= until))]).tolist()
            size = (until - done) * edges[-1]
            held, rest, done = rest[:size], rest[size:], until
            self.notes |= {"it is cut short"} if len(held) < size else set()
            whole, last = np.split(held, [len(held) // edges[-1] * edges[-1]])
            for own, low, high in zip(stored, edges, edges[1:], strict=False):
                own += (
                    whole.reshape(-1, edges[-1])[:, low:high].tobytes() + last[low:high].tobytes()
                )
        for raw, defined in zip(stored, channels, strict=True):
            yield np.frombuffer(raw, dtype := self._dtype(defined), len(raw) // dtype.itemsize)

    def _add_frame(self, wave: bytes) -> None:
        common, pointer = self.defined[None], self.defined[None].pop(_POINTER, None)
        if self._number(common.get(_CLASS, b"")[:2]) == _DOMINANT_BEAT:
            return
        check_channel_count(count := self._number(common.get(_CHANNELS), 1))
        unnamed = {tag: value for tag, value in common.items() if tag != _LEAD}
        defined = [(unnamed if at else common) | self.defined[at] for at in range(count)]
        parts = enumerate(zip(defined, self._split(wave, defined), strict=True))
        channels = [self._channel(number, own, digital) for number, (own, digital) in parts]
        if pointer:
            fs = self._rate(common) if _INTERVAL in common else channels[0].fs
            self.next_s = self._number(pointer, signed=True) / fs
        self.frames.append([Piece(self.next_s, channel) for channel in channels])
        self.next_s += max(channel.duration_s for channel in channels)


def _at_one_rate(frames: list[list[Piece]]) -> Iterator[list[Piece]]:
    """A lead whose rate changes is interpolated to the highest that it has."""
    highest = defaultdict[str, float](float)
    for _, one in (piece for frame in frames for piece in frame):
        highest[one.name] = max(highest[one.name], one.fs)
    check_unpacked_size(
        sum(int(4 * one.duration_s * highest[one.name]) for own in frames for _, one in own)
    )

    def resampled(one: Channel) -> Channel:
        if (fs := highest[one.name]) == one.fs or not one.length:
            return one
        places = np.arange(round(one.duration_s * fs)) * one.fs / fs
        values = np.interp(places, np.arange(one.length), one.read(0, one.length))
        return replace(Channel.of(values, fs), name=one.name, unit=one.unit)

    return ([Piece(start_s, resampled(one)) for start_s, one in frame] for frame in frames)


def read(file: File, options: ReadOptions) -> Contents:
    check_unpacked_size(4 * file.stat().st_size)
    reader = _Reader(file.read_bytes())
    with guarded("an MFER file"):
        reader.walk(len(reader.data))
        if not reader.frames:
            raise ReadError(
                NO_RHYTHM_STRIP
                if _CLASS in reader.defined[None]
                else "it is damaged or truncated, or is not an MFER file"
            )
        channels, unread = on_one_timeline(_at_one_rate(reader.frames))
    return Contents(channels, reader.start, unread, tuple(sorted(reader.notes)))
