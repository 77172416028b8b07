"""From the named arrays of a NumPy or MATLAB file to its signals."""

import re
from dataclasses import replace

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.columns import interpret
from afgpu.io.formats.intervals import could_be_intervals
from afgpu.io.formats.roles import Column, is_time_name
from afgpu.io.leads import TWELVE, ecg_merit
from afgpu.io.left_out import could_be_ecg
from afgpu.io.recording import Beats, Channel, Contents, ReadOptions, check_channel_count
from afgpu.io.starts import written_start

RATE = re.compile(
    r"(?i)(fs|sr|s?_?freq(uency)?|s_?rate|rate|sampl(e|ing)_?(rate|freq(uency)?))(_?hz)?"
)
_LEAD_NAMES = re.compile(r"(?i)leads?|channels?|labels|desc|(lead|channel|ch|sig)_?names?")
_START = re.compile(r"(?i)start_?(date_?)?time|start|acquisition_?(date_?)?time")
_UNITS = re.compile(r"(?i)units?")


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
    if len(leads) != len(rows) == len(TWELVE):
        leads, note = TWELVE, "its 12 signals have no names, and were taken as the standard leads"
    elif len(leads) != len(rows):
        prefix = "" if ecg_merit(name) is None else "ECG"
        leads = [prefix and f"{prefix}{index}" for index in range(len(rows))]
    units = units if len(units) == len(rows) else (units or [""])[:1] * len(rows)
    return [
        Column(a.strip(), b.strip(), row, note=note)
        for a, b, row in zip(leads, units, rows, strict=True)
    ]


def stated_rate(variables: dict[str, np.ndarray]) -> float | None:
    rates = _value(variables, RATE, "fiu")
    return float(rates[0]) if len(set(rates)) == 1 else None


def stated_leads(variables: dict[str, np.ndarray]) -> list[str]:
    return _value(variables, _LEAD_NAMES, "U")


def _unread(name: str, array: np.ndarray, contents: Contents) -> bool:
    """Whether a short array could be more of what the long ones are."""
    if isinstance(contents.found, Beats):
        return max(array.shape) == array.size and could_be_intervals(array.ravel())
    fs = contents.found[0].fs
    rows = array.reshape(-1, array.shape[-1]) if array.shape[-1] == max(array.shape) else array.T
    signals = rows.reshape(-1, rows.shape[-1])[:12]
    return not is_time_name(name) and any(could_be_ecg(Channel.of(x, fs, name)) for x in signals)


def interpret_variables(
    path: File, variables: dict[str, np.ndarray], options: ReadOptions
) -> Contents:
    """Take the longest arrays for signals. Short ones may give the rate, unit and lead names."""
    arrays = {key: v for key, v in variables.items() if v.dtype.kind in "fiu" and v.size > 2}
    if not arrays:
        raise ReadError("it holds no array of real numbers")
    lengths = {name: max(array.shape) for name, array in arrays.items()}
    untimed = [size for name, size in lengths.items() if not is_time_name(name)]
    longest = max(untimed or lengths.values())
    leads, units = stated_leads(variables), _value(variables, _UNITS, "U")
    used = [
        name
        for name, size in lengths.items()
        if size == longest or name == options.lead or ecg_merit(name) is not None
    ]
    columns = [column for name in used for column in _columns(name, arrays[name], leads, units)]
    contents = interpret(path, columns, stated_rate(variables), options)
    others = [name for name in arrays if name not in used and not options.lead]
    unread = any(_unread(name, arrays[name], contents) for name in others[:64])
    start = written_start(next(iter(_value(variables, _START, "U")), None))
    contents = replace(contents, start=contents.start or start)
    return contents.besides(["its shorter arrays (see --signals exams)"] if unread else [])
