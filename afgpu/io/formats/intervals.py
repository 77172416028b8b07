"""Beats without a signal: lists of RR intervals, and of the times of R peaks."""

import re
from collections.abc import Sequence

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.clock import time_lost
from afgpu.io.containers import File
from afgpu.io.recording import MAX_DAYS, Beats

INTERVAL_NAME = re.compile(
    r"(?i)intervals?|(r-?r|nn|ibi|pp(?=[i _-]))i?"
    r"([ _-]?(intervall?[se]?|data|values?))?(ms)?([ _-]?\d{1,2})?"
)
USUAL_S = 0.2, 3.0
_LONGEST_PAUSE_S, _MOST_DRIFT, _PACE_ROWS = 6.0, 0.05, 50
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


def _each_beat_once(rr: np.ndarray, stamps_s: np.ndarray) -> np.ndarray:
    """Return the rows that are beats, of a table that has more intervals than time for them.

    A row that repeats the one before is another beat only once its interval has passed again.
    """
    firsts = np.flatnonzero(np.diff(rr, prepend=0) != 0)
    again_s = np.diff(stamps_s[firsts]) - rr[firsts[1:]]
    counts = 1 + np.nan_to_num(again_s / rr[firsts[:-1]]).round().clip(0, np.diff(firsts) - 1)
    return np.repeat(firsts, np.append(counts, 1).astype(int))


def _on_the_clock(rr: np.ndarray, stamps_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the intervals that are beats, and the seconds that are missing before each."""
    if pace_of(stamps_s, rr) < 1 - _MOST_DRIFT:
        rows = _each_beat_once(rr, stamps_s)
        rr, stamps_s = rr[rows], np.where(np.diff(rows, prepend=-1) > 0, stamps_s[rows], np.nan)
    known = np.flatnonzero(np.isfinite(stamps_s))
    if len(known) < 3:
        return rr, np.zeros(len(rr))
    lost, span_s = time_lost(stamps_s, rr), np.ptp(stamps_s[known])
    total_s = (rr + lost)[known[0] + 1 : known[-1] + 1].sum()
    if abs(total_s - span_s) > _MOST_DRIFT * span_s + _LONGEST_PAUSE_S:
        raise ReadError(
            f"its intervals add up to {total_s:,.0f} s, but its times span {span_s:,.0f} s, so "
            "beats are doubled or missing; if the times are wrong, remove their column"
        )
    return rr, lost


def pace_of(stamps: np.ndarray, rr: np.ndarray) -> float:
    """Return how far the stamps usually advance over some rows, for each second of intervals."""
    known = np.isfinite(stamps)
    stamps, ends = stamps[known], rr.cumsum()[known]
    lag = min(_PACE_ROWS, len(stamps) // 2)
    return (
        float(np.median((stamps[lag:] - stamps[:-lag]) / (ends[lag:] - ends[:-lag])))
        if lag
        else 1.0
    )


def from_intervals(
    file: File,
    values: np.ndarray,
    scale: float | None,
    stamps: np.ndarray | None = None,
    units: Sequence[float] = (1.0,),
) -> Beats:
    """Make beats of intervals in units of ``scale`` seconds, with any ``stamps`` as their clock."""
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
    rr, lost = rr[~garbage] * scale, np.zeros(np.count_nonzero(~garbage))
    if stamps is not None and (pace := pace_of(stamps := stamps[known][~garbage], rr)) > 0:
        rr, lost = _on_the_clock(rr, stamps * min(units, key=lambda size: abs(np.log(pace * size))))
    if not rr.sum() + lost.sum() < MAX_DAYS * 86400:
        raise ReadError(f"its intervals add up to more than the limit of {MAX_DAYS} days")
    ends = (rr + lost).cumsum()
    gaps = np.column_stack([ends - rr - lost, ends - rr])[lost > 0]
    times = np.sort(np.concatenate([[0], ends, gaps[:, 1]]))
    return Beats(file, times, float(times[-1]), notes=notes if garbage.any() else (), gaps=gaps)


def from_peaks(file: File, times: np.ndarray, scale: float | None) -> Beats | None:
    """Make beats of times in units of ``scale`` seconds, if they advance as heartbeats do."""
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
    beats = from_intervals(file, steps, scale or 1.0)
    start_s = times[0] * (scale or 1.0)  # kept, unless it is a date or a time of day
    start_s = start_s if 0 <= start_s < 600 else 0.0
    return Beats(file, beats.times + start_s, beats.duration_s + start_s)
