"""What a beat-by-beat model hands to the host."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afgpu.findings.measures import Reading


class BeatOutputs(NamedTuple):
    """One row's. Slots without a beat have a time of inf, and so has the padding of ``gaps``."""

    overall: np.ndarray  # (windows, outcomes), if it is judged whole
    times: np.ndarray  # (beats,)
    chances: np.ndarray  # (beats, outcomes)
    types: np.ndarray  # (beats,)
    atria: np.ndarray  # (beats, 3), from atrial_facts
    gaps: np.ndarray  # (n, 2)
    ventricular: np.ndarray  # (steps,) of log-odds, or empty for a model without that network
    p_waves: np.ndarray  # (slots,) of times, or empty for a model that marks none
    lead_quality: np.ndarray  # (leads,), or empty for one lead
    inputs: np.ndarray  # (beats, inputs), or empty if they are not wanted


def atrial_facts(
    readings: dict[str, Reading], beats: Tensor, least_mv: float = 0.01, least_fit: float = 0.8
) -> Tensor:
    """``(batch, beats, 3)``: how surely a P wave is seen; the atrial rate if in AF; and in flutter.

    Only a learned P wave counts, as one by formula breaks true episodes. A rate is 0 where the
    waves are too small, or fit no second-order system. Flutter's is that of the more organised of
    the two atrial signals.
    """
    facts = [torch.zeros_like(beats, dtype=torch.float32)] * 3
    if "p_wave" in readings:
        facts[0] = (readings["p_wave"].value - 2).sigmoid() * readings["p_wave"].weight
    if "atrial_mv" in readings:
        fits: list[Tensor] = []
        for name in ["_rate", "_mv", "_fit"]:
            fits += [readings[one + name].value for one in ["atrial", "locked", "fibrillation"]]
        rates, size_mv, fit = torch.stack(fits).chunk(3)
        rates = rates * ((size_mv > least_mv) & (fit > least_fit))
        steadier = readings["locked_damping"].value < readings["atrial_damping"].value
        facts[1], facts[2] = rates[2], torch.where(steadier, rates[1], rates[0])
    return torch.stack(facts).movedim(0, -1)
