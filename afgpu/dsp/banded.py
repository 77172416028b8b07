"""Strided FIR filter banks as one matrix product.

A convolution with one input channel uses a fraction of a processor. Several steps of it,
laid side by side in a banded matrix, run at the speed of a matrix product.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def banded_matrix(kernels: Tensor, stride: int, steps: int) -> Tensor:
    """``(filters, taps) -> (taps + (steps - 1) * stride, steps, filters)``."""
    shifted = [pad(kernels, [i * stride, (steps - 1 - i) * stride]) for i in range(steps)]
    return torch.stack(shifted).permute(2, 0, 1).contiguous()


def apply_banded(x: Tensor, matrix: Tensor, stride: int, count: int) -> Tensor:
    """The first ``count`` steps of a filter bank: ``(..., time) -> (..., count, filters)``."""
    width, steps, filters = matrix.shape
    blocks, hop = (count + steps - 1) // steps, steps * stride
    weights, shape = matrix.flatten(1).to(x.dtype), list(x.shape[:-1])
    if hop < width <= 2 * hop and not x.requires_grad:
        # Each block and the head of the next, as views, which saves copying them side by side.
        rows = pad(x, [0, (blocks + 1) * hop - x.shape[-1]]).reshape(-1, hop)
        y = exact_matmul(rows, weights[:hop])
        y[:-1] += exact_matmul(rows[1:, : width - hop], weights[hop:])
        return y.view(shape + [(blocks + 1) * steps, filters]).narrow(-2, 0, count)
    x = pad(x, [0, (blocks - 1) * hop + width - x.shape[-1]])
    y = exact_matmul(x.unfold(-1, width, hop).reshape(-1, width), weights)
    return y.view(shape + [blocks * steps, filters]).narrow(-2, 0, count)


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """A matrix product that autocast and TF32 cannot coarsen."""
    if torch.jit.is_scripting():
        return a @ b
    else:
        if a.is_cuda:  # TF32 is a global switch; float64 is outside its reach
            return (a.double() @ b.double()).to(a.dtype)
        if not torch.is_autocast_enabled("cpu"):
            return a @ b
        with torch.autocast("cpu", enabled=False):
            return a @ b
