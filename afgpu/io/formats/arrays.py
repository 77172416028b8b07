"""NumPy's .npy and .npz files. Arrays of Python objects are pickles, and are never loaded."""

import math
import mmap
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Literal

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, remembered
from afgpu.io.formats import stacks
from afgpu.io.formats.libraries import guarded
from afgpu.io.formats.variables import interpret_variables
from afgpu.io.recording import Beats, Channel, ReadOptions, Samples, check_unpacked_size

_SMALL_BYTES = 2**22


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return header(file)


def _holds_objects(file: IO[bytes], size: int) -> bool:
    """Read an array's header, and check its claim against the ``size`` of what holds it."""
    shape, _, dtype = _header(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ReadError("it is truncated: an array's header claims more than the file holds")
    file.seek(0)
    return dtype.hasobject


def _from_archive(path: File) -> dict[str, np.ndarray]:
    variables = {}
    with path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_unpacked_size(sum(member.file_size for member in members))
        for member in members:
            if member.file_size > 1100 * path.stat().st_size:  # more than deflate can pack
                raise ReadError("it claims to unpack to more than it can hold")
            with archive.open(member) as file:
                if not _holds_objects(file, member.file_size):
                    variables[member.filename[:-4]] = np.lib.format.read_array(file)
    if members and not variables:
        raise ReadError("it holds only pickled objects, which are never loaded")
    return variables


def _from_file(path: File) -> tuple[np.ndarray, float]:
    """The array as far as it goes, and the share of it that is missing.

    Only a large file is mapped, as a map holds it open and short recordings go in hundreds.
    """
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        if dtype.hasobject:
            raise ReadError("it holds pickled objects, which are never loaded")
        offset, room = file.tell(), path.stat().st_size - file.tell()
        missing = 1 - min(room / max(math.prod(shape) * dtype.itemsize, 1), 1)
        if missing:
            if fortran or shape[0] < max(shape) or not room:
                raise ReadError("it is truncated: its header claims more than the file holds")
            shape = (room // (math.prod(shape[1:]) * dtype.itemsize), *shape[1:])
        order: Literal["C", "F"] = "F" if fortran else "C"
        if isinstance(path, Path) and room > _SMALL_BYTES:
            return np.memmap(path, dtype, "r", offset, shape, order), missing
        check_unpacked_size(room)
        flat = np.frombuffer(file.read(), dtype, math.prod(shape))
        return flat.reshape(shape, order=order), missing


def _variables(path: File) -> tuple[dict[str, np.ndarray], float]:
    with guarded("a NumPy file"):
        if path.suffix.lower() != ".npy":
            return _from_archive(path), 0.0
        array, missing = _from_file(path)
        return {"": array}, missing


_stacked_variables = remembered(_variables)


def _stack_in(variables: dict[str, np.ndarray]) -> str | None:
    stacked = [key for key, value in variables.items() if stacks.exam_count(value.shape)]
    return max(stacked, key=lambda key: variables[key].size, default=None)


def _shapes(path: File) -> list[tuple[int, ...]]:
    with guarded("a NumPy file"), path.open("rb") as stream:
        if path.suffix.lower() == ".npy":
            return [_header(stream)[0]]
        archive = zipfile.ZipFile(stream)
        members = (name for name in archive.namelist() if name.endswith(".npy"))
        return [_header(archive.open(name))[0] for name in members]


def parts(path: File) -> list[str]:
    """An array of one exam keeps its file's name."""
    shape = max(filter(stacks.exam_count, _shapes(path)), key=math.prod, default=(0,))
    if math.prod(shape) > 1100 * path.stat().st_size:
        raise ReadError("it is truncated: an array's header claims more than the file holds")
    return list(map(str, range(shape[0]))) if shape[0] > 1 else []


def _releasing(
    read: Callable[[int, int], Samples], array: np.memmap
) -> Callable[[int, int], Samples]:
    """Pages of a memory map count towards our memory until they are given back."""

    def read_and_release(start: int, stop: int) -> Samples:
        samples = read(start, stop)
        if isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            array.base.madvise(mmap.MADV_DONTNEED)
        return samples

    return read_and_release


def read(path: File, options: ReadOptions) -> list[Channel] | Beats:
    variables, missing = (_stacked_variables if options.part else _variables)(path)
    if options.part and (stack := _stack_in(variables)) is not None:
        about = {key: v for key, v in variables.items() if v.size == 1 or v.dtype.kind == "U"}
        variables = about | {stack: stacks.exam(variables[stack], options.part)}
    for value in list(variables.values()):
        variables |= {name: value[name] for name in value.dtype.names or ()}
    found, array = interpret_variables(path, variables, options), variables.get("")
    if missing and not isinstance(found, Beats):
        found = [replace(one, note=f"it is cut short: {missing:.0%} is missing") for one in found]
    if isinstance(found, Beats) or not isinstance(array, np.memmap):
        return found
    return [replace(channel, read=_releasing(channel.read, array)) for channel in found]
