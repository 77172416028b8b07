"""Pooling what several leads show of the same beats, each by its quality there."""

import torch
from torch import Tensor

from afgpu.dsp.windows import side_by_side, window_sums
from afgpu.findings.cuts import Cuts
from afgpu.findings.measures import Reading


def lead_quality(cuts: Cuts, found: dict[str, Reading], trust: Tensor) -> Tensor:
    """Return each lead's quality at each beat, ``(batch, leads, beats)``, from 0 to 1.

    A lead is good at a beat if it was recorded there, its beats nearby are like their templates,
    and any finding of noise sees none.
    """
    summands = side_by_side([cuts.likeness.clamp_min(0.0) * cuts.intact, cuts.intact])
    alike, count = window_sums(summands, summands.new_ones([1, 5])).unbind(-1)
    quality = (alike / count.clamp_min(1)).square() * cuts.intact
    if "noise" in found:
        quality = quality * torch.sigmoid(-found["noise"].value - 1)
    return (quality.unflatten(0, [-1, trust.shape[1]]) + 1e-4) * (trust[..., None] + 1e-4)


def pooled_over_leads(
    found: dict[str, Reading], quality: Tensor, lowest: list[str]
) -> dict[str, Reading]:
    """Average readings over leads. A value counts by its lead's quality and its own weight.

    Of the readings named in ``lowest``, which are positive, it is nearly that of the lowest lead.
    """
    shares = (quality / quality.sum(1, keepdim=True)).detach()
    pooled: dict[str, Reading] = {}
    for name, (value, weight) in found.items():
        say = shares * (weight.reshape(shares.shape) + 1e-6)
        if name in lowest:
            say = say * value.detach().reshape(shares.shape).pow(-4)
        mean = (say * value.reshape(shares.shape)).sum(1) / say.sum(1)
        pooled[name] = Reading(mean, (shares * weight.reshape(shares.shape)).sum(1))
    return pooled
