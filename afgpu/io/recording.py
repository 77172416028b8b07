"""A recording, whatever file it came from, and the limits on what we open."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from afgpu.errors import ReadError, UsageError
from afgpu.io.containers import File
from afgpu.io.spans import NO_SPANS
from afgpu.io.units import millivolts_per, seconds_per

Samples = NDArray[np.float32]
Start = datetime | time | None  # a bare time of day, where a file has no date

MIN_FS, MAX_FS = 50.0, 20_000.0
MAX_DAYS = 366
_SHORTEST_HOLE_S = 120.0
FEWEST_SAMPLES = 250  # of the shortest recording that is scored, at the lowest rate
MAX_CHANNELS, MOST_COMPRESSION = 1024, 1100  # the second is more than deflate can pack
MAX_LOADED_BYTES = 2**31  # for formats that must be unpacked whole


def _slice_of(values: np.ndarray, start: int, stop: int) -> Samples:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(values[start:stop], dtype=np.float32)


@dataclass(frozen=True)
class Digital:
    """A channel's ``read`` that can also give the file's own int16 ``integers``.

    A sample is an integer less ``zero``, over ``gain``; or is missing if the integer is
    ``missing``.
    """

    integers: Callable[[int, int], NDArray[np.int16]]
    zero: float
    gain: float
    missing: float = math.nan

    def __call__(self, start: int, stop: int) -> Samples:
        values = (stored := self.integers(start, stop)).astype(np.float32)
        with np.errstate(all="ignore"):
            values -= np.float32(self.zero)
            values /= np.float32(self.gain)
        if stored.min(initial=2**15 - 1) == self.missing:
            values[stored == self.missing] = np.nan
        return values


@dataclass(frozen=True)
class Channel:
    """One signal, read on demand: ``read(start, stop)`` gives ``unit``, NaN where missing.

    ``note`` is what the user should be told if this signal is used. ``time_of_day_s`` is when it
    begins, in seconds after midnight, if the file says. ``holes`` are long ``[start, stop)`` that
    are known to hold no sample, and so need not be read.
    """

    name: str
    unit: str
    fs: float
    length: int
    read: Callable[[int, int], Samples] = field(repr=False)
    note: str = ""
    time_of_day_s: float | None = None
    holes: tuple[tuple[int, int], ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, values: np.ndarray, fs: float, name: str = "", unit: str = "") -> "Channel":
        """A channel over an array, which may be memory-mapped."""
        return cls(name, unit, fs, len(values), partial(_slice_of, values))

    @property
    def duration_s(self) -> float:
        return self.length / self.fs


@dataclass(frozen=True)
class Recording:
    """The ECG leads of one file in millivolts, best first. Samples are read on demand.

    ``start`` is when the recording began: a ``datetime``, a ``time`` if the file gives no date,
    or None if it gives neither.
    """

    path: Path
    leads: tuple[Channel, ...]
    notes: tuple[str, ...] = ()
    start: Start = None

    @property
    def lead(self) -> str:
        return self.leads[0].name

    @property
    def fs(self) -> float:
        return self.leads[0].fs

    @property
    def duration_s(self) -> float:
        return self.leads[0].duration_s

    @property
    def signal(self) -> Samples:
        """The whole of the best lead; missing samples are NaN."""
        return self.leads[0].read(0, self.leads[0].length)


@dataclass(frozen=True)
class Beats:
    """Beat times in seconds, with no signal. ``fs`` is their clock's rate, if known.

    ``gaps`` are the spans from one beat to the next in which others are missing.
    """

    path: File
    times: NDArray[np.float64]
    duration_s: float
    fs: float | None = None
    notes: tuple[str, ...] = ()
    start: Start = None
    gaps: np.ndarray = field(default_factory=NO_SPANS.copy)


@dataclass(frozen=True)
class Contents:
    """All that a format's reader finds in one recording, before any lead is chosen.

    A reader drops nothing that could be ECG. What it cannot give as a channel, it describes in
    ``unread``, with a phrase such as ``a second strip``.
    """

    found: list[Channel] | Beats
    start: Start = None
    unread: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def besides(self, unread: Iterable[str] = (), notes: Iterable[str] = ()) -> "Contents":
        return replace(self, unread=(*self.unread, *unread), notes=(*self.notes, *notes))


AnyRecording = Recording | Beats
LeadOrBeats = Channel | Beats


def leads_of(recording: AnyRecording) -> tuple[LeadOrBeats, ...]:
    """What can be analysed of a recording, best first."""
    return (recording,) if isinstance(recording, Beats) else recording.leads


@dataclass(frozen=True)
class ReadOptions:
    """What a user may have to tell us about a file.

    With ``intervals``, a bare list of numbers that has no rate is taken for RR intervals.
    ``part`` names one recording of a file that holds many. ``signals`` says that unnamed signals
    are the ``leads`` of one recording, or separate ``exams``; without it, their beats decide.
    With ``keep_ids``, the identifiers in a file name its recordings even if they are no codes.
    """

    lead: str | None = None
    fs: float | None = None
    units: str | None = None
    intervals: bool = False
    part: str | None = None
    signals: str | None = None
    encoding: str | None = None
    keep_ids: bool = False

    @classmethod
    def given(
        cls, lead: str | int | None, fs: float | None, units: str | None, **more: Any
    ) -> "ReadOptions":
        return cls(None if lead is None else str(lead), fs, units, **more)

    def __post_init__(self) -> None:
        if self.signals not in (None, "leads", "exams"):
            raise UsageError(f"--signals is leads or exams; not {self.signals!r}")
        try:
            b" ".decode(self.encoding or "ascii", "ignore")
        except LookupError:
            raise UsageError(f"no encoding {self.encoding!r}; try utf-8 or cp1251") from None
        if self.fs is not None and not 0 < self.fs < math.inf:
            raise UsageError(f"a sampling rate cannot be {self.fs:g} Hz")
        if self.units and not (millivolts_per(self.units) or seconds_per(self.units)):
            raise UsageError(
                f"no unit {self.units!r}; choose V, mV or uV, or for intervals s or ms"
            )


def holes_between(stops: np.ndarray, starts: np.ndarray, fs: float) -> tuple[tuple[int, int], ...]:
    """Return a channel's ``holes``, from where its pieces stop and where the next ones start."""
    long = starts - stops > _SHORTEST_HOLE_S * fs
    return tuple(zip(stops[long].tolist(), starts[long].tolist(), strict=True))


def check_limits(channel: Channel) -> None:
    """Refuse a rate or a length that no ECG recorder produces."""
    if not (math.isfinite(channel.fs) and MIN_FS * 0.999 <= channel.fs <= MAX_FS * 1.001):
        raise ReadError(f"the sampling rate, {channel.fs:g} Hz, is outside 50 Hz to 20 kHz")
    if channel.length == 0:
        raise ReadError("it holds no samples")
    if channel.duration_s > MAX_DAYS * 86400:
        raise ReadError(f"it claims to last longer than the limit of {MAX_DAYS} days")


def check_channel_count(count: int) -> None:
    if not 0 < count <= MAX_CHANNELS:
        raise ReadError(f"it claims {count} signals; 1 to {MAX_CHANNELS} can be read")


def check_unpacked_size(size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise ReadError(
            f"it unpacks to {size / 2**30:.1f} GiB, past the limit of 2 GiB for this format; "
            "WFDB, EDF and .npy files have no such limit"
        )


def cut_short(held: int, claimed: int, fs: float) -> str:
    """The note for a file that holds fewer samples than it claims; empty if it does not."""
    if held >= claimed or not fs > 0:
        return ""
    return f"it is cut short: {(claimed - held) / fs:,.6g} s of {claimed / fs:,.6g} s are missing"


def read_bytes(path: File, offset: int, count: int) -> NDArray[np.uint8]:
    """Exactly ``count`` bytes. Plain reads, as a memory map would count towards our memory."""
    data = np.empty(count, np.uint8)
    with path.open("rb") as file:
        file.seek(offset)
        if file.readinto(data) < count:  # type: ignore[attr-defined]
            raise ReadError(f"{path.name} is truncated")
    return data
