"""HDF5: one recording, a stack of exams as in CODE, or an OpenSignals file.

Links, and data that is kept in other files, are not followed.
"""

import re
from typing import Any

import h5py
import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, remembered
from afgpu.io.formats import stacks
from afgpu.io.formats.libraries import guarded
from afgpu.io.formats.variables import interpret_variables
from afgpu.io.recording import Beats, Channel, ReadOptions, check_unpacked_size

_KIND, _MOST_DATASETS = "an HDF5 file", 100_000


def datasets_of(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, h5py.Dataset] = {}

    def note(name: str, item: object) -> None:
        if (
            isinstance(item, h5py.Dataset)
            and item.shape is not None
            and not (item.external or item.is_virtual)
        ):
            found[name] = item
        if len(found) > _MOST_DATASETS:
            raise ReadError(f"it is past the limit of {_MOST_DATASETS:,} datasets")

    file.visititems(note)
    return found


def _plain(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind in "SO" and array.size <= 1024:
        cells = array.ravel()
        texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in cells)
        return np.array(list(texts), str)
    return array


@remembered
def _exams(file: File) -> tuple[str, dict[str, int]]:
    """The stack's dataset and its exams' rows: by ``exam_id``, if that tells them all apart."""
    with guarded(_KIND), file.open("rb") as stream, h5py.File(stream) as opened:
        found = datasets_of(opened)
        numeric = (key for key, one in found.items() if one.dtype.kind in "fiu")
        stacked = [key for key in numeric if stacks.exam_count(found[key].shape)]
        if not stacked:
            return "", {}
        key = max(stacked, key=lambda name: found[name].size)
        rows, ids = range(len(found[key])), found.get("exam_id")
        numbered = ids is not None and ids.shape == (len(rows),) and ids.dtype.kind in "iu"
        by_id = (
            dict(zip(map(str, ids[:]), rows, strict=True)) if ids is not None and numbered else {}
        )
        return key, by_id if len(by_id) == len(rows) else {str(row): row for row in rows}


def parts(file: File) -> list[str]:
    return list(_exams(file)[1])


def _named(key: str, dataset: h5py.Dataset) -> str:
    """OpenSignals numbers its channels, and names each one's sensor beside it."""
    name, sensor = key.rpartition("/")[2], dataset.attrs.get("sensor")
    return name if sensor is None else f"{_plain(sensor).item()} {name.removeprefix('channel_')}"


def read(file: File, options: ReadOptions) -> list[Channel] | Beats:
    stack, rows = _exams(file)
    with guarded(_KIND), file.open("rb") as stream, h5py.File(stream) as opened:
        found = datasets_of(opened)
        lineage = (item for one in found.values() for item in (one.parent.parent, one.parent, one))
        holders = [opened, *lineage]
        attributes = (pair for item in holders[:1000] for pair in item.attrs.items())
        variables = {name.replace(" ", "_"): _plain(value) for name, value in attributes}
        brief = (name for name, one in variables.items() if one.size <= 2 or one.dtype.kind == "U")
        variables = {name: variables[name] for name in brief}
        if stack:
            variables["tracing"] = stacks.exam(found[stack], rows.get(options.part or "", -1))
        whole = {
            key: one
            for key, one in found.items()
            if not stack or (one.size <= 32 and one.dtype.kind in "SO") or one.size == 1
        }
        whole = {
            key: one for key, one in whole.items() if not re.search("/(support|digital)/", key)
        }
        check_unpacked_size(sum(one.nbytes for one in whole.values()))
        variables |= {_named(key, one): _plain(one[()]) for key, one in whole.items()}
    return interpret_variables(file, variables, options)
