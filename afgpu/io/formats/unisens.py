"""Unisens folders, as movisens recorders write: unisens.xml, and a file for each signal entry."""

import re
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from afgpu.io.cells import read_text
from afgpu.io.containers import File, linked
from afgpu.io.formats import markup
from afgpu.io.formats.libraries import guarded
from afgpu.io.formats.table import parse_table
from afgpu.io.recording import (
    Channel,
    Contents,
    ReadOptions,
    Samples,
    check_channel_count,
    read_bytes,
)
from afgpu.io.starts import written_start


def companions(file: File) -> list[File]:
    return [linked(file, entry.attrib["id"]) for entry in markup.parse(file).iterfind("*[@id]")]


def _channels(entry: Element, data: File) -> list[Channel]:
    names = [one.get("name", "") for one in entry.iterfind("{*}channel")] or [""]
    check_channel_count(count := len(names))
    names = [
        f"ECG {name}" if entry.get("contentClass") == "ECG" and "ECG" not in name else name
        for name in names
    ]
    kind = np.dtype(re.sub("^float$", "float32", entry.attrib["dataType"].lower()))
    kind = kind.newbyteorder(">" if entry.find("*[@endianess='BIG']") is not None else "<")
    columns = parse_table(read_text(data)).columns if data.suffix == ".csv" else None
    gain, zero = float(entry.get("lsbValue", 1)), float(entry.get("baseline", 0))

    def samples(at: int, start: int, stop: int) -> Samples:
        if columns:
            return ((columns[at].values[start:stop] - zero) * gain).astype(np.float32)
        raw = read_bytes(
            data, start * count * kind.itemsize, (stop - start) * count * kind.itemsize
        )
        return ((raw.view(kind)[at::count] - zero) * gain).astype(np.float32)

    length = (
        len(columns[count - 1].values)
        if columns
        else data.stat().st_size // (count * kind.itemsize)
    )
    fs, unit = float(entry.attrib["sampleRate"]), entry.get("unit", "")
    return [Channel(name, unit, fs, length, partial(samples, at)) for at, name in enumerate(names)]


def read(file: File, options: ReadOptions) -> Contents:
    root = markup.parse(file)
    with guarded("a whole Unisens folder"):
        entries = root.iterfind("{*}signalEntry")
        channels = [
            one for own in entries for one in _channels(own, linked(file, own.attrib["id"]))
        ]
    return Contents(channels, written_start(root.get("timestampStart")))
