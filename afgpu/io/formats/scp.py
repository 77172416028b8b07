"""SCP-ECG (EN 1064)."""

from afgpu.io.containers import File
from afgpu.io.formats.carts import read_with
from afgpu.io.recording import Channel, ReadOptions


def read(file: File, options: ReadOptions) -> list[Channel]:

    return read_with("scp_ecg", "SCPECGParser", "an SCP-ECG file", file)
