"""What a program passes as a signal (arrays, tensors, paths, or lists of them) as recordings."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.checks import described
from afgpu.errors import UsageError
from afgpu.io.leads import in_millivolts, named_lead
from afgpu.io.reader import open_file
from afgpu.io.recording import AnyRecording, Beats, Channel, ReadOptions, Recording, check_limits

_MOST_LEADS = 64  # a 2-D array with rows this short is (samples, leads), and not a batch


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def as_samples(signal: Any) -> np.ndarray:
    if hasattr(signal, "detach"):
        signal = signal.detach().cpu().float()
    try:
        values = np.asarray(signal)
    except ValueError as error:  # its rows are of unequal lengths
        raise UsageError("a signal is an array of real numbers, (samples,)") from error
    if values.dtype.kind not in "fiu":
        raise UsageError(f"a signal is an array of real numbers; not {described(signal)}")
    return values


def recording_of(
    values: np.ndarray, fs: float, units: str | None = None, name: str = "signal"
) -> Recording:
    """Return ``(samples,)`` or ``(leads, samples)`` as a recording."""
    names = ["signal"] if values.ndim == 1 else [f"signal {at}" for at in range(len(values))]
    rows = zip(np.atleast_2d(values), names, strict=True)
    leads = [Channel.of(row, float(fs), own, "mV") for row, own in rows]
    check_limits(leads[0])
    return Recording(Path(name), tuple(in_millivolts(lead, units or "mV") for lead in leads))


def _rows(signal: Any, options: ReadOptions) -> np.ndarray:
    """One to three axes. With a ``lead``, the shorter of two axes is the leads."""
    values = as_samples(signal)
    shapes = "(samples,), (batch, samples) or (batch, leads, samples)"
    if values.ndim > 2 and not (
        values.ndim == 3 and 0 < values.shape[1] <= _MOST_LEADS < values.shape[2]
    ):
        raise UsageError(f"a signal is {shapes}, not {values.shape}")
    if options.lead is not None:
        in_rows = values.ndim < 2 or (values.ndim == 2 and len(values) < values.shape[1])
        leads = np.atleast_2d(values if in_rows else values.swapaxes(0, 1))
        if not options.lead.isdecimal() or int(options.lead) >= len(leads):
            raise UsageError(
                f"an array's lead is a position from 0 to {len(leads) - 1}, not {options.lead!r}"
            )
        return leads[int(options.lead)]
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim == 0 or (values.ndim == 2 and values.shape[1] <= _MOST_LEADS):
        raise UsageError(f"a signal is {shapes}, not {values.shape}")
    return values


def _is_list(given: Any) -> bool:
    """Of recordings, and not of one recording's samples."""
    if getattr(given, "dtype", None) == np.dtype(object):
        given = list(given)
    if not isinstance(given, list | tuple):
        return False
    one = next(iter(given), "")
    return is_path(one) or isinstance(one, Recording | Beats) or as_samples(one).size > _MOST_LEADS


def recordings_of(
    given: Any, options: ReadOptions, name: str = "signal"
) -> tuple[list[AnyRecording], bool]:
    """The recordings, and whether they came as a batch."""
    if is_path(given):
        return [open_file(given, options)], False
    if isinstance(given, Recording | Beats):
        if options.units:
            raise UsageError("an open recording is in millivolts already; pass units to afgpu.read")
        if options.lead is not None and isinstance(given, Recording):
            given = replace(given, leads=(named_lead(list(given.leads), options.lead),))
        return [given], False
    if _is_list(given):
        parts = [recordings_of(one, options, f"{name} {at}") for at, one in enumerate(given)]
        if any(batch for _, batch in parts):
            raise UsageError("each signal in a list is (samples,); for one with leads, pass lead")
        return [recording for (recording,), _ in parts], True
    values = _rows(given, options)
    if options.fs is None:
        raise UsageError("an array needs its sampling rate: pass fs")
    if values.ndim == 1:
        return [recording_of(values, options.fs, options.units, name)], False
    named = ((f"{name} {at}", row) for at, row in enumerate(values))
    return [recording_of(row, options.fs, options.units, own) for own, row in named], True
