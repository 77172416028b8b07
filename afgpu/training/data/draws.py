"""Random numbers for whole batches, on the batch's device."""

import math

import torch
from torch import Tensor


class Draws:
    """Draws one value for each row of a batch, as ``(rows, 1)``, unless a ``width`` is given."""

    def __init__(self, like: Tensor) -> None:
        self.rows, self.device = len(like), like.device

    def uniform(self, low: float = 0.0, high: float = 1.0, width: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.rows, width, device=self.device)

    def log_uniform(self, low: float, high: float, width: int = 1) -> Tensor:
        return self.uniform(math.log(low), math.log(high), width).exp()

    def normal(self, width: int = 1) -> Tensor:
        return torch.randn(self.rows, width, device=self.device)

    def happens(self, probability: float | Tensor, width: int = 1) -> Tensor:
        return self.uniform(width=width) < probability

    def sign(self, width: int = 1) -> Tensor:
        return 1 - 2 * self.happens(0.5, width).float()

    def whole(self, low: int, high: int, width: int = 1) -> Tensor:
        """Draw integers from ``low`` up to but not including ``high``."""
        return torch.randint(low, high, (self.rows, width), device=self.device)
