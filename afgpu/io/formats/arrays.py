"""NumPy's .npy and .npz files. Arrays of Python objects are pickles, and are never loaded."""

import math
import mmap
import threading
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, remembered, zip_of
from afgpu.io.formats import array_files
from afgpu.io.formats.array_store import ArrayStore, Entry, Index, entries_of, group_of
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import (
    FEWEST_SAMPLES,
    MOST_COMPRESSION,
    Beats,
    Contents,
    ReadOptions,
    Samples,
    check_unpacked_size,
)

_KIND = "a NumPy file"
_SMALL_BYTES, _STREAMED_BYTES = 2**22, 2**25


class _Header(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    offset: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _header(file: IO[bytes]) -> _Header:
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    return _Header(shape, "F" if fortran else "C", dtype, file.tell())


def _loaded(file: IO[bytes], header: _Header) -> np.ndarray:
    check_unpacked_size(header.nbytes)
    flat = np.frombuffer(file.read(header.nbytes), header.dtype, math.prod(header.shape))
    return flat.reshape(header.shape, order=header.order)


def _release(array: np.ndarray) -> None:
    """Pages of a memory map count towards our memory until they are given back."""
    if isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.base.madvise(mmap.MADV_DONTNEED)


class _OneArray(ArrayStore):
    """A .npy file, as far as it goes. ``missing`` is the share of it that is not there.

    Only a large file is mapped, as a map holds it open and short recordings go in hundreds.
    """

    def __init__(self, path: File) -> None:
        with path.open("rb") as file:
            header = _header(file)
            if header.dtype.hasobject:
                raise ReadError("it holds pickled objects, which are never loaded")
            shape, room = header.shape, path.stat().st_size - header.offset
            self.missing = 1 - min(room / max(header.nbytes, 1), 1)
            if self.missing:
                if header.order == "F" or shape[0] < max(shape) or not room:
                    raise ReadError("it is truncated: its header claims more than the file holds")
                shape = (room // (header.nbytes // shape[0]), *shape[1:])
            self.array: np.ndarray
            if isinstance(path, Path) and room > _SMALL_BYTES:
                self.array = np.memmap(path, header.dtype, "r", header.offset, shape, header.order)
            else:
                self.array = _loaded(file, header._replace(shape=shape))

    def entries(self) -> dict[str, Entry]:
        found = entries_of("", self.array.shape, self.array.dtype)
        return {key: entry._replace(bytes_loaded=0) for key, entry in found}

    def whole(self, key: str) -> np.ndarray:
        return self.array[key] if key else self.array

    def take(self, key: str, index: Index = ()) -> np.ndarray:
        part = np.array(self.whole(key)[index])
        _release(self.array)
        return part


class _Streamed:
    """A large member of a .npz file, read a few rows at a time, and best in order."""

    def __init__(self, stream: IO[bytes], header: _Header) -> None:
        self._stream, self._header, self._lock = stream, header, threading.Lock()
        self._kept: tuple[range, np.ndarray] = range(0), np.empty(0)

    def __getitem__(self, index: Index) -> np.ndarray:
        header, first = self._header, index[0] if index else slice(None)
        rows = range(header.shape[0])[
            first if isinstance(first, slice) else slice(first, first + 1)
        ]
        with self._lock:
            if self._kept[0] != rows:
                self._stream.seek(header.offset + rows.start * (header.nbytes // header.shape[0]))
                shape = len(rows), *header.shape[1:]
                self._kept = rows, _loaded(self._stream, header._replace(shape=shape))
            return self._kept[1][slice(None) if isinstance(first, slice) else 0, *index[1:]]


class _Archive(ArrayStore):
    """A .npz file."""

    def __init__(self, path: File) -> None:
        self._zip, self._most = zip_of(path), MOST_COMPRESSION * path.stat().st_size
        self._arrays: dict[str, np.ndarray | _Streamed] = {}
        self._has_pickles = False

    def _open(self, member: zipfile.ZipInfo) -> tuple[IO[bytes], _Header]:
        if member.file_size > self._most:
            raise ReadError("it is truncated: it claims to unpack to more than it can hold")
        header = _header(stream := self._zip.open(member))
        if not header.dtype.hasobject and header.nbytes > member.file_size - header.offset:
            raise ReadError("it is truncated: an array's header claims more than the file holds")
        return stream, header

    def entries(self) -> dict[str, Entry]:
        found: dict[str, Entry] = {}
        for member in (one for one in self._zip.infolist() if one.filename.endswith(".npy")):
            key, (shape, _, dtype, _) = member.filename[:-4], self._open(member)[1]
            if not dtype.hasobject:
                found.update(entries_of(key, shape, dtype))
            elif member.file_size > 2 * FEWEST_SAMPLES:
                self._has_pickles = True
        if self._zip.infolist() and not found:
            raise ReadError("it holds only pickled objects, which are never loaded")
        return found

    def unread(self) -> list[str]:
        return ["its pickled objects, which are never loaded"] if self._has_pickles else []

    def take(self, key: str, index: Index = ()) -> np.ndarray:
        if f"{key}.npy" not in self._zip.NameToInfo:  # a field of a structured array
            return self.take(group_of(key))[self.name_of(key)][index]
        if (array := self._arrays.pop(key, None)) is None:
            stream, header = self._open(self._zip.getinfo(f"{key}.npy"))
            large = header.nbytes > _STREAMED_BYTES and header.order == "C"
            array = _Streamed(stream, header) if large else _loaded(stream, header)
        self._arrays = dict(list(self._arrays.items())[-31:]) | {key: array}
        return np.asarray(array[index])


@remembered
def _store(path: File) -> ArrayStore:
    return _OneArray(path) if path.suffix.lower() == ".npy" else _Archive(path)


@contextmanager
def _opened(path: File) -> Iterator[ArrayStore]:
    with guarded(_KIND):
        yield _store(path)


def parts(path: File, options: ReadOptions) -> list[str]:
    return array_files.parts(path, _opened, options)


def _releasing(
    read: Callable[[int, int], Samples], array: np.ndarray
) -> Callable[[int, int], Samples]:
    def read_and_release(start: int, stop: int) -> Samples:
        samples = read(start, stop)
        _release(array)
        return samples

    return read_and_release


def read(path: File, options: ReadOptions) -> Contents:
    contents, store = array_files.read(path, _opened, options), _store(path)
    if not isinstance(store, _OneArray):
        return contents
    if store.missing:
        contents = contents.besides(notes=[f"it is cut short: {store.missing:.0%} is missing"])
    if options.part or isinstance(contents.found, Beats):
        return contents
    channels = [replace(one, read=_releasing(one.read, store.array)) for one in contents.found]
    return replace(contents, found=channels)
