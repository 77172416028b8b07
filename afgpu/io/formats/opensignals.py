"""PLUX OpenSignals text, whose rate and sensors are in a line of JSON."""

import json
from dataclasses import replace

from afgpu.errors import ReadError
from afgpu.io.cells import read_text
from afgpu.io.containers import File
from afgpu.io.formats.columns import interpret
from afgpu.io.formats.table import parse_table
from afgpu.io.recording import Contents, ReadOptions
from afgpu.io.starts import numbers_in, start_at


def read(file: File, options: ReadOptions) -> Contents:
    head, _, body = read_text(file, options.encoding).partition("# EndOfHeader")
    try:
        described = json.loads(head[head.index("{") : head.rindex("}") + 1])
        devices = sorted(described.values(), key=lambda one: one.get("position", 0))
        names, fs = [], float(devices[0]["sampling rate"])
        for device in devices:
            sensors = dict(zip(device["label"], device["sensor"], strict=True))
            for name in device["column"]:
                names.append(f"{sensors[name]} {name}" if name in sensors else str(name))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ReadError("its OpenSignals header is damaged or truncated") from None
    columns = parse_table(body).columns
    if len(columns) != len(names):
        raise ReadError(f"its header names {len(names)} columns, and it holds {len(columns)}")
    # I1 and O1 are switches, and not lead I.
    renamed = (replace(one, name=name) for one, name in zip(columns, names, strict=True))
    kept = [one for one in renamed if " " in one.name or one.name == "nSeq"]
    day, clock = (numbers_in(str(devices[0].get(key))) for key in ("date", "time"))
    return replace(interpret(file, kept, fs, options), start=start_at(day, clock))
