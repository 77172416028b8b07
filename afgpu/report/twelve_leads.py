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
_PULSE_MM, _HALF_ROW_MM, _MARGIN_MM = 10, 15, 5
TALLEST_MV = 10.0  # either way; more is no ECG, and is cut off


def standard_leads(leads: Sequence[Channel]) -> dict[str, Channel]:
    """Return the twelve leads by name, or none unless all are there or follow from I and II."""
    found: dict[str, Channel] = {}
    for lead in leads:
        words = re.findall(r"[a-z]+\d*", re.sub(r"ecg|ekg|lead", " ", lead.name.lower()))
        if len(words) == 1 and (name := _NAMES.get(words[0].removeprefix("d"))):
            found.setdefault(name, lead)
    return found if found.keys() | _DERIVED.keys() == set(_NAMES.values()) else {}


def _squares(mm: float) -> int:
    """Return the room for a wave of this height, in millimetres of whole large squares."""
    return max(5 * int(np.ceil((mm + 0.5) / 5)), _HALF_ROW_MM)


def sheet(
    leads: Sequence[Channel], start_s: float, mm_per_mv: float = MM_PER_MV
) -> dict[str, Any] | None:
    """Ten seconds from about a time, in millimetres of paper; None without twelve leads.

    Each column goes on where the one before it ends. A row is as tall as its complexes need.
    """
    if not (named := standard_leads(leads)):
        return None
    seconds = min(SHEET_S, named["II"].duration_s)
    start_s = max(min(start_s, named["II"].duration_s - seconds), 0)
    shown = {name: paper_signal(own, start_s, start_s + seconds) for name, own in named.items()}
    derived = [name for name in _DERIVED if name not in shown]
    shown |= {name: np.dot(_DERIVED[name], [shown["I"], shown["II"]]) for name in derived}
    rhythm = max(("II", "V1", *shown), key=lambda name: round(np.isfinite(shown[name]).mean(), 1))
    traces, bottom = [], _MARGIN_MM
    for row in (*_ROWS, (rhythm,)):
        parts = [np.array_split(shown[name], len(row))[at] for at, name in enumerate(row)]
        parts = [mm_per_mv * part.clip(-TALLEST_MV, TALLEST_MV) for part in parts]
        known = np.nan_to_num(np.concatenate(parts))
        zero = bottom + _squares(max(known.max(), mm_per_mv))
        bottom = zero + _squares(-known.min())
        for column, (name, mm) in enumerate(zip(row, parts, strict=True)):
            left = _PULSE_MM + MM_PER_S * seconds * column / len(row)
            pulse = f"M1 {zero}h2v-{mm_per_mv:g}h5v{mm_per_mv:g}h1"
            path = (f"M{left:g} {zero - 7}v4m0 6v4" if column else pulse) + svg_path(
                zero - mm, left
            )
            traces.append({"name": name, "x": left + 1.5, "y": zero - 11, "path": path})
    return {
        "start_s": start_s,
        "width": round(_PULSE_MM + MM_PER_S * SHEET_S),
        "height": bottom,
        "traces": traces,
        "derived": derived,
    }
