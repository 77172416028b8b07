"""BIDS physiological recordings: a table without a heading, described by a JSON file."""

import json
from dataclasses import replace
from pathlib import Path

from afgpu.errors import ReadError
from afgpu.io.cells import read_text
from afgpu.io.containers import File, beside
from afgpu.io.formats.roles import Column

_MOST_LEVELS = 4


def sidecar_of(file: File) -> File | None:
    """Return a recording's own JSON file, or one that it inherits from a folder above."""
    if not file.stem.endswith("_physio"):
        return None
    if (own := beside(file, f"{file.stem}.json")).is_file():
        return own
    outer = getattr(file, "container", file)
    for above in list(outer.absolute().parents)[:_MOST_LEVELS] if isinstance(outer, Path) else ():
        entities, sidecars = set(file.stem.split("_")), above.glob("*physio.json")
        fitting = (one for one in sidecars if set(one.stem.split("_")) <= entities)
        if found := max(fitting, key=lambda one: len(one.name), default=None):
            return found
    return None


def described(columns: list[Column], sidecar: File) -> tuple[list[Column], float]:
    """The columns with their names and units, and the sampling rate."""
    try:
        about = json.loads(read_text(sidecar))
        named = [
            replace(column, name=str(name), unit=str(about.get(name, {}).get("Units", "")))
            for column, name in zip(columns, about["Columns"], strict=True)
        ]
        return named, float(about["SamplingFrequency"])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ReadError(f"{sidecar.name} is damaged, or does not describe its columns") from None
