"""MFER (ISO 22077)."""

from afgpu.io.containers import File
from afgpu.io.formats.carts import read_with
from afgpu.io.recording import Channel, ReadOptions


def read(file: File, options: ReadOptions) -> list[Channel]:

    return read_with("mfer", "MFERParser", "an MFER file", file)
