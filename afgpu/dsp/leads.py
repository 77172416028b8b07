"""Several leads of one heart: which of them share its beats, and the envelope that they make."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from afgpu.dsp.padding import valid_mask
from afgpu.dsp.products import exact_matmul


def each_lead(values: Tensor, leads: int) -> Tensor:
    """Repeat each row for each of its leads: ``(batch, ...) -> (batch * leads, ...)``."""
    return values if leads == 1 else values.repeat_interleave(leads, 0)


def agreement(shapes: Tensor, clearness: Tensor, recorded: Tensor) -> Tensor:
    """Return how surely each lead has the clearest one's beats: ``(batch, leads)``, 0 to 1.

    ``shapes`` and ``recorded`` are ``(batch, leads, cells)``. A lead is not doubted for want of
    2 s in common, as the columns of a digitised print have none.
    """
    shared = exact_matmul(recorded, recorded.mT)
    centred = shapes - shapes.sum(-1, True) / recorded.sum(-1, True).clamp_min(1)
    centred = centred * recorded
    powers = exact_matmul(centred.square(), recorded.mT)
    likeness = exact_matmul(centred, centred.mT) * (powers * powers.mT + 1e-12).rsqrt()
    order = torch.arange(shapes.shape[1], device=shapes.device)
    merit = clearness * likeness.clamp_min(0.0).sum(-1).sqrt() * (1 + 0.2 * (order == 0))
    is_clearest = (order == merit.argmax(1, keepdim=True)).to(shapes.dtype)[..., None]
    agrees = (((likeness * is_clearest).sum(1) - 0.2) / 0.2).clamp(0.0, 1.0)
    return torch.where((shared * is_clearest).sum(1) < 50, 1.0, agrees)


def joint_gains(energy: Tensor, counts: Tensor, floor_mv: float) -> tuple[Tensor, Tensor]:
    """The gains under which envelopes ``(batch, leads, cells)`` of 40 ms add up to one.

    Each lead is scaled to the highest peak within a second, and counts by how far its peaks stand
    out there. A lead that has all but faded, or whose beats are not the others', counts for
    nothing. Also gives each lead's :func:`agreement`.
    """
    within = valid_mask(counts, energy.shape[-1])[:, None].to(energy.dtype)
    highest = max_pool1d(energy, 51, 1, 25) * within
    recorded = (highest > floor_mv**2).to(energy.dtype)
    time = recorded.sum(-1, True).clamp_min(1)
    usual = (highest.sqrt().sum(-1, True) / time).square()
    scale = torch.maximum(highest, 0.25 * usual) + floor_mv**2
    mean = avg_pool1d(energy, 51, 1, 25) / avg_pool1d(within, 51, 1, 25).clamp_min(0.01)
    clear = (1 - mean / (highest + floor_mv**2)).clamp_min(0.0).pow(4) * recorded
    alive = (max_pool1d(energy, 5, 1, 2) > 1e-3 * floor_mv**2).to(energy.dtype) * within
    agrees = agreement(energy / scale, clear.sum(-1) / time[..., 0], alive)
    return agrees[..., None] * clear * usual.amax(1, True) / scale, agrees
