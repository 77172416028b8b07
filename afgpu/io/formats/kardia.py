"""AliveCor's Kardia files: blocks of a name, a length, the content and a checksum."""

import struct
from dataclasses import replace

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.recording import Channel, ReadOptions, check_unpacked_size, cut_short

_LEADS = {
    b"ecg ": "I",
    b"ecg2": "II",
    b"ecg3": "III",
    b"ecg4": "aVR",
    b"ecg5": "aVL",
    b"ecg6": "aVF",
}


def read(file: File, options: ReadOptions) -> list[Channel]:
    check_unpacked_size(file.stat().st_size)
    raw, at, blocks = file.read_bytes(), 12, {}
    if not raw.startswith(b"ALIVE\0"):
        raise ReadError("it does not begin as a Kardia file does")
    while at + 8 <= len(raw):
        name, size = struct.unpack_from("<4sI", raw, at)
        blocks[name], at = (raw[at + 8 : at + 8 + size], size), at + 12 + size
    layout = blocks.get(b"fmt ", (b"", 0))[0]
    if len(layout) < 5 or layout[0] != 1:
        raise ReadError("it is damaged or truncated: it does not say how its samples are stored")
    fs, nanovolts = struct.unpack_from("<2H", layout, 1)
    channels = []
    for name in (name for name in _LEADS if name in blocks):
        data, size = blocks[name]
        values = np.frombuffer(data, "<i2", len(data) // 2) * (nanovolts / 1e6)
        whole = Channel.of(values, float(fs), _LEADS[name], "mV")
        channels.append(replace(whole, note=cut_short(len(values), size // 2, fs)))
    return channels
