"""Amplitude normalisation."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from afgpu.checks import checked
from afgpu.dsp.medians import running_median
from afgpu.dsp.padding import ceil_div, neighbours, row_lengths, valid_mask, zero_tail
from afgpu.dsp.windows import frames


@checked(x="(..., time)", lengths="int (rows,)")
def normalise(x: Tensor, method: str = "zscore", lengths: Tensor | None = None) -> Tensor:
    """Scale each row to ``"zscore"``, ``"minmax"`` (0 to 1) or ``"symmetric"`` (-1 to 1).

    ``(..., time) -> (..., time)``. Past a row's ``lengths``, it is zero.

    >>> dsp.normalise(torch.tensor([[2.0, 4.0, 6.0]]), "symmetric").tolist()
    [[-1.0, 0.0, 1.0]]
    """
    rows = x.reshape(-1, x.shape[-1])
    count = row_lengths(rows, lengths)
    mask = valid_mask(count, x.shape[-1])
    if method == "zscore":
        n = count[:, None].clamp_min(1)
        centred = zero_tail(rows - zero_tail(rows, count).sum(-1, keepdim=True) / n, count)
        y = centred * (centred.square().sum(-1, keepdim=True) / n + 1e-12).rsqrt()
    elif method == "minmax" or method == "symmetric":
        held = torch.where(mask, rows, rows[:, :1])
        low, high = held.amin(-1, keepdim=True), held.amax(-1, keepdim=True)
        y = (held - low) / (high - low).clamp_min(1e-6)
        y = 2 * y - 1 if method == "symmetric" else y
    else:
        raise ValueError(f"no normalisation '{method}'; choose zscore, minmax or symmetric")
    return zero_tail(y, count).reshape(x.shape)


def peak_level(peaks: Tensor, lengths: Tensor, per_second: int) -> Tensor:
    """The usual height of the heartbeats near each step of ``(batch, steps)``.

    It is the median, over nine seconds, of the maximum over two. One artefact or one pause
    does not move it. Values must not be negative, and padding must be zero.
    """
    highest = max_pool1d(peaks[:, None], 2 * per_second + 1, 1, per_second)[:, 0]
    coarse = highest[:, ::per_second]
    level = running_median(coarse, ceil_div(lengths, per_second), 4)
    return level.repeat_interleave(per_second, -1).narrow(1, 0, peaks.shape[-1])


def normalise_locally(
    x: Tensor, lengths: Tensor | None, frame: int, floor: float = 0.005
) -> Tensor:
    """Scale ``(batch, time)`` so that nearby beats are about 1 high.

    ``frame`` is an eighth of a second or so, in samples. Unlike a whole-row scale, this
    gives a stretch the same values whichever window holds it. Signals below ``floor``
    stay small, so that a flat line is not blown up into noise.
    """
    framed = frames(zero_tail(x, lengths), frame)
    count = ceil_div(row_lengths(x, lengths), frame)
    level = peak_level(framed.abs().amax(-1), count, 6)
    level = neighbours(level, count, 4).mean(-1)
    gain = (level.square() + floor * floor).rsqrt()
    return (framed * gain[..., None]).flatten(1)[:, : x.shape[-1]]


def compress(x: Tensor) -> Tensor:
    """An odd curve that is linear near zero and a square root far from it."""
    if x.requires_grad:
        return x * torch.addcmul(x.new_ones([]), x, x).rsqrt().sqrt()
    return x / torch.addcmul(x.new_ones([]), x, x).rsqrt_().rsqrt_()  # sqrt is slower


def compressed(series: list[Tensor], gain: float) -> list[Tensor]:
    """:func:`compress` of several times a gain, in as many operations as for one."""
    return list(compress(gain * torch.stack(series)).unbind())
