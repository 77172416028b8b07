"""Cutting signals into windows, and averaging over windows."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, embedding, max_pool1d, pad

from afgpu.checks import checked
from afgpu.dsp.padding import check_length, resized
from afgpu.dsp.products import exact_matmul


@checked(x="(..., time)")
def sliding_windows(x: Tensor, size: int, hop: int) -> Tensor:
    """Cut ``(..., time)`` into ``(..., windows, size)``. What fills no window is left out.

    ``size`` and ``hop`` are in samples.

    >>> dsp.sliding_windows(torch.arange(6), size=3, hop=2).tolist()
    [[0, 1, 2], [2, 3, 4]]
    """
    check_length(x, size)
    return x.unfold(-1, size, hop)


def frames(x: Tensor, size: int) -> Tensor:
    """Cut ``(..., time)`` into ``(..., frames, size)``, and fill the last with zeros."""
    return resized(x, (x.shape[-1] + size - 1) // size * size).unflatten(-1, [-1, size])


def in_whole_frames(x: Tensor, size: int) -> Tensor:
    """Hold the last value of ``(batch, time)`` up to a multiple of ``size``.

    In a traced graph, sizes that are roundings of roundings take minutes to write and to read.
    """
    every = torch.arange((x.shape[1] + size - 1) // size * size, device=x.device)
    return x.index_select(1, every.clamp_max(x.shape[1] - 1))


def frame_maxima(x: Tensor, size: int) -> Tensor:
    """The highest value in each frame of ``(batch, time)``. Pooling is faster than ``amax``."""
    return max_pool1d(frames(x, size).flatten(1)[:, None], size)[:, 0]


def cut(x: Tensor, starts: Tensor, size: int) -> Tensor:
    """Cut ``size`` samples from each start: ``(batch, time), (batch, n) -> (batch, n, size)``.

    Samples outside the row are zero.
    """
    padded = pad(x, [size, size])
    places = (starts + size).clamp_(0, x.shape[-1] + size)
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript needs this test alone)
        if torch.compiler.is_exporting():  # ONNX has no views, and would copy every window
            every = places[..., None] + torch.arange(size, device=x.device)
            return padded.gather(1, every.flatten(1)).view_as(every)
    return embedding(_among_all(places, padded.shape[1]), padded.flatten().unfold(0, size, 1))


def _among_all(places: Tensor, width: int) -> Tensor:
    """Places within rows of a width, as places in all the rows laid end to end."""
    return places + width * torch.arange(places.shape[0], device=places.device)[:, None]


def chosen_steps(x: Tensor, places: Tensor) -> Tensor:
    """Gather whole steps: ``(batch, steps, n), (batch, chosen) -> (batch, chosen, n)``."""
    return embedding(_among_all(places, x.shape[1]), x.flatten(0, 1))


def across(x: Tensor) -> Tensor:
    """The same ``(..., steps, n)``, laid out by ``n``. Sums over a short ``n`` are then fast."""
    return x.mT.contiguous().mT


def range_means(values: Tensor, ranges: Tensor) -> Tensor:
    """Means over ``[first, last)``: ``(batch, time, n), (batch, w, 2) -> (batch, w, n)``.

    One running sum serves every range, so overlapping windows cost nothing extra.
    An empty range gives zero.
    """
    size = values.shape[1]
    # A running sum is slow, so it takes only whole blocks; a matrix product sums within them.
    blocks = pad(values, [0, 0, 0, 8 - size % 8]).unflatten(1, [-1, 8])
    triangle = torch.ones(9, 8, dtype=values.dtype, device=values.device).tril(-1)
    within = exact_matmul(triangle.expand(blocks.shape[0], blocks.shape[1], 9, 8), blocks)
    before = pad(within[:, :, 8].cumsum(1, dtype=torch.float64), [0, 0, 1, 0])
    first = ranges[..., 0].clamp(0, size)
    last = torch.maximum(ranges[..., 1].clamp_max(size), first)
    rows = torch.arange(values.shape[0], device=values.device)[:, None, None]
    at = torch.stack([first, last], -1)
    sums = (before[rows, at // 8] + within[rows, at // 8, at % 8]).diff(dim=2)[:, :, 0]
    return (sums / (last - first).clamp_min(1)[..., None]).to(values.dtype)


def moving_sum(x: Tensor, half: int) -> Tensor:
    """Sum over ``half`` steps either side, along axis 1 of ``(batch, time, n)``."""
    totals = pad(x, [0, 0, half + 1, half]).cumsum(1, dtype=torch.float64)
    return (totals[:, 2 * half + 1 :] - totals[:, : -2 * half - 1]).to(x.dtype)


def whole_rows(lengths: Tensor, fs: float) -> Tensor:
    """Return one window that covers each row, ``(batch, 1, 2)`` in seconds."""
    end = lengths.double() / fs
    return torch.stack([torch.zeros_like(end), end], -1)[:, None]


def side_by_side(series: list[Tensor]) -> Tensor:
    """Return what ``torch.stack(series, -1)`` does, several times as fast."""
    return torch.stack(series).movedim(0, -1).contiguous()


def window_sums(x: Tensor, kernels: Tensor) -> Tensor:
    """Weighted sums about each step of ``(batch, steps, n)``, with zeros past the ends.

    ``kernels`` is ``(n, taps)``, or ``(1, taps)`` for all alike; ``taps`` is odd.
    """
    if x.shape[-1] == 1:  # a convolution of one channel is very slow
        half = kernels.shape[1] // 2
        around = pad(x[..., 0], [half, half]).unfold(-1, kernels.shape[1], 1)
        return exact_matmul(around.contiguous(), kernels.T.to(x.dtype))
    weight = kernels.to(x.dtype).expand(x.shape[-1], -1)[:, None, None].contiguous()
    image = x[:, None].permute(0, 3, 1, 2)  # channels last, which is the fast layout
    reach = [0, kernels.shape[1] // 2]
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript needs this test alone)
        if torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                return window_sums(x, kernels)
    sums = conv2d(image, weight, None, [1, 1], reach, [1, 1], x.shape[-1])
    return sums.permute(0, 2, 3, 1)[:, 0]
