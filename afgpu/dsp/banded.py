"""Strided FIR filter banks as one matrix product.

A convolution with one input channel uses a fraction of a processor. Several steps of it,
laid side by side in a banded matrix, run at the speed of a matrix product.
"""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from afgpu.dsp.padding import hold_edges, resized
from afgpu.dsp.products import exact_matmul, suits_onednn


def banded_matrix(kernels: Tensor, stride: int, steps: int) -> Tensor:
    """Return ``(taps + (steps - 1) * stride, steps, filters)`` of kernels ``(filters, taps)``."""
    shifted = [pad(kernels, [i * stride, (steps - 1 - i) * stride]) for i in range(steps)]
    return torch.stack(shifted).permute(2, 0, 1).contiguous()


def samples_read(matrix: Tensor, stride: int, count: int) -> int:
    """The length of signal on which :func:`apply_banded` needs to make no copy."""
    width, steps, _ = matrix.shape
    hop = steps * stride
    return ((count + steps - 1) // steps + (width - 1) // hop) * hop


def apply_banded(x: Tensor, matrix: Tensor, stride: int, count: int) -> Tensor:
    """The first ``count`` steps of a filter bank: ``(..., time) -> (..., count, filters)``."""
    width, steps, filters = matrix.shape
    blocks, hop = (count + steps - 1) // steps, steps * stride
    spanned = (width + hop - 1) // hop  # the blocks of samples that one block of steps reads
    weights, shape = matrix.flatten(1).to(x.dtype), list(x.shape[:-1])
    x = resized(x, (blocks + spanned - 1) * hop)
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript needs this test alone)
        if spanned > 1 and suits_onednn(x, weights, spanned * steps * filters):
            y = _convolved(x.reshape(-1, 1, blocks + spanned - 1, hop), weights, spanned)
            return y.reshape(shape + [blocks * steps, filters]).narrow(-2, 0, count)
    y = exact_matmul(x.unfold(-1, width, hop).reshape(-1, width), weights)
    return y.view(shape + [blocks * steps, filters]).narrow(-2, 0, count)


def apply_held(
    x: Tensor, lengths: Tensor | None, before: int, matrix: Tensor, stride: int, count: int
) -> Tensor:
    """The same from so many samples ``before`` each row, which holds its edge values."""
    after = samples_read(matrix, stride, count) - before - x.shape[-1]
    return apply_banded(hold_edges(x, lengths, before, after), matrix, stride, count)


def _convolved(blocks: Tensor, weights: Tensor, spanned: int) -> Tensor:
    """With a block's samples as channels, a convolution reads the blocks where they lie."""
    hop = blocks.shape[-1]
    kernel = pad(weights, [0, 0, 0, spanned * hop - len(weights)]).T.reshape(-1, 1, spanned, hop)
    return conv2d(blocks.permute(0, 3, 1, 2), kernel.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
