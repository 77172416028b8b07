"""WFDB records as channels: any layout of files, frames and segments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, linked
from afgpu.io.formats import wfdb_samples as samples
from afgpu.io.formats.wfdb_header import Header, SignalSpec, read_header
from afgpu.io.leads import in_millivolts
from afgpu.io.pieces import join_pieces
from afgpu.io.recording import Channel, Contents, Digital, ReadOptions, Samples, cut_short
from afgpu.io.units import millivolts_per

_SMALL_BYTES = 2**19  # a file this small is read once for all its signals


@dataclass(frozen=True)
class _SignalFile:
    """One file of interleaved signals."""

    path: File
    specs: tuple[SignalSpec, ...]

    @property
    def width(self) -> int:
        return sum(spec.per_frame for spec in self.specs)

    @cached_property
    def frames(self) -> int:
        first = self.specs[0]
        if not self.path.is_file():
            raise ReadError(
                f"its signal file {self.path.name} is missing "
                "(to score beat annotations alone, pass --beats EXT)"
            )
        if any(spec.format != first.format for spec in self.specs):
            raise ReadError(f"the header gives {self.path.name} more than one format")
        if first.format in samples.FLAC_BITS:
            count, channels = samples.flac_shape(self.path)
            if channels != len(self.specs):
                raise ReadError(f"{self.path.name} has {channels} signals, unlike its header")
            return (count - first.offset) // first.per_frame
        if first.format not in samples.PACKING:
            raise ReadError(f"WFDB has no signal format {first.format}")
        size = self.path.stat().st_size - first.offset
        return samples.stored_samples(size, first.format) // self.width

    @cached_property
    def _all_if_small(self) -> np.ndarray | None:
        if len(self.specs) < 3 or 4 * self.frames * self.width > _SMALL_BYTES:
            return None
        return self._frames(0, self.frames)

    def _frames(self, first: int, last: int) -> np.ndarray:
        spec, span = self.specs[0], (first * self.width, last * self.width)
        flat = samples.read_packed(self.path, spec.format, spec.offset, *span)
        return flat.reshape(-1, self.width)

    def digital(self, index: int, first: int, last: int) -> np.ndarray:
        """One signal's samples in the frames from ``first`` to ``last``."""
        spec, offset = self.specs[index], self.specs[0].offset
        if spec.format in samples.FLAC_BITS:
            span = offset + first * spec.per_frame, offset + last * spec.per_frame
            return samples.read_flac(self.path, spec.format, *span)[:, index]
        if spec.format == 212 and self.width == len(self.specs) == 2:
            return samples.read_of_pair(self.path, offset, first, last, index)
        begin = 0 if spec.format == 8 else first  # differences add up from the start
        kept = self._all_if_small
        data = self._frames(begin, last) if kept is None else kept[begin:last]
        column = sum(other.per_frame for other in self.specs[:index])
        values = data[:, column : column + spec.per_frame].reshape(-1)
        if spec.format == 8:
            return (spec.initial + values.cumsum(dtype=np.int64))[first * spec.per_frame :]
        return values

    def reader(self, index: int) -> Callable[[int, int], Samples]:
        """Return a signal's ``read``, which has its integers if they are plain and fit 16 bits."""
        spec = self.specs[index]
        if spec.format not in (16, 212) or spec.skew or spec.per_frame > 1:
            return partial(self.read, index)
        missing = samples.missing_value(spec.format)
        return Digital(partial(self.digital, index), spec.baseline, spec.gain, missing)

    def read(self, index: int, start: int, stop: int) -> Samples:
        spec = self.specs[index]
        size, shift = spec.per_frame, spec.skew * spec.per_frame
        out = np.empty(stop - start, np.float32)
        start, stop = start + shift, min(stop + shift, self.frames * size)
        count = max(stop - start, 0)
        out[count:] = np.nan  # a skewed signal ends early
        if count:
            digital = self.digital(index, start // size, -(-stop // size))[start % size :][:count]
            exact = np.float32 if digital.itemsize <= 2 else np.float64
            values: np.ndarray = digital.astype(exact)
            lowest = samples.missing_value(spec.format)
            missing = values == lowest if spec.format != 8 and values.min() == lowest else None
            values -= spec.baseline
            with np.errstate(all="ignore"):
                np.divide(values, spec.gain, out=out[:count], casting="same_kind")
            if missing is not None:
                out[:count][missing] = np.nan
        return out


def _single_segment(header: Header, fs: float) -> list[Channel]:
    if not header.signals:
        raise ReadError("the header lists no signals (to score beat annotations, pass --beats EXT)")
    files = [
        _SignalFile(linked(header.path, name), tuple(specs))
        for name, specs in groupby(header.signals, lambda spec: spec.file)
        if name != "~"
    ]
    files = [file for file in files if file.specs[0].format]  # format 0 has no samples
    held = min((file.frames for file in files), default=0)
    length, note = min(header.length or held, held), cut_short(held, header.length or 0, fs)
    channels = []
    for file in files:
        for index, spec in enumerate(file.specs):
            read = file.reader(index)
            size = spec.per_frame
            timing = fs * size, length * size
            channels.append(Channel(spec.name, spec.unit, *timing, read, note))
    return channels


def _multi_segment(header: Header, fs: float) -> list[Channel]:
    variable = header.segments[0][1] == 0
    pieces: dict[tuple[str, int], list[tuple[int, Channel]]] = {}
    position, notes = 0, set[str]()
    for name, length in header.segments:
        if name != "~" and length:
            path = linked(header.path, name + ".hea")
            if not path.is_file():
                raise ReadError(f"its segment {path.name} is missing")
            segment = read_header(path)
            if segment.segments or segment.fs not in (None, header.fs):
                raise ReadError(f"its segment {path.name} is nested or has another rate")
            names: list[str] = []
            for channel in _single_segment(segment, fs):
                per_frame = round(channel.fs / fs)
                if channel.length != length * per_frame and not channel.note:
                    raise ReadError(f"its segment {path.name} is not as long as the header says")
                notes.add(channel.note and f"its segment {path.name} is cut short")
                if millivolts_per(channel.unit):
                    channel = in_millivolts(channel, channel.unit)
                key = (channel.name, names.count(channel.name)) if variable else ("", len(names))
                names.append(channel.name)
                pieces.setdefault(key, []).append((position * per_frame, channel))
        position += length
    if header.length not in (None, position):
        raise ReadError(f"its segments hold {position} samples, not the {header.length} claimed")
    if any(len({piece.fs for _, piece in parts}) > 1 for parts in pieces.values()):
        raise ReadError("a signal changes its rate between segments")
    note, joined = "; ".join(sorted(notes - {""})), []
    for parts in pieces.values():
        like = replace(parts[0][1], note=note)
        joined.append(join_pieces(parts, like, position * round(like.fs / fs)))
    return joined


def companions(path: File, nested: bool = False) -> list[File]:
    """Return a header's signal files and segments, and theirs."""
    header, found = read_header(path), []
    names = {one.file for one in header.signals} | {f"{name}.hea" for name, _ in header.segments}
    for file in (linked(path, name) for name in sorted(names)):
        is_segment = file.suffix == ".hea" and not nested and file.is_file()
        found += [file, *(companions(file, nested=True) if is_segment else ())]
    return found


def read(path: File, options: ReadOptions) -> Contents:
    header = read_header(path)
    fs = header.fs or options.fs
    if fs is None:
        raise ReadError("the header states no sampling rate; give it with --fs")
    channels = (_multi_segment if header.segments else _single_segment)(header, fs)
    return Contents(channels, header.start)
