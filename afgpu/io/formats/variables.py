"""From the named arrays of a NumPy or MATLAB file to its signals."""

import re
from pathlib import Path

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.formats.columns import Column, interpret
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import Beats, Channel, ReadOptions, check_channel_count

_RATE = re.compile(r"(?i)(fs|sr|s_?freq|s_?rate|rate|sampl(e|ing)_?(rate|freq(uency)?))(_?hz)?")
_LEAD_NAMES = re.compile(r"(?i)leads?|channels?|labels|(lead|channel|ch|sig)_?names?")
_UNITS = re.compile(r"(?i)units?")


def _value(variables: dict[str, np.ndarray], name: re.Pattern[str], kinds: str) -> list:
    found = (v for key, v in variables.items() if name.fullmatch(key) and v.dtype.kind in kinds)
    return next((v.ravel().tolist() for v in found if v.size <= 1024), [])


def _columns(name: str, array: np.ndarray, leads: list[str], unit: str) -> list[Column]:
    """Time runs along the longer axis."""
    array = array.squeeze()
    if array.ndim > 2:
        raise ReadError(f"an array has the shape {array.shape}; a recording has one or two axes")
    if array.ndim == 1:
        return [Column(name, unit, array)]
    rows = array if array.shape[0] < array.shape[1] else array.T
    check_channel_count(len(rows))
    if len(leads) != len(rows):
        prefix = "" if ecg_merit(name) is None else "ECG"
        leads = [prefix and f"{prefix}{index}" for index in range(len(rows))]
    return [Column(lead.strip(), unit, row) for lead, row in zip(leads, rows, strict=True)]


def interpret_variables(
    path: Path, variables: dict[str, np.ndarray], options: ReadOptions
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
        for column in _columns(name, array, leads, units[0] if units else "")
    ]
    rates = _value(variables, _RATE, "fiu")
    return interpret(path, columns, float(rates[0]) if len(rates) == 1 else None, options)
