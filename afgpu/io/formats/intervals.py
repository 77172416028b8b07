"""Beats without a signal: lists of RR intervals, and of the times of R peaks."""

import re

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.recording import MAX_DAYS, Beats

INTERVAL_NAME = re.compile(
    r"(?i)(r-?r|nn|ibi|pp(?=[i _-]))i?([ _-]?intervall?[se]?)?([ _-]?\d{1,2})?|intervals?"
)
USUAL_S = 0.2, 3.0
_LONGEST_PAUSE_S = 6.0
_LONGEST_GAP_S, _FILLERS = 6 * 3600, (2**16 - 1, 99_999, 999_999)


def is_interval_heading(cell: str) -> bool:
    """Whether a heading names intervals, with or without their unit."""
    return bool(INTERVAL_NAME.fullmatch(re.split(r"[ _]*[(\[]|_m?s$", cell)[0]))


def mostly_intervals(values: np.ndarray) -> bool:
    """Whether nearly all of some numbers would be a heartbeat's length, in s or in ms."""
    within = ((USUAL_S[0] * per <= values) & (values <= USUAL_S[1] * per) for per in (1, 1000))
    return any(own.mean() > 0.9 for own in within)


def could_be_intervals(values: np.ndarray) -> bool:
    """Whether they are also enough for a recording, and vary."""
    known = values[np.isfinite(values)]
    return len(known) > 12 and mostly_intervals(known) and bool(np.ptp(known) > 0)


def _is_garbage(values: np.ndarray, scale: float) -> np.ndarray:
    """A long interval is a gap, unless it is a device's filler or outlasts all the real ones."""
    seconds = values * scale
    real_s = max(seconds[seconds <= _LONGEST_PAUSE_S].sum(), 60)
    return np.isin(values, _FILLERS) | (seconds > min(real_s, _LONGEST_GAP_S))


def from_intervals(
    file: File, values: np.ndarray, scale: float | None, stamps_s: np.ndarray | None = None
) -> Beats:
    """``scale`` is seconds in one unit. Stamps show time that the intervals leave out."""
    known = np.isfinite(values) & (values > 0)
    rr = values[known].astype(float)
    usual = float(np.median(rr)) if len(rr) > 2 else 0.0
    scale = scale or (1e-3 if usual > 20 else 1.0)
    if not USUAL_S[0] <= usual * scale <= USUAL_S[1] or (values < 0).mean() > 0.01:
        raise ReadError(
            "its values are not RR intervals in s or ms; "
            "if they are a signal, give its rate with --fs"
        )
    garbage = _is_garbage(rr, scale)
    notes = (f"{garbage.sum():,} of its numbers are too large to be intervals, and were left out",)
    rr = rr[~garbage] * scale
    if stamps_s is not None:
        passed = np.diff(np.fmax.accumulate(stamps_s[known][~garbage]), prepend=np.nan)
        rr = np.where(passed > rr + _LONGEST_PAUSE_S, passed, rr)
    if not rr.sum() < MAX_DAYS * 86400:
        raise ReadError(f"its intervals add up to more than the limit of {MAX_DAYS} days")
    times = np.concatenate([[0], rr.cumsum()])
    return Beats(file, times, float(times[-1]), notes=notes if garbage.any() else ())


def from_peaks(file: File, times: np.ndarray, scale: float | None) -> Beats | None:
    """None unless the times advance as heartbeats do. ``scale`` is seconds in one unit."""
    times = times[np.isfinite(times)].astype(float)
    steps = np.diff(times)
    if len(steps) < 3 or (steps <= 0).any() or np.ptp(steps) < 1e-9 * steps[0]:
        return None
    usual = float(np.median(steps))
    if not scale and usual > USUAL_S[1]:
        raise ReadError(
            "it lists R peaks, but not their unit; give --units ms, or --fs for sample numbers"
        )
    if not USUAL_S[0] <= usual * (scale or 1.0) <= USUAL_S[1]:
        return None
    beats = from_intervals(file, steps, scale or 1.0, times[1:] * (scale or 1.0))
    start_s = times[0] * (scale or 1.0)  # kept, unless it is a date or a time of day
    start_s = start_s if 0 <= start_s < 600 else 0.0
    return Beats(file, beats.times + start_s, beats.duration_s + start_s)
