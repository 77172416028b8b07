"""AliveCor's Kardia files: blocks of a name, a length, the content and a checksum."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.carts import WRONG_CHECKSUM
from afgpu.io.leads import TWELVE
from afgpu.io.recording import (
    MAX_CHANNELS,
    Channel,
    Contents,
    ReadOptions,
    check_unpacked_size,
    cut_short,
)
from afgpu.io.starts import written_start

_LEADS = {f"ecg{mark}".encode(): name for mark, name in zip(" 23456789abc", TWELVE, strict=True)}


def _blocks(raw: bytes) -> Iterator[tuple[bytes, bytes, int, bool]]:
    """Each block's name, content and claimed size, and whether the sum of its bytes is wrong."""
    at = 12
    while at + 8 <= len(raw):
        name, size = struct.unpack_from("<4sI", raw, at)
        block, stated = raw[at : at + 8 + size], raw[at + 8 + size : at + 12 + size]
        total = int(np.frombuffer(block, np.uint8).sum(dtype=np.uint32))
        yield name, block[8:], size, len(stated) == 4 and int.from_bytes(stated, "little") != total
        at += 12 + size


def read(file: File, options: ReadOptions) -> Contents:
    check_unpacked_size(file.stat().st_size)
    raw = file.read_bytes()
    if not raw.startswith(b"ALIVE\0"):
        raise ReadError("it does not begin as a Kardia file does")
    blocks = list(islice(_blocks(raw), MAX_CHANNELS))
    content = {name: data for name, data, _, _ in blocks}
    layout = content.get(b"fmt ", b"")
    if len(layout) < 5 or layout[0] != 1:
        raise ReadError("it is damaged or truncated: it does not say how its samples are stored")
    fs, nanovolts = struct.unpack_from("<2H", layout, 1)
    channels = []
    for name, data, size, _ in (block for block in blocks if block[0].startswith(b"ecg")):
        values = np.frombuffer(data, "<i2", len(data) // 2) * (nanovolts / 1e6)
        whole = Channel.of(values, float(fs), _LEADS.get(name, "ECG"), "mV")
        channels.append(replace(whole, note=cut_short(len(values), size // 2, fs)))
    start = written_start(content.get(b"info", b"")[:32].decode("latin-1"))
    return Contents(
        channels, start, notes=((WRONG_CHECKSUM,) if any(wrong for *_, wrong in blocks) else ())
    )
