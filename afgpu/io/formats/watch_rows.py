"""Withings' and Fitbit's tables, with a row for each ECG and all its samples in one cell."""

import re

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import read_text
from afgpu.io.containers import File, remembered
from afgpu.io.formats.columns import NO_RATE
from afgpu.io.formats.packets import CELL
from afgpu.io.recording import Channel, Contents, ReadOptions
from afgpu.io.starts import written_start


@remembered
def _rows(file: File, encoding: str | None) -> dict[str, dict[str, str]]:
    """Named by their time, and oldest first, so that a later export leaves their numbers alone."""
    text = re.sub(r'^"?sep=.*\n', "", read_text(file, encoding))
    heading, *lines = (line for line in text.split("\n") if line.strip(" ,;\t"))
    cell = re.compile(CELL.format(max(",;\t", key=heading.count)))
    names, *cells = (
        [one.strip('" ') for one in cell.findall(own)] for own in (heading.lower(), *lines)
    )
    rows = {}
    for number, row in enumerate((dict(zip(names, own, strict=False)) for own in cells), 1):
        row["date"] = row.get("date") or row.get("reading_time") or ""
        name = re.sub(r"[^A-Za-z0-9]+", "-", row["date"])[:40].strip("-")
        rows[name if name and name not in rows else f"{name}-{number}".lstrip("-")] = row
    return dict(sorted(rows.items()))


def parts(file: File, options: ReadOptions) -> list[str]:
    return list(_rows(file, options.encoding))


def read(file: File, options: ReadOptions) -> Contents:
    if not (row := _rows(file, options.encoding).get(options.part or "")):
        raise ReadError(
            "it holds no such row" if options.part else "it has a header but no samples"
        )
    samples, rate = row.get("signal") or row.get("waveform_samples") or "", row.get("frequency")
    try:
        values = np.array(re.sub(r"[\[\],;]", " ", samples).split(), float)
        fs = float(rate.replace(",", ".")) if rate else options.fs
    except ValueError:
        raise ReadError("its samples or its rate are not plain numbers") from None
    if not fs:
        raise ReadError(f"{NO_RATE} (Fitbit's watches sample at 250 Hz)")
    return Contents(
        [Channel.of(values, fs, "ECG", "uV" if "signal" in row else "")], written_start(row["date"])
    )
