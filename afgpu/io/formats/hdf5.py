"""HDF5: one recording, a group or a dataset for each exam, a stack as in CODE, or OpenSignals.

Links, and data that is kept in other files, are not followed.
"""

import math
import re
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import h5py
import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, remembered
from afgpu.io.formats import array_files
from afgpu.io.formats.array_store import ArrayStore, Entry, Index, entries_of, group_of
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import MOST_COMPRESSION, Contents, ReadOptions, check_unpacked_size

_LARGE_BYTES = 2**24
_OPENSIGNALS_EXTRAS = re.compile("/(support|digital)/")


def dataset_names(file: h5py.File) -> list[str]:
    """List a file's datasets by the low-level calls, which are four times as fast."""
    names: list[str] = []

    def note(name: bytes, info: Any) -> None:
        if info.type == h5py.h5o.TYPE_DATASET:
            names.append(name.decode(errors="surrogateescape"))

    h5py.h5o.visit(file.id, note, info=True)
    return names


def check_written(file: h5py.File, claimed_bytes: int) -> None:
    """A dataset that was never written takes no room, whatever size it declares."""
    if claimed_bytes > _LARGE_BYTES + MOST_COMPRESSION * file.id.get_filesize():
        raise ReadError(
            f"it declares {claimed_bytes / 1e6:,.0f} MB of samples that were never written"
        )


def is_elsewhere(dataset: h5py.h5d.DatasetID) -> bool:
    layout = dataset.get_create_plist()
    return bool(layout.get_external_count()) or layout.get_layout() == h5py.h5d.VIRTUAL


def _plain(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind in "SO" and array.size <= 1024:
        cells = array.ravel()
        texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in cells)
        return np.array(list(texts), str)
    return array


def _is_ragged(dtype: np.dtype) -> bool:
    """Whether each element is a row of numbers with a length of its own."""
    return isinstance(h5py.check_vlen_dtype(dtype), np.dtype)


def _in_counting_order(name: str) -> list[str | int]:
    return [int(step) if step.isdecimal() else step for step in re.split(r"(\d{1,18})", name)]


class _Datasets(ArrayStore):
    has_ids = True

    def __init__(self, file: h5py.File) -> None:
        self._file, self._elsewhere = file, 0
        self._last: tuple[str | None, Any] = None, None

    def _item(self, path: str) -> Any:
        """A group or a dataset; None for a field of a compound dataset."""
        if self._last[0] != path:
            self._last = path, self._file.get(path.encode(errors="surrogateescape") or "/")
        return self._last[1]

    def entries(self) -> dict[str, Entry]:
        found: dict[str, Entry] = {}
        self._elsewhere = 0
        for key in sorted(dataset_names(self._file), key=_in_counting_order):
            dataset = h5py.h5d.open(self._file.id, key.encode(errors="surrogateescape"))
            shape, dtype = dataset.shape, dataset.dtype
            if is_elsewhere(dataset):
                self._elsewhere += 1
            elif shape and len(shape) == 1 and shape[0] and _is_ragged(dtype):
                found[key] = Entry((*shape, len(self._item(key)[0])), True)
            elif shape is not None and not _OPENSIGNALS_EXTRAS.search(key):
                found.update(entries_of(key, shape, dtype))
        check_written(
            self._file, sum(max(one.bytes_loaded, math.prod(one.shape)) for one in found.values())
        )
        return found

    def unread(self) -> list[str]:
        return ["datasets that are kept in other files"] if self._elsewhere else []

    def take(self, key: str, index: Index = ()) -> np.ndarray:
        if (dataset := self._item(key)) is None:
            rows = self._item(group_of(key)).fields(key.rpartition("/")[2])[index[:1]]
            has_rows = bool(index) and isinstance(index[0], slice)
            return _plain(rows[(slice(None), *index[1:]) if has_rows else index[1:]])
        if _is_ragged(dataset.dtype):
            rows = dataset[index[:1]]
            if rows.dtype.hasobject:
                shortest = min(map(len, rows))
                return np.stack([row[:shortest] for row in rows])[:, *index[1:]]
            return rows[index[1:]]
        taken = np.broadcast_to(0, dataset.shape)[index]
        check_unpacked_size(math.prod(taken.shape) * dataset.dtype.itemsize)
        return _plain(dataset[index])

    def attributes(self, path: str) -> dict[str, np.ndarray]:
        item = self._item(path)
        pairs = () if item is None else item.attrs.items()
        values = {name.replace(" ", "_"): _plain(value) for name, value in pairs}
        return {name: one for name, one in values.items() if one.size <= 2 or one.dtype.kind == "U"}

    def name_of(self, key: str) -> str:
        """OpenSignals numbers its channels, and names each one's sensor beside it."""
        name = key.rpartition("/")[2]
        if name.startswith("channel_") and "sensor" in (about := self.attributes(key)):
            return f"{about['sensor'].item()} {name.removeprefix('channel_')}"
        return name


class _Kept:
    """An open file, which is closed when it is forgotten."""

    def __init__(self, file: File) -> None:
        with ExitStack() as stack:
            self.file = stack.enter_context(h5py.File(stack.enter_context(file.open("rb"))))
            weakref.finalize(self, stack.pop_all().close)
        # Each exam is read once, so HDF5's cache misses, and would grow to some 200 MB for that.
        # It still grows to hold one large entry, such as the names of all the groups.
        cache = self.file.id.get_mdc_config()
        cache.lower_hr_threshold = 0.0
        self.file.id.set_mdc_config(cache)


_kept = remembered(_Kept, files=2)


@contextmanager
def _opened(file: File) -> Iterator[ArrayStore]:
    """A large file stays open, or the names of all its groups would be read for each exam."""
    with guarded("an HDF5 file"):
        kept = (_kept if file.stat().st_size > _LARGE_BYTES else _Kept)(file)
        yield _Datasets(kept.file)


def parts(file: File, options: ReadOptions) -> list[str]:
    return array_files.parts(file, _opened, options)


def read(file: File, options: ReadOptions) -> Contents:
    return array_files.read(file, _opened, options)
