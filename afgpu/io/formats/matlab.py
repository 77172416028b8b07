"""MATLAB files of versions 4 to 7.3.

Versions 4 to 7 are parsed here, because SciPy allocates whatever a damaged header claims.
The fields of a structure count as variables.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats import labchart
from afgpu.io.formats.libraries import guarded
from afgpu.io.formats.variables import interpret_variables
from afgpu.io.recording import Beats, Channel, ReadOptions, check_unpacked_size
from afgpu.io.units import seconds_per

Variables = dict[str, np.ndarray]
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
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


def _matrix(data: memoryview, order: str, name: str = "", depth: int = 0) -> Variables:
    parts = _elements(data, order)

    def numbers() -> np.ndarray:
        kind, raw = next(parts)
        return np.frombuffer(raw, order + _TYPES[kind])

    flags = int(numbers()[0]) if len(data) else 0
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _CHAR, *range(6, 16)) or flags & _COMPLEX or depth > 4:
        return {}
    shape, name = numbers().tolist(), numbers().tobytes().decode("latin-1") or name
    if kind == _STRUCT:
        width, text = int(numbers()[0]), numbers().tobytes().decode("latin-1")
        fields = [text[at : at + width].partition("\0")[0] for at in range(0, len(text), width)]
        if math.prod(shape) > 1:
            return {}
        pairs = zip(fields, parts, strict=False)
        return {k: v for f, (_, raw) in pairs for k, v in _matrix(raw, order, f, depth + 1).items()}
    if kind == _CELL:
        cells = [v for _, raw in parts for v in _matrix(raw, order, name, depth + 1).values()]
        if all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells):
            return {name: np.array([cell.item() for cell in cells], str)}
        return {name: cells[0]} if len(cells) == 1 else {}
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


def _version_73(path: File) -> Variables:
    """HDF5, in which text is an array of UTF-16 with a column for each row."""
    import h5py

    from afgpu.io.formats.hdf5 import datasets_of

    with path.open("rb") as stream, h5py.File(stream) as file:
        shown = {name: one for name, one in datasets_of(file).items() if name[0] != "#"}
        found = {name: one for name, one in shown.items() if one.dtype.kind in "fiu"}
        check_unpacked_size(sum(item.nbytes for item in found.values()))
        variables = Variables()
        for name, item in found.items():
            values = np.array(item).T
            if item.attrs.get("MATLAB_class") == b"char":
                codes = np.atleast_2d(values)[:1024]
                values = np.array(["".join(map(chr, row[:256])) for row in codes], str)
            is_object = "MATLAB_object_decode" in item.attrs
            variables["" if is_object else name.rpartition("/")[2]] = values
        return variables


def _in_usual_terms(variables: Variables) -> Variables:
    """AcqKnowledge states an interval. ecg-kit keeps whole numbers, with a gain and a zero."""
    if {"isi", "isi_units"} <= set(variables):
        interval = variables["isi"].item() * (seconds_per(str(variables["isi_units"].item())) or 0)
        variables["fs"] = np.array([1 / interval])
    if {"signal", "gain", "adczero", "freq"} <= set(variables):
        gain, zero = variables.pop("gain").ravel(), variables.pop("adczero").ravel()
        variables["signal"] = (variables["signal"] - zero) / np.where(gain, gain, 1)
    return variables


def read(path: File, options: ReadOptions) -> list[Channel] | Beats:
    check_unpacked_size(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(128)
    with guarded("a MATLAB file"):
        if head[124:] in (b"\0\2IM", b"\2\0MI"):
            variables = _version_73(path)
        else:
            parse = _version_5 if head[126:] in (b"IM", b"MI") and all(head[:4]) else _version_4
            variables = parse(memoryview(path.read_bytes()))
        if set(variables) >= labchart.VARIABLES:
            return labchart.from_variables(variables)
        variables = _in_usual_terms(variables)
    # Tables and other objects are kept in one array of bytes without a name.
    if variables.pop("", None) is not None and not any(v.size >= 250 for v in variables.values()):
        raise ReadError(
            "it holds a MATLAB table or object, which is not read; save arrays, or use writetable"
        )
    return interpret_variables(path, variables, options)
