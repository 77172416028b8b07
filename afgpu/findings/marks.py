"""What the wave network marks in a signal, as findings are given it."""

from typing import NamedTuple

import torch
from torch import Tensor

from afgpu.dsp.leads import each_lead

FRAME, COARSE_FRAME = 4, 64  # samples at 100 Hz: waves are marked in the first, rhythms the second


class Marks(NamedTuple):
    """The wave network's marks on each row, pooled over the leads of its recording.

    ``waves`` is ``(batch, frames, 3)``: the probabilities that a frame of 40 ms lies in a P wave,
    in a QRS and in a T wave. Frame ``n`` begins ``0.04 * n`` seconds into the row. ``p_waves`` is
    ``(batch, slots)``: the times of the P waves, in the unit of ``Timing.times``. Unused slots come
    last, and are later than any beat.

    ``signals`` is ``(batch, leads, samples)``, filtered and in mV. ``lead_weights`` is
    ``(batch, leads, n)``, and gives each lead's share of the marks in each 0.64 s.
    """

    waves: Tensor
    p_waves: Tensor
    signals: Tensor
    lead_weights: Tensor


def no_marks(like: Tensor) -> Marks:
    """Return empty marks, for a model without a wave network."""
    none = torch.zeros([like.shape[0], 0, 3], device=like.device)
    return Marks(none, none[..., 0], none, none)


def for_each_lead(marks: Marks, leads: int) -> Marks:
    """The same marks for ``batch * leads`` rows."""
    waves, p_waves, signals, weights = [each_lead(part, leads) for part in marks]
    return Marks(waves, p_waves, signals, weights)
