"""The beats that a detector gives a model, and the detector that has hand-set thresholds."""

from typing import NamedTuple

import torch
from torch import Tensor

from afgpu.dsp.beats import BeatDetector
from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import compact
from afgpu.dsp.ticks import never
from afgpu.findings.timing import near_gap


class Detected(NamedTuple):
    """What a detector finds. ``beats`` are ``(batch, slots)`` in ticks (``dsp.ticks``).

    ``clues`` is ``(batch * leads, slots, 3)``, as ``clue_readings`` takes them. ``trust`` is
    ``(batch, leads)``, and is 0 for a lead whose beats are not the others'. ``ventricular`` is the
    log-odds of such a rhythm, ``(batch, steps)``.
    """

    beats: Tensor
    clues: Tensor
    trust: Tensor
    ventricular: Tensor


class ThresholdDetector(BeatDetector):
    """The threshold detector, which gives only beats, and suspects no rhythm."""

    @torch.jit.export
    def detect(self, x: Tensor, lengths: Tensor | None) -> Detected:
        beats, leads = self._in_ticks(x, lengths), 1 if x.dim() == 2 else x.shape[1]
        clues = x.new_zeros([x.shape[0] * leads, beats.shape[1], 3])
        return Detected(beats, clues, x.new_ones([x.shape[0], leads]), x.new_zeros([x.shape[0], 0]))

    @torch.jit.export
    def qrs_band(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return self.band(x, lengths)


def outside_gaps(detected: Detected, gaps: Tensor, margin_s: float = 0.04) -> Detected:
    """The beats whose QRS is whole. The edge of a gap can look like a beat."""
    return only_beats(detected, ~near_gap(detected.beats, margin_s, margin_s, gaps))


def only_beats(detected: Detected, kept: Tensor) -> Detected:
    """Return what was detected, without the beats that are not ``kept``."""
    beats, clues, trust, ventricular = detected
    slots = torch.arange(beats.shape[1], device=beats.device).expand_as(beats)
    slot = each_lead(compact(slots, kept, 0.0), trust.shape[1])[..., None].expand_as(clues)
    return Detected(compact(beats, kept, float(never())), clues.gather(1, slot), trust, ventricular)
