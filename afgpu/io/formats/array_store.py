"""What NumPy, HDF5 and MATLAB files, and wide tables, have in common: arrays under paths."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

Index = tuple[int | slice, ...]


class Entry(NamedTuple):
    """An array's shape and kind, and the memory that it takes, which is none if it is mapped."""

    shape: tuple[int, ...]
    is_numeric: bool
    bytes_loaded: int = 0


_shared_entry = lru_cache(64)(Entry)  # many exams are of one shape


def entries_of(key: str, shape: tuple[int, ...], dtype: np.dtype) -> Iterator[tuple[str, Entry]]:
    """An array's entry; for a structured array, one for each field."""
    if not dtype.names:
        yield key, _shared_entry(shape, dtype.kind in "fiu", math.prod(shape) * dtype.itemsize)
    for name in dtype.names or ():
        own = dtype[name]
        if not own.base.names:
            yield from entries_of(f"{key}/{name}".lstrip("/"), shape + own.shape, own.base)


def group_of(key: str) -> str:
    return key.rpartition("/")[0]


def lineage(key: str) -> list[str]:
    """The root, each group on the way to a key, and the key."""
    steps = key.split("/") if key else []
    return ["/".join(steps[:depth]) for depth in range(len(steps) + 1)]


class ArrayStore(ABC):
    """A file's arrays, which are read on demand. A key is a path, such as ``exam_1/ecg``."""

    has_ids = False  # whether a stack's exams go by ``exam_id``, and have names even if only one

    @abstractmethod
    def entries(self) -> dict[str, Entry]:
        """Every array that can be read, in the file's order."""

    @abstractmethod
    def take(self, key: str, index: Index = ()) -> np.ndarray:
        """A part of an array, in memory."""

    def whole(self, key: str) -> np.ndarray:
        """All of an array, which may be mapped."""
        return self.take(key)

    def unread(self) -> list[str]:
        """Words for what could be ECG and is not among the entries."""
        return []

    def attributes(self, path: str) -> dict[str, np.ndarray]:
        """The short values that are attached to a group or an array."""
        return {}

    def name_of(self, key: str) -> str:
        return key.rpartition("/")[2]


class ArraysInMemory(ArrayStore):
    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays

    def entries(self) -> dict[str, Entry]:
        return {key: Entry(one.shape, one.dtype.kind in "fiu") for key, one in self.arrays.items()}

    def take(self, key: str, index: Index = ()) -> np.ndarray:
        return np.asarray(self.arrays[key][index])
