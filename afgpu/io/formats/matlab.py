"""MATLAB files of versions 4 to 7.3.

Versions 4 to 7 are parsed here, because SciPy allocates whatever a damaged header claims.
The fields of a structure and the cells of a cell array count as variables, under paths such as
``exams/3/ecg``. Elements count from 1, as they do in MATLAB.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, remembered
from afgpu.io.formats import array_files, labchart
from afgpu.io.formats.array_store import ArraysInMemory, ArrayStore
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import FEWEST_SAMPLES, Contents, ReadOptions, check_unpacked_size
from afgpu.io.units import seconds_per

Variables = dict[str, np.ndarray]
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_KIND = "a MATLAB file"
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _COMPLEX = 1, 2, 4, 0x800


def _part(data: memoryview, start: int, size: int) -> memoryview:
    if not 0 <= size <= len(data) - start:
        raise ReadError("it is truncated: a variable claims more than the file holds")
    return data[start : start + size]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, at)
        if kind >> 16:  # a small element shares its tag's eight bytes
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
        else:
            yield kind, _part(data, at + 8, size)
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _of_cells(name: str, cells: Variables) -> Variables:
    """A cell array of texts is one list, and a single cell is the array itself."""
    if all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells.values()):
        return {name: np.array([cell.item() for cell in cells.values()], str)}
    return {name: cells[f"{name}/1"]} if list(cells) == [f"{name}/1"] else cells


def _matrix(data: memoryview, order: str, name: str = "", depth: int = 0) -> Variables:
    parts = _elements(data, order)

    def numbers() -> np.ndarray:
        kind, raw = next(parts)
        return np.frombuffer(raw, order + _TYPES[kind])

    flags = int(numbers()[0]) if len(data) else 0
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _CHAR, *range(6, 16)) or flags & _COMPLEX or depth > 4:
        return {}
    shape, own = numbers().tolist(), numbers().tobytes().decode("latin-1")
    name = name or own
    if kind == _STRUCT:
        width, text = int(numbers()[0]), numbers().tobytes().decode("latin-1")
        fields = [text[at : at + width].partition("\0")[0] for at in range(0, len(text), width)]
        places = [name] if math.prod(shape) == 1 else (f"{name}/{at}" for at in count(1))
        paths = (f"{place}/{field}" for place in places for field in fields) if fields else ()
        pairs = zip(paths, parts, strict=False)
        return {k: v for p, (_, raw) in pairs for k, v in _matrix(raw, order, p, depth + 1).items()}
    if kind == _CELL:
        numbered = enumerate(parts, 1)
        cells = [_matrix(raw, order, f"{name}/{at}", depth + 1) for at, (_, raw) in numbered]
        return _of_cells(name, {key: value for cell in cells for key, value in cell.items()})
    values = numbers()
    if kind != _CHAR:
        return {name: values.reshape(shape, order="F")}
    utf8 = values.itemsize == 1
    text = values.tobytes().decode(errors="replace") if utf8 else "".join(map(chr, values[:4096]))
    return {name: np.array([text[row :: shape[0]] for row in range(min(shape[0], len(text)))], str)}


def _version_5(data: memoryview) -> Variables:
    order = "<" if data[126:128] == b"IM" else ">"
    elements, variables = list(_elements(data[128:], order)), Variables()
    sizes = [
        8 + struct.unpack(f"{order}2I", zlib.decompressobj().decompress(raw[:4096], 8))[1]
        if kind == _COMPRESSED
        else len(raw)
        for kind, raw in elements
    ]
    check_unpacked_size(sum(sizes))
    for (kind, raw), size in zip(elements, sizes, strict=True):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            whole = stream.decompress(raw, size + 8)
            if not stream.eof:
                raise ReadError("a compressed variable is damaged or truncated")
            kind, raw = next(_elements(memoryview(whole), order))
        if kind == _MATRIX:
            variables |= _matrix(raw, order)
    return variables


def _version_4(data: memoryview) -> Variables:
    variables, at = {}, 0
    while at < len(data):
        order = "<" if 0 <= struct.unpack_from("<i", data, at)[0] < 1000 else ">"
        code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", data, at)
        dtype = np.dtype(order + ("f8", "f4", "i4", "i2", "u2", "u1")[code // 10 % 100])
        name = bytes(_part(data, at + 20, length)).decode("latin-1").rstrip("\0")
        raw = _part(data, at + 20 + length, rows * columns * dtype.itemsize * (1 + imaginary))
        if not imaginary and code % 10 == 0:
            variables[name] = np.frombuffer(raw, dtype).reshape((rows, columns), order="F")
        at += 20 + length + len(raw)
    return variables


def _array_73(item: Any) -> np.ndarray:
    """Text is an array of UTF-16 with a column for each row."""
    values = np.array(item).T
    if item.attrs.get("MATLAB_class") != b"char":
        return values
    return np.array(["".join(map(chr, row[:256])) for row in np.atleast_2d(values)[:1024]], str)


def _version_73(path: File) -> Variables:
    """HDF5, in which cells, and the fields of an array of structures, are references."""
    import h5py

    from afgpu.io.formats.hdf5 import check_written, dataset_names, is_elsewhere

    def is_plain(item: Any) -> bool:
        plain = isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "fiu"
        return bool(plain) and not is_elsewhere(item.id)

    with path.open("rb") as stream, h5py.File(stream) as file:
        found = {name: file[name] for name in dataset_names(file) if name[0] != "#"}
        for name, item in list(found.items()):
            if h5py.check_ref_dtype(item.dtype) and not is_elsewhere(item.id):
                check_unpacked_size(1000 * item.size)
                outer, _, field = name.rpartition("/")
                is_cell = item.attrs.get("MATLAB_class") == b"cell"
                for at, reference in enumerate(item[()].ravel(), 1):
                    found[f"{name}/{at}" if is_cell else f"{outer}/{at}/{field}"] = file[reference]
        found = {name: item for name, item in found.items() if is_plain(item)}
        check_unpacked_size(claimed := sum(item.nbytes for item in found.values()))
        check_written(file, claimed)
        return {
            "" if "MATLAB_object_decode" in item.attrs else name: _array_73(item)
            for name, item in found.items()
        }


def _by_name(variables: Variables) -> Variables:
    return {key.rpartition("/")[2]: value for key, value in variables.items()}


def _in_usual_terms(variables: Variables) -> Variables:
    """AcqKnowledge states an interval. ecg-kit keeps whole numbers, with a gain and a zero."""
    named = _by_name(variables)
    if {"isi", "isi_units"} <= set(named):
        interval = named["isi"].item() * (seconds_per(str(named["isi_units"].item())) or 0)
        return variables | {"fs": np.array([1 / interval])}
    if {"signal", "gain", "adczero", "freq"} <= set(named) and len(named) == len(variables):
        gain, zero = named.pop("gain").ravel(), named.pop("adczero").ravel()
        return named | {"signal": (named["signal"] - zero) / np.where(gain, gain, 1)}
    return variables


class _Variables(ArraysInMemory):
    def __init__(self, variables: Variables) -> None:
        # Tables and other objects are kept in one array of bytes without a name.
        self._has_objects = variables.pop("", None) is not None
        if self._has_objects and all(one.size < FEWEST_SAMPLES for one in variables.values()):
            raise ReadError(
                "it holds a MATLAB table or object, which is not read; "
                "save arrays, or use writetable"
            )
        super().__init__(_in_usual_terms(variables))

    def unread(self) -> list[str]:
        return ["a MATLAB table or object, which is not read"] if self._has_objects else []


def parsed(path: File) -> _Variables:
    check_unpacked_size(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(128)
    with guarded(_KIND):
        if head[124:] in (b"\0\2IM", b"\2\0MI"):
            return _Variables(_version_73(path))
        parse = _version_5 if head[126:] in (b"IM", b"MI") and all(head[:4]) else _version_4
        return _Variables(parse(memoryview(path.read_bytes())))


_variables = remembered(parsed, files=1)  # it is all in memory


@contextmanager
def _opened(path: File) -> Iterator[ArrayStore]:
    with guarded(_KIND):
        yield _variables(path)


def _of_labchart(path: File) -> Variables:
    named = _by_name(_variables(path).arrays)
    return named if set(named) >= labchart.VARIABLES else {}


def parts(path: File, options: ReadOptions) -> list[str]:
    return [] if _of_labchart(path) else array_files.parts(path, _opened, options)


def read(path: File, options: ReadOptions) -> Contents:
    if variables := _of_labchart(path):
        with guarded(_KIND):
            return labchart.from_variables(variables)
    return array_files.read(path, _opened, options)
