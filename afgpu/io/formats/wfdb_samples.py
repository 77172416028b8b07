"""The sample encodings of WFDB signal files, decoded a range at a time."""

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.recording import read_bytes

# format: (samples in a group, bytes in a group, bits in a sample)
PACKING = {
    8: (1, 1, 8),
    16: (1, 2, 16),
    24: (1, 3, 24),
    32: (1, 4, 32),
    61: (1, 2, 16),
    80: (1, 1, 8),
    160: (1, 2, 16),
    212: (2, 3, 12),
    310: (3, 4, 10),
    311: (3, 4, 10),
}
FLAC_BITS = {508: 8, 516: 16, 524: 24}
_PLAIN = {8: "i1", 16: "<i2", 32: "<i4", 61: ">i2"}


def missing_value(fmt: int) -> int:
    """The lowest value of a format marks a missing sample."""
    return -(2 ** ((FLAC_BITS.get(fmt) or PACKING[fmt][2]) - 1))


def stored_samples(size: int, fmt: int) -> int:
    """How many samples ``size`` bytes hold."""
    samples, width, _ = PACKING[fmt]
    size = max(size, 0)
    return (size - size % 2 * (fmt == 310)) * samples // width  # 310 is in words of two bytes


def decode_int24(raw: np.ndarray) -> np.ndarray:
    wide = np.zeros((raw.size // 3, 4), np.uint8)
    wide[:, 1:] = raw.reshape(-1, 3)
    return wide.view("<i4")[:, 0] >> 8


def _half_of_212(raw: np.ndarray, which: int) -> np.ndarray:
    """The first or the second sample of each three bytes."""
    if not which:
        return (np.ndarray(len(raw) // 3, "<i2", raw, 0, 3).copy() << 4) >> 4
    back = np.ndarray(len(raw) // 3, ">u2", raw, 1, 3).astype(np.uint16)
    return ((back & 0xF000) | ((back & 0xFF) << 4)).view(np.int16) >> 4


def read_of_pair(path: File, offset: int, first: int, last: int, which: int) -> np.ndarray:
    """One of two signals in format 212, as most Holter databases have them, without the other."""
    return _half_of_212(read_bytes(path, offset + 3 * first, 3 * (last - first)), which)


def _decode(raw: np.ndarray, fmt: int) -> np.ndarray:
    if fmt in _PLAIN:
        return raw.view(_PLAIN[fmt])
    if fmt == 80:
        return (raw ^ 0x80).view("i1")
    if fmt == 160:
        return (raw.view("<u2") ^ 0x8000).view("<i2")
    if fmt == 24:
        return decode_int24(raw)
    if fmt == 212:
        return np.stack([_half_of_212(raw, 0), _half_of_212(raw, 1)], -1).ravel()
    word = raw.view("<u4")
    if fmt == 311:
        parts = [word, word >> 10, word >> 20]
    else:
        parts = [word >> 1, word >> 17, ((word >> 11) & 0x1F) | ((word >> 27) << 5)]
    return (np.stack(parts, -1).ravel() << 22).view(np.int32) >> 22


def read_packed(path: File, fmt: int, offset: int, start: int, stop: int) -> np.ndarray:
    """Samples ``start`` to ``stop`` of a file, counting through all its signals."""
    samples, width, _ = PACKING[fmt]
    first, last = start // samples, -(-stop // samples)
    size = (last - first) * width
    needed = -(-(stop - first * samples) * width // samples)  # a file may end inside a group
    raw = read_bytes(path, offset + first * width, needed + needed % 2 * (fmt == 310))
    if len(raw) < size:
        raw = np.pad(raw, (0, size - len(raw)))
    return _decode(raw, fmt)[start - first * samples : stop - first * samples]


def flac_shape(path: File) -> tuple[int, int]:
    """Samples and channels in a FLAC file."""
    import soundfile

    try:
        with path.open("rb") as file:
            info = soundfile.info(file)
    except RuntimeError as error:
        raise ReadError(f"{path.name} is not a FLAC file, as its header says") from error
    return info.frames, info.channels


def read_flac(path: File, fmt: int, start: int, stop: int) -> np.ndarray:
    """Return ``(samples, channels)`` from a FLAC file."""
    import soundfile

    try:
        with path.open("rb") as file:
            data, _ = soundfile.read(file, start=start, stop=stop, dtype="int32", always_2d=True)
    except RuntimeError as error:
        raise ReadError(f"{path.name} is damaged or truncated") from error
    if len(data) < stop - start:
        raise ReadError(f"{path.name} is truncated")
    return data >> (32 - FLAC_BITS[fmt])
