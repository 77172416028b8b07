"""Polar's .hrm files, if they were recorded in RR mode."""

import re

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import read_text
from afgpu.io.containers import File
from afgpu.io.formats.intervals import from_intervals
from afgpu.io.recording import Beats, ReadOptions

_RR_MODE = "238"


def read(file: File, options: ReadOptions) -> Beats:
    text = read_text(file)
    mode, data = re.search(r"(?m)^Interval=(\d+)", text), re.search(r"\[HRData\]([^\[]*)", text)
    if not (mode and data):
        raise ReadError("it is damaged or truncated, or is not a Polar .hrm file")
    if mode[1] != _RR_MODE:
        raise NotARecordingError("it holds mean heart rates, as it was not recorded in RR mode")
    return from_intervals(file, np.array(re.findall(r"(?m)^\s*(\d{1,9})\b", data[1]), float), 1e-3)
