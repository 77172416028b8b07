"""Heal Force's dialect of SCP-ECG, from its handheld recorders.

Its offsets count from 0, its checksums start from 0, and section 6 gives a rate where the
standard has an interval. The samples are one stream in which the leads take turns.
"""

import binascii
import struct

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.carts import WRONG_CHECKSUM
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import (
    Channel,
    Contents,
    Start,
    check_channel_count,
    check_unpacked_size,
    cut_short,
)
from afgpu.io.starts import start_at

_FIRST_SECTION, _SECTION_HEADER = 6, 16
_PATIENT, _LEADS, _RHYTHM = 1, 3, 6
_DATE, _TIME, _LAST_TAG = 25, 26, 255


def _offsets(raw: bytes) -> dict[int, int]:
    """Where each section begins, as section 0 has it."""
    (size,) = struct.unpack_from("<I", raw, _FIRST_SECTION + 4)
    table = raw[_FIRST_SECTION + _SECTION_HEADER : _FIRST_SECTION + min(size, 1000)]
    entries = struct.iter_unpack("<HII", table[: len(table) // 10 * 10])
    return {number: offset for number, length, offset in entries if length}


def is_its_dialect(head: bytes) -> bool:
    """Return whether a file is Heal Force's. In standard SCP, a section begins one byte earlier."""
    if len(head) < 64 or b"SCPECG" in head[:24]:
        return False
    offsets = _offsets(head)
    starts = (head[offsets.get(number, 0) + 2 :][:2] for number in (_PATIENT, _LEADS))
    return _RHYTHM in offsets and list(starts) == [b"\1\0", b"\3\0"]


def _section(raw: bytes, offset: int) -> tuple[bytes, bool]:
    """Its body, and whether its checksum is right."""
    (size,) = struct.unpack_from("<I", raw, offset + 4)
    whole = raw[offset : offset + size]
    checksum = binascii.crc_hqx(whole[2:], 0).to_bytes(2)
    return whole[_SECTION_HEADER:], whole[:2] in (checksum, checksum[::-1])


def _start(fields: bytes) -> Start:
    at, found = 0, {}
    while at + 3 <= len(fields) and fields[at] != _LAST_TAG:
        tag, size = struct.unpack_from("<BH", fields, at)
        found[tag], at = fields[at + 3 : at + 3 + size], at + 3 + size
    day, clock = found.get(_DATE, b""), found.get(_TIME, b"")
    return start_at(
        struct.unpack(">HBB", day) if len(day) == 4 else None,
        tuple(clock[:3]) if clock[2:] else None,
    )


def _unpacked(data: bytes) -> np.ndarray:
    """Three words hold four samples of 10 bits, the fourth in their bits 10 to 13."""
    words = np.frombuffer(data, "<u2", len(data) // 6 * 3).reshape(-1, 3).astype(np.int32)
    high, middle, low = ((words >> 10) & 0xF).T
    fourth = (high << 8 | middle << 4 | low) & 0x3FF
    return np.column_stack([words & 0x3FF, fourth]).ravel() - 512


def read(file: File) -> Contents:
    check_unpacked_size(8 * file.stat().st_size)
    raw = file.read_bytes()
    with guarded("a Heal Force SCP file"):
        offsets = _offsets(raw)
        (patient, _), (leads, _), (rhythm, is_sound) = (
            _section(raw, offsets[number]) for number in (_PATIENT, _LEADS, _RHYTHM)
        )
        check_channel_count(count := leads[0])
        first, last = struct.unpack_from("<II", leads, 2)
        nanovolts, fs, _, size = struct.unpack_from("<4H", rhythm)
    if count != 3:
        raise ReadError("it is Heal Force SCP without three leads, which is not supported")
    values, claimed = _unpacked(rhythm[8 : 8 + size]), last - first + 1
    rows = values[: len(values) // count * count].reshape(-1, count)[:claimed].T * nanovolts / 1e6
    note = cut_short(rows.shape[1], claimed, fs) or ("" if is_sound else WRONG_CHECKSUM)
    channels = [Channel.of(row, float(fs), f"ECG{at}", "mV") for at, row in enumerate(rows, 1)]
    return Contents(channels, _start(patient), notes=(note,))
