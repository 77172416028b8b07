"""A long impulse response of a low-order recursive filter, as a few small matrix products.

Within a block of samples the filter is one dense matrix. All that a block passes to other
blocks is the filter's state, which is a handful of numbers, so the rest has low rank.
"""

import torch
from torch import Tensor, nn

from afgpu.dsp.banded import apply_banded, banded_matrix, samples_read
from afgpu.dsp.padding import hold_edges
from afgpu.dsp.products import exact_matmul

BLOCK = 64


class BlockFilter(nn.Module):
    """A filter along ``(..., time)``, which holds the edge values and passes no offset.

    ``response`` is a circular impulse response, of which ``before`` and ``after`` whole blocks
    are used. ``rank`` is the filter's count of poles, in both directions.
    """

    near: Tensor
    gather: Tensor
    carry: Tensor
    spread: Tensor

    def __init__(self, response: Tensor, before: int, after: int, rank: int) -> None:
        super().__init__()
        self.before, self.after, self.block = before, after, BLOCK
        source = torch.arange(-before * BLOCK, (after + 1) * BLOCK)[:, None]
        whole = response[torch.arange(BLOCK) - source].unflatten(0, [-1, BLOCK])
        near = whole[before] - whole.sum([0, 1]).diag()  # the cut must not let an offset through
        whole[before] = 0
        gather = torch.linalg.eigh((whole @ whole.mT).sum(0)).eigenvectors[:, -rank:].T
        spread = torch.linalg.eigh((whole.mT @ whole).sum(0)).eigenvectors[:, -rank:].T
        carry, steps = (gather @ whole @ spread.T).flatten(0, 1).T, max(1, 16 // rank)
        self.register_buffer("near", near, persistent=False)
        self.register_buffer("gather", banded_matrix(gather, BLOCK, steps), persistent=False)
        self.register_buffer("carry", banded_matrix(carry, rank, 2 * steps), persistent=False)
        self.register_buffer("spread", spread.contiguous(), persistent=False)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        size, block = x.shape[-1], self.block
        count = (size + block - 1) // block
        states = count + self.before + self.after
        after = samples_read(self.gather, block, states) - size - self.before * block
        held = hold_edges(x, lengths, self.before * block, after)
        near = exact_matmul(held.unflatten(-1, [-1, block]), self.near.to(x.dtype))
        leaving = apply_banded(held, self.gather, block, states).flatten(-2)
        arriving = apply_banded(leaving, self.carry, self.spread.shape[0], count)
        far = exact_matmul(arriving.contiguous(), self.spread.to(x.dtype))
        return far.add_(near.narrow(-2, self.before, count)).flatten(-2).narrow(-1, 0, size)
