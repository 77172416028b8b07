"""Withings' and Fitbit's tables, with a row for each ECG and all its samples in one cell."""

import re
from typing import NamedTuple

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import read_text
from afgpu.io.containers import File, remembered
from afgpu.io.formats.columns import NO_RATE
from afgpu.io.recording import Channel, Contents, ReadOptions
from afgpu.io.starts import written_start

# The csv module refuses cells as long as these.
_CELL = r'(?:^|{0})\s*("[^"]*"|\[[^\]]*\]|[^{0}]*)'


class _Row(NamedTuple):
    samples: str
    rate: str
    unit: str
    date: str


@remembered
def _rows(file: File) -> dict[str, _Row]:
    """Named by their time, which stays the same when a later export adds rows."""
    text = re.sub(r'^"?sep=.*\n', "", read_text(file))
    heading, *lines = (line for line in text.split("\n") if line.strip(" ,;\t"))
    cell = re.compile(_CELL.format(max(",;\t", key=heading.count)))
    names, rows = [name.strip('" ').lower() for name in cell.findall(heading)], {}
    for number, line in enumerate(lines, 1):
        own = dict(zip(names, (one.strip('" ') for one in cell.findall(line)), strict=False))
        date = own.get("date") or own.get("reading_time") or ""
        name = re.sub(r"[^A-Za-z0-9]+", "-", date)[:40].strip("-")
        name = name if name and name not in rows else f"{name}-{number}".lstrip("-")
        samples = own.get("signal") or own.get("waveform_samples") or ""
        rows[name] = _Row(samples, own.get("frequency", ""), "uV" if "signal" in own else "", date)
    return rows


def parts(file: File, options: ReadOptions) -> list[str]:
    return list(_rows(file))


def read(file: File, options: ReadOptions) -> Contents:
    if not (row := _rows(file).get(options.part or "")):
        raise ReadError(
            "it holds no such row" if options.part else "it has a header but no samples"
        )
    try:
        values = np.array(re.sub(r"[\[\],;]", " ", row.samples).split(), float)
        fs = float(row.rate.replace(",", ".")) if row.rate else options.fs
    except ValueError:
        raise ReadError("its samples or its rate are not plain numbers") from None
    if not fs:
        raise ReadError(f"{NO_RATE} (Fitbit's watches sample at 250 Hz)")
    return Contents([Channel.of(values, fs, "ECG", row.unit)], written_start(row.date))
