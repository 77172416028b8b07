"""From the named arrays of a NumPy or MATLAB file to its signals."""

import re

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.columns import Column, interpret
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import Beats, Channel, ReadOptions, check_channel_count

_RATE = re.compile(
    r"(?i)(fs|sr|s?_?freq(uency)?|s_?rate|rate|sampl(e|ing)_?(rate|freq(uency)?))(_?hz)?"
)
_LEAD_NAMES = re.compile(r"(?i)leads?|channels?|labels|desc|(lead|channel|ch|sig)_?names?")
_UNITS = re.compile(r"(?i)units?")
_TWELVE = "I II III aVR aVL aVF V1 V2 V3 V4 V5 V6".split()


def _value(variables: dict[str, np.ndarray], name: re.Pattern[str], kinds: str) -> list:
    found = (v for key, v in variables.items() if name.fullmatch(key) and v.dtype.kind in kinds)
    return next((v.ravel().tolist() for v in found if v.size <= 1024), [])


def _columns(name: str, array: np.ndarray, leads: list[str], units: list[str]) -> list[Column]:
    """Time runs along the longer axis."""
    array = array.squeeze()
    if array.ndim > 2:
        raise ReadError(f"an array has the shape {array.shape}; a recording has one or two axes")
    if array.ndim == 1:
        return [Column(name, units[0] if units else "", array)]
    rows = array if array.shape[0] < array.shape[1] else array.T
    check_channel_count(len(rows))
    note = ""
    if len(leads) != len(rows) == len(_TWELVE):
        leads, note = _TWELVE, "its 12 signals have no names, and were taken as the standard leads"
    elif len(leads) != len(rows):
        prefix = "" if ecg_merit(name) is None else "ECG"
        leads = [prefix and f"{prefix}{index}" for index in range(len(rows))]
    units = units if len(units) == len(rows) else (units or [""])[:1] * len(rows)
    return [
        Column(a.strip(), b.strip(), row, note=note)
        for a, b, row in zip(leads, units, rows, strict=True)
    ]


def interpret_variables(
    path: File, variables: dict[str, np.ndarray], options: ReadOptions
) -> list[Channel] | Beats:
    """The longest arrays are the signals; short ones may give the rate, unit and lead names."""
    arrays = {key: v for key, v in variables.items() if v.dtype.kind in "fiu" and v.size > 2}
    if not arrays:
        raise ReadError("it holds no array of real numbers")
    longest = max(max(array.shape) for array in arrays.values())
    leads, units = _value(variables, _LEAD_NAMES, "U"), _value(variables, _UNITS, "U")
    columns = [
        column
        for name, array in arrays.items()
        if max(array.shape) == longest or name == options.lead or ecg_merit(name) is not None
        for column in _columns(name, array, leads, units)
    ]
    rates = _value(variables, _RATE, "fiu")
    return interpret(path, columns, float(rates[0]) if len(rates) == 1 else None, options)
