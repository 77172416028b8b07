"""ADInstruments LabChart's text and MATLAB exports. Their blocks are joined, with a gap between."""

import re
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import read_text
from afgpu.io.clock import join_blocks
from afgpu.io.containers import File
from afgpu.io.formats.table import parse_table
from afgpu.io.leads import is_other_signal
from afgpu.io.recording import Channel, Contents, ReadOptions, Start, check_channel_count
from afgpu.io.units import seconds_per

VARIABLES = {"data", "datastart", "dataend", "samplerate", "titles"}
_MATLAB_DAYS_BEFORE_EXCEL = 693_960


def _joined(blocks: list[list[Channel]]) -> list[Channel]:
    if len({tuple((one.name, one.fs, one.unit) for one in block) for block in blocks}) > 1:
        raise ReadError(
            "its blocks differ in their channels, rates or units; export them one by one"
        )
    note = f"its {len(blocks)} blocks were joined end to end" if len(blocks) > 1 else ""
    return [replace(join_blocks(list(own)), note=note) for own in zip(*blocks, strict=True)]


def _block(text: str) -> list[Channel]:
    pairs = re.findall(r"(?m)^(\w+)=\t?(.*)$", text[:20_000])
    head = {key: value.rstrip("\t").split("\t") for key, value in pairs}
    interval = re.fullmatch(r"(\d+(?:[.,]\d+)?(?:e-?\d)?) ?(\w+)", head["Interval"][0].strip())
    seconds = interval and float(interval[1].replace(",", ".")) * (seconds_per(interval[2]) or 0)
    body = re.sub(r"(?m)^\w+=.*$|\t#.*$", "", text)  # comments trail their rows
    columns = parse_table(body).columns
    if not (seconds and columns):
        raise ReadError("it is damaged or truncated: a block has no interval or no samples")
    titles = head.get("ChannelTitle") or [""] * max(len(columns) - 1, 1)
    if len(titles) > len(columns):
        raise ReadError(f"its header names {len(titles)} channels, and it holds {len(columns)}")
    units = head.get("UnitName") or [cell.rpartition(" ")[2] for cell in head.get("Range", [])]
    unit_of, fs = dict(enumerate(units)), round(1 / seconds, 6)
    return [
        Channel.of(column.values, fs, title.strip(), unit_of.get(at, "").strip(" *"))
        for at, (title, column) in enumerate(zip(titles, columns[-len(titles) :], strict=True))
    ]


def _start(excel_days: float) -> Start:
    if not 26_000 < excel_days < 140_000:  # from 1971 to 2283
        return None
    return datetime(1899, 12, 30) + timedelta(milliseconds=round(86_400_000 * excel_days))


def read(file: File, options: ReadOptions) -> Contents:
    blocks = re.split(r"(?m)^(?=Interval=)", text := read_text(file, options.encoding))[1:]
    days = re.search(r"(?m)^ExcelDateTime=\t(\d+[.,]\d+(e\+?\d\d?)?)", text[:2000])
    start = _start(float(days[1].replace(",", "."))) if days else None
    return Contents(_joined([_block(text) for text in blocks] or [[]]), start)


def from_variables(variables: dict[str, np.ndarray]) -> Contents:
    """Read a MATLAB export, which has one vector of samples and tables of places from 1."""
    titles = [title.strip() for title in variables["titles"].ravel()]
    data = variables["data"].ravel()
    check_channel_count(len(titles))
    units = ["", *(unit.strip() for unit in variables.get("unittext", np.empty(0)).ravel())]

    def table(name: str, default: float = 0.0) -> np.ndarray:
        if_absent = np.full_like(variables["datastart"], default)
        return variables.get(name, if_absent).reshape(len(titles), -1)

    def channel(at: int, block: int) -> Channel:
        places = "datastart", "dataend", "unittextmap"
        first, last, unit = (int(table(name)[at, block]) for name in places)
        offset, scale = table("scaleoffset")[at, block], table("scaleunits", 1)[at, block]
        values = (data[first - 1 : last] + offset) * scale
        fs = float(table("samplerate")[at, block])
        return Channel.of(values, fs, titles[at], units[max(unit, 0)])

    held = table("datastart") > 0
    filled, blocks = np.flatnonzero(held.all(1)).tolist(), range(held.shape[1])
    partly = [titles[at] for at in np.flatnonzero(held.any(1) & ~held.all(1))]
    unread = [f"{name}, which some blocks lack" for name in partly if not is_other_signal(name)]
    days = variables.get("blocktimes", np.zeros(1)).ravel()[0] - _MATLAB_DAYS_BEFORE_EXCEL
    channels = _joined([[channel(at, block) for at in filled] for block in blocks])
    return Contents(channels, _start(float(days)), tuple(unread))
