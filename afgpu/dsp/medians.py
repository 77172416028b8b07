"""Running medians as a few comparisons of whole rows.

``Tensor.median`` sorts each window by itself, which is slow, and has no deterministic CUDA kernel.
"""

import torch
from torch import Tensor

from afgpu.dsp.padding import mirrored


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))


def running_median(x: Tensor, lengths: Tensor, half: int) -> Tensor:
    """The median of each value of ``(batch, time)`` and 3 or 4 either side; ends are mirrored.

    Nine values are three sorted triples. Their median is that of the highest low, the middle
    middle and the lowest high. For seven, the third triple is one value between two infinities.

    >>> running_median(torch.tensor([[1.0, 2, 9, 4, 5, 6, 7]]), torch.tensor([7]), 3)[0, 3]
    tensor(5.)
    """
    assert half == 3 or half == 4
    wide, size = mirrored(x, lengths, half), x.shape[-1]
    first, second, third = wide[:, :-2], wide[:, 1:-1], wide[:, 2:]
    lower, higher = torch.minimum(first, second), torch.maximum(first, second)
    low, high = torch.minimum(lower, third), torch.maximum(higher, third)
    middle = torch.maximum(lower, torch.minimum(higher, third))
    highest_low = torch.maximum(low.narrow(1, 0, size), low.narrow(1, 3, size))
    lowest_high = torch.minimum(high.narrow(1, 0, size), high.narrow(1, 3, size))
    last = wide.narrow(1, 6, size)
    if half == 4:
        highest_low = torch.maximum(highest_low, low.narrow(1, 6, size))
        lowest_high = torch.minimum(lowest_high, high.narrow(1, 6, size))
        last = middle.narrow(1, 6, size)
    middle = _middle(middle.narrow(1, 0, size), middle.narrow(1, 3, size), last)
    return _middle(highest_low, middle, lowest_high)
