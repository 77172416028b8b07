"""Telling a pause from an interval in which a beat was missed, by looking at the signal again.

A detector misses a few beats in 1,000, so a day's longest interval is seldom a pause.
"""

from collections.abc import Sequence

import numpy as np

from afgpu.io.recording import Channel, LeadOrBeats

_AFTER_T_S, _BEFORE_P_S, _QRS_S, _DRIFT_S = 0.48, 0.28, 0.1, 0.5
_BEAT_SHARE = 0.5  # of the smaller QRS beside it; a blocked P wave is seldom as large
_LONG, _ENOUGH_TRUE, _MOST_TRIED = 1.4, 4, 300  # times the median interval; and counts of them


def hides_a_beat(lead: Channel, start_s: float, end_s: float) -> bool:
    first = max(round((start_s - _QRS_S) * lead.fs), 0)
    x = lead.read(first, min(round((end_s + _QRS_S) * lead.fs), lead.length))
    margins_s = 2 * _QRS_S, _QRS_S + _AFTER_T_S, _QRS_S + _BEFORE_P_S
    qrs, after, before = (round(seconds * lead.fs) for seconds in margins_s)
    if len(x) - after - before < qrs:
        return False
    half = round(_DRIFT_S * lead.fs / 2)
    drift = np.convolve(x, np.full(2 * half + 1, 1 / (2 * half + 1)), "same")
    quiet = (x - drift)[after:-before]
    # Swings within a QRS's length, less the mean of 0.5 s, so that a drift does not count.
    stretches = np.lib.stride_tricks.sliding_window_view(quiet, qrs)[:: qrs // 4]
    smaller_qrs = min(np.ptp(x[:qrs]), np.ptp(x[-qrs:]))
    return bool(np.ptp(stretches, axis=1).max() > _BEAT_SHARE * smaller_qrs)


def false_pauses(
    leads: Sequence[LeadOrBeats], beats: np.ndarray, analysable: np.ndarray
) -> list[int]:
    """Of the longest intervals, those that hold a wave of a beat's size on either lead."""
    rr = np.diff(beats) * analysable
    signals = [one for one in leads[:2] if isinstance(one, Channel)]
    if len(rr) < 3 or not signals:
        return []
    long = np.flatnonzero(rr > _LONG * np.partition(rr, len(rr) // 2)[len(rr) // 2])
    false = list[int]()
    for tried, at in enumerate(long[np.argsort(-rr[long])[:_MOST_TRIED]].tolist()):
        if tried - len(false) == _ENOUGH_TRUE:
            break
        if any(hides_a_beat(lead, beats[at], beats[at + 1]) for lead in signals):
            false.append(at)
    return false
