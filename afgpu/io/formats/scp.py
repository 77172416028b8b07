"""SCP-ECG (EN 1064)."""

from afgpu.io.containers import File, head_of
from afgpu.io.formats import heal_force
from afgpu.io.formats.carts import read_with
from afgpu.io.recording import Contents, ReadOptions


def read(file: File, options: ReadOptions) -> Contents:
    if heal_force.is_its_dialect(head_of(file, 4096)):
        return heal_force.read(file)
    return read_with("scp_ecg", "SCPECGParser", "an SCP-ECG file", file)
