"""Random choices for whole batches, on the batch's device."""

import torch
from torch import Tensor


class Chance:
    """Draws one value for each row, as ``(batch, 1)``, unless a ``width`` is given."""

    def __init__(self, like: Tensor) -> None:
        self.rows, self.device = len(like), like.device

    def uniform(self, low: float = 0.0, high: float = 1.0, width: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.rows, width, device=self.device)

    def normal(self, width: int = 1) -> Tensor:
        return torch.randn(self.rows, width, device=self.device)

    def happens(self, probability: float | Tensor, width: int = 1) -> Tensor:
        return self.uniform(width=width) < probability

    def sign(self) -> Tensor:
        return 1 - 2 * self.happens(0.5).float()

    def whole(self, low: int, high: int) -> Tensor:
        """From ``low`` up to but not including ``high``."""
        return torch.randint(low, high, (self.rows, 1), device=self.device)
