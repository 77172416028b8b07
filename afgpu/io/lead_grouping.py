"""Telling the leads of one ECG, which share their beats, from separate exams, which do not."""

import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afgpu.io.likeness import look_of
from afgpu.io.recording import Channel

_PROBE_S, _LEAST_COMMON_S, _MOST_COMPARED = 20, 2, 24
_GRID_HZ, _QRS_STEPS = 100, 10
# In PTB-XL, Chapman and LUDB, every lead has a likeness above 0.7 to another lead in 98% of exams.
# That of two patients' leads is below 0.15 in 90% of pairs, and above 0.45 in 1%.
_SURE, _SHARED, _UNLIKE = 0.75, 0.5, 0.3
_TAKEN_AS = {
    False: "its signals may not all share their beats, but they were taken as leads of one "
    "recording; settle it with --signals exams or --signals leads",
    True: "some of its signals may share their beats, but each was taken as an exam; "
    "settle it with --signals leads or --signals exams",
}


class LeadGrouping(NamedTuple):
    are_exams: bool
    is_clear: bool = True

    @property
    def doubt(self) -> str:
        """What the user is told if the beats do not settle it."""
        return "" if self.is_clear else _TAKEN_AS[self.are_exams]


def compared(count: int) -> list[int]:
    """Which of many signals to compare: the first, and others at uneven steps."""
    if count <= _MOST_COMPARED:
        return list(range(count))
    half = _MOST_COMPARED // 2
    return [*range(half), *sorted(random.Random(0).sample(range(half, count), half))]


def _envelopes(rows: np.ndarray, fs: float) -> np.ndarray:
    """The curvature of each signal over the width of a QRS complex, whatever its shape."""
    step = max(round(fs / _GRID_HZ), 1)
    end = rows.shape[1] // step * step
    coarse = np.sum([rows[:, at:end:step] for at in range(step)], 0)
    smooth = coarse[:, 1:] + coarse[:, :-1]  # without mains hum
    bends = np.abs(smooth[:, 4:] - 2 * smooth[:, 2:-2] + smooth[:, :-4])
    bends = np.nan_to_num(bends, nan=0, posinf=0).cumsum(1, dtype=float)
    return bends[:, _QRS_STEPS:] - bends[:, :-_QRS_STEPS]


def _likeness(rows: np.ndarray, fs: float) -> np.ndarray:
    """The correlation of each pair of envelopes where neither is flat; NaN if that is brief."""
    with np.errstate(all="ignore"):
        envelopes = _envelopes(rows, fs)
        live = (envelopes > 0).astype(float)
        common, sums = live @ live.T, envelopes @ live.T
        spread = envelopes**2 @ live.T - sums**2 / common
        together = envelopes @ envelopes.T - sums * sums.T / common
        likeness = together / np.sqrt(spread * spread.T)
    return np.where(common >= _LEAST_COMMON_S * _GRID_HZ, likeness, np.nan)


def _largest_family(likeness: np.ndarray) -> int:
    """How many signals are linked by their beats. Two that are never live at once are linked."""
    live = ~np.isnan(likeness.diagonal())
    links = ~(likeness[live][:, live] < _SHARED)
    return int((links @ links).sum(1).max(initial=0) + (~live).sum())


def _are_all_kin(likeness: np.ndarray) -> bool:
    """Two hearts at one rate may keep in step by chance, so a lone pair must be very alike."""
    chance = len(likeness) == 2 and likeness[0, 1] < _SURE
    return _largest_family(likeness) == len(likeness) and not chance


def group_leads(channels: Sequence[Channel]) -> LeadGrouping:
    """Decide whether signals at one rate are leads or exams. Only those like an ECG have a say."""
    channels = [channels[at] for at in compared(len(channels))]
    fs, length = channels[0].fs, min(channel.length for channel in channels)
    size = min(length, round(_PROBE_S * fs))
    likeness = np.full((len(channels),) * 2, np.nan)
    starts = sorted({(length - size) * quarter // 4 for quarter in range(5 * (length > 2 * size))})
    for start in starts or [0]:
        rows = np.stack([channel.read(start, start + size) for channel in channels])
        likeness = np.fmax(likeness, _likeness(rows, fs))
        if _are_all_kin(likeness) and not np.isnan(likeness).any():
            return LeadGrouping(False)
    hearts = [at for at, channel in enumerate(channels) if look_of(channel).is_ecg]
    likeness = likeness[hearts][:, hearts]
    family = _largest_family(likeness)
    if 2 * family > len(hearts) or not hearts:
        return LeadGrouping(False, _are_all_kin(likeness))
    pairs = likeness[np.triu_indices(len(hearts), 1)]
    return LeadGrouping(True, bool((pairs > _UNLIKE).sum() <= len(pairs) / 5))
