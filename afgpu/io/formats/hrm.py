"""Polar's .hrm files, if they were recorded in RR mode."""

import re

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import read_text
from afgpu.io.containers import File
from afgpu.io.formats.intervals import from_intervals
from afgpu.io.recording import Contents, ReadOptions
from afgpu.io.starts import numbers_in, start_at

_RR_MODE = "238"


def read(file: File, options: ReadOptions) -> Contents:
    text = read_text(file, options.encoding)
    mode, data = re.search(r"(?m)^Interval=(\d+)", text), re.search(r"\[HRData\]([^\[]*)", text)
    if not (mode and data):
        raise ReadError("it is damaged or truncated, or is not a Polar .hrm file")
    if mode[1] != _RR_MODE:
        raise NotARecordingError("it holds mean heart rates, as it was not recorded in RR mode")
    beats = from_intervals(file, np.array(re.findall(r"(?m)^\s*(\d{1,9})\b", data[1]), float), 1e-3)
    day = re.search(r"(?m)^Date=(\d{4})(\d\d)(\d\d)", text)
    clock = re.search(r"(?m)^StartTime=(.*)", text)
    return Contents(
        beats,
        start_at(
            tuple(map(int, day.groups())) if day else None, numbers_in(clock[1] if clock else "")
        ),
    )
