"""NumPy's .npy and .npz files. Arrays of Python objects are pickles, and are never loaded."""

import math
import mmap
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.formats.variables import interpret_variables
from afgpu.io.recording import Beats, Channel, ReadOptions, Samples, check_unpacked_size

_SMALL_BYTES = 2**22


def _holds_objects(file: IO[bytes], size: int) -> bool:
    """Read an array's header, and check its claim against the ``size`` of what holds it."""
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ReadError("it is truncated: an array's header claims more than the file holds")
    file.seek(0)
    return dtype.hasobject


def _from_archive(path: Path) -> dict[str, np.ndarray]:
    variables = {}
    with zipfile.ZipFile(path) as archive:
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


def _from_file(path: Path) -> dict[str, np.ndarray]:
    """Only a large file is mapped, as a map holds it open and short recordings go in hundreds."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if _holds_objects(file, size):
            raise ReadError("it holds pickled objects, which are never loaded")
    return {"": np.load(path, mmap_mode="r" if size > _SMALL_BYTES else None)}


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


def read_numpy(path: Path, options: ReadOptions) -> list[Channel] | Beats:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = (_from_file if path.suffix.lower() == ".npy" else _from_archive)(path)
    except ReadError:
        raise
    except Exception as error:  # NumPy passes on whatever its parser and zipfile raise
        raise ReadError("it is damaged, or is not a NumPy file") from error
    for value in list(variables.values()):
        variables |= {name: value[name] for name in value.dtype.names or ()}
    found, array = interpret_variables(path, variables, options), variables.get("")
    if isinstance(found, Beats) or not isinstance(array, np.memmap):
        return found
    return [replace(channel, read=_releasing(channel.read, array)) for channel in found]
