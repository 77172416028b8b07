"""Where no one has marked the beats: when the hand-set detector's can be taken for the truth."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from afgpu.dsp.beats import BeatDetector, beat_counts
from afgpu.findings.cuts import FS, Cutter
from afgpu.findings.timing import timing_of
from afgpu.models.decoding import LONGEST_WHOLE_S

_LEAST_LIKENESS, _LONGEST_INTERVAL = 0.8, 1.6  # the second is over the median interval
_AGREEING_SHARE = 0.7
_cutter = cache(Cutter)


def are_all_found(signal: Tensor, beats: np.ndarray) -> bool:
    """In one short lead: if every beat is like the rest, and no interval could hide another."""
    if len(beats) < 6 or len(signal) > LONGEST_WHOLE_S * FS:
        return False
    cuts = _cutter()(signal[None], None, timing_of(torch.from_numpy(beats)[None]), None)
    intervals = np.diff(beats, prepend=0, append=len(signal) / FS)
    alike = bool(cuts.likeness.min() > _LEAST_LIKENESS)
    return alike and bool(intervals.max() < _LONGEST_INTERVAL * np.median(intervals))


def shared_beats(detector: BeatDetector, signals: list[Tensor]) -> tuple[np.ndarray, bool]:
    """The beats of all the leads together, and whether most leads alone have as many."""
    leads = torch.stack(signals)
    beats = detector(leads[None])[0].numpy()
    beats = beats[np.isfinite(beats)]
    agreeing = (beat_counts(detector(leads)) == len(beats)).float().mean()
    return beats, bool(agreeing >= _AGREEING_SHARE)
