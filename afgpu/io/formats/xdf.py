"""XDF, as the Lab Streaming Layer's recorder writes it: streams of stamped samples."""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.clock import fit_clock, on_grid
from afgpu.io.containers import File, real_path
from afgpu.io.formats.libraries import guarded, optional
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import (
    MIN_FS,
    Channel,
    Contents,
    ReadOptions,
    check_channel_count,
    check_unpacked_size,
)

_SAMPLES_CHUNK = 3


def _varying_integer(raw: bytes, at: int) -> tuple[int, int]:
    if raw[at] not in (1, 4, 8):
        raise ValueError
    return int.from_bytes(raw[at + 1 : at + 1 + raw[at]], "little"), at + 1 + raw[at]


def _is_whole(raw: bytes) -> bool:
    """Check the chunks' claims, which the library would allocate as they stand."""
    at = 4
    while at < len(raw):
        size, at = _varying_integer(raw, at)
        if size > len(raw) - at:
            if size > 2**26:
                raise ValueError
            return False
        (tag,) = struct.unpack_from("<H", raw, at)
        if tag == _SAMPLES_CHUNK and _varying_integer(raw, at + 6)[0] > size:
            raise ValueError
        if tag != _SAMPLES_CHUNK and b"<!ENTITY" in raw[at : at + size]:
            raise ReadError("it declares XML entities, which are not read")
        at += size
    return True


def _field(node: Any, *path: str) -> Any:
    for name in path:
        node = (node.get(name) or [None])[0] if isinstance(node, dict) else None
    return node


def _channels(stream: dict[str, Any]) -> Iterator[Channel]:
    info, values = stream["info"], stream["time_series"]
    nominal = float(_field(info, "nominal_srate") or 0)
    if not isinstance(values, np.ndarray) or len(values) < 4 or nominal < MIN_FS:
        return
    check_channel_count(values.shape[1])
    clock = fit_clock(stream["time_stamps"], nominal)
    described = (_field(info, "desc", "channels") or {}).get("channel") or []
    is_ecg = ecg_merit(_field(info, "type") or "") is not None
    for at, own in enumerate(values.T):
        about = described[at] if at < len(described) else {}
        name = _field(about, "label") or ""
        name = f"ECG {name}".strip() if is_ecg and ecg_merit(name) is None else name
        yield on_grid(own, clock, Channel.of(own, clock.rate, name, _field(about, "unit") or ""))


def read(file: File, options: ReadOptions) -> Contents:
    pyxdf = optional("pyxdf")
    check_unpacked_size(file.stat().st_size)
    with guarded("an XDF file", "pyxdf"), real_path(file) as path:
        whole = _is_whole(path.read_bytes())
        streams, _ = pyxdf.load_xdf(path, synchronize_clocks=False, dejitter_timestamps=False)
        channels = [channel for stream in streams for channel in _channels(stream)]
    if not channels:
        raise ReadError("it is truncated, or holds no stream of samples at 50 Hz or more")
    irregular = [
        stream
        for stream in streams
        if ecg_merit(_field(stream["info"], "type") or "") is not None
        and not any(_channels(stream))
    ]
    unread = ("an ECG stream without a steady rate of 50 Hz or more",) if irregular else ()
    return Contents(channels, None, unread, () if whole else ("it is cut short",))
