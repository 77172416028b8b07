"""A twelve-lead ECG as clinicians read one: three rows of four leads, above a rhythm strip."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from afgpu.io.recording import Channel
from afgpu.report.paper import MM_PER_MV, MM_PER_S, paper_signal, svg_path

SHEET_S = 10.0
_ROWS = ("I", "aVR", "V1", "V4"), ("II", "aVL", "V2", "V5"), ("III", "aVF", "V3", "V6")
_NAMES = {name.lower(): name for row in _ROWS for name in row}
# Einthoven's and Goldberger's weights of leads I and II. Many carts store only those two.
_DERIVED = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}
_PULSE_MM, _ROW_MM, _FIRST_ZERO_MM, _HEIGHT_MM = 10, 30, 20, 125


def standard_leads(leads: Sequence[Channel]) -> dict[str, Channel]:
    """By their usual names; none, unless all twelve are there or follow from I and II."""
    found: dict[str, Channel] = {}
    for lead in leads:
        words = re.findall(r"[a-z]+\d*", re.sub(r"ecg|ekg|lead", " ", lead.name.lower()))
        if len(words) == 1 and (name := _NAMES.get(words[0].removeprefix("d"))):
            found.setdefault(name, lead)
    return found if found.keys() | _DERIVED.keys() == set(_NAMES.values()) else {}


def sheet(leads: Sequence[Channel], start_s: float) -> dict[str, Any] | None:
    """Ten seconds from about a time, in millimetres of paper; None without twelve leads.

    Each column goes on where the one before it ends. A tall complex runs into the next row, as on
    a print, and is never rescaled.
    """
    if not (named := standard_leads(leads)):
        return None
    seconds = min(SHEET_S, named["II"].duration_s)
    start_s = max(min(start_s, named["II"].duration_s - seconds), 0)
    shown = {name: paper_signal(own, start_s, start_s + seconds) for name, own in named.items()}
    derived = [name for name in _DERIVED if name not in shown]
    shown |= {name: np.dot(_DERIVED[name], [shown["I"], shown["II"]]) for name in derived}
    rhythm = max(("II", "V1", *shown), key=lambda name: round(np.isfinite(shown[name]).mean(), 1))
    traces = []
    for number, row in enumerate((*_ROWS, (rhythm,))):
        zero = _FIRST_ZERO_MM + _ROW_MM * number
        for column, name in enumerate(row):
            left = _PULSE_MM + MM_PER_S * seconds * column / len(row)
            mm = zero - MM_PER_MV * np.array_split(shown[name], len(row))[column]
            path = svg_path(mm.clip(0, _HEIGHT_MM), left)
            pulse = f"M{left:g} {zero - 7}v4m0 6v4" if column else f"M1 {zero}h2v-10h5v10h1"
            traces.append({"name": name, "x": left + 1.5, "y": zero - 11, "path": pulse + path})
    return {
        "start_s": start_s,
        "width": round(_PULSE_MM + MM_PER_S * SHEET_S),
        "height": _HEIGHT_MM,
        "traces": traces,
        "derived": derived,
    }
