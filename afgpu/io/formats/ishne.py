"""ISHNE Holter files (Badilini 1998). The header's personal fields are never looked at."""

import struct
from functools import partial

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.recording import Channel, Contents, ReadOptions, Samples, cut_short, read_bytes
from afgpu.io.starts import start_at

_HEADER, _LEAD_OFF = 522, -32768
_NAMES = "X Y Z I II III aVR aVL aVF V1 V2 V3 V4 V5 V6 ES AS AI"
_LEADS = dict(enumerate(_NAMES.split(), 2))


def read(path: File, options: ReadOptions) -> Contents:
    if read_bytes(path, 0, 8).tobytes() != b"ISHNE1.0":
        raise ReadError("it does not begin as an ISHNE file does")
    head = read_bytes(path, 0, _HEADER).tobytes()
    claimed, _, offset = struct.unpack_from("<3i", head, 14)
    count, *codes = struct.unpack_from("<13h", head, 156)
    nanovolts, (fs,) = struct.unpack_from("<12h", head, 206), struct.unpack_from("<h", head, 272)
    if not 1 <= count <= 12 or offset < _HEADER or claimed < 0:
        raise ReadError("its header gives an impossible count of leads, length or offset")
    held = max(path.stat().st_size - offset, 0) // (2 * count)
    # Recorders differ on whether the count is of one lead's samples or of all.
    claimed = held if claimed == held * count else claimed
    note = cut_short(held, claimed, fs)
    if claimed and held > claimed + fs:
        note, claimed = "it holds more than its header counts, and all of it was read", held

    def samples(lead: int, start: int, stop: int) -> Samples:
        raw = read_bytes(path, offset + 2 * count * start, 2 * count * (stop - start))
        digital = raw.view("<i2")[lead::count]
        gain = nanovolts[lead] / 1e6 if nanovolts[lead] > 0 else 1.0
        return np.where(digital == _LEAD_OFF, np.nan, digital * gain).astype(np.float32)

    day, clock = struct.unpack_from("<3h", head, 138), struct.unpack_from("<3h", head, 150)
    length, channels = min(claimed or held, held), []
    for lead in range(count):
        name, unit = _LEADS.get(codes[lead], ""), "mV" if nanovolts[lead] > 0 else ""
        channels.append(Channel(name, unit, float(fs), length, partial(samples, lead), note))
    return Contents(channels, start_at(day[::-1], clock))
