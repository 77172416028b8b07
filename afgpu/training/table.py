"""Rows of the rules' inputs, on which a model's head is fitted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class InputTable(NamedTuple):
    """Inputs ``x``, ``(rows, inputs)``, and ``targets``, which is 1 for each class a row may be of.

    ``patients`` numbers each row's patient, and is negative where that is not known.
    """

    x: Tensor
    targets: Tensor
    weights: Tensor
    patients: Tensor

    def rows(self, chosen: Any) -> "InputTable":
        return InputTable(*(part[chosen] for part in self))

    def informative(self) -> "InputTable":
        """Leave out the rows that may be of every class, or of none."""
        open_classes = self.targets.sum(1)
        return self.rows((open_classes > 0) & (open_classes < self.targets.shape[1]))

    def balanced(self, power: float) -> "InputTable":
        """Rare classes weigh more: by their rarity to this power, so that 1 makes all equal."""
        shares = self.targets / self.targets.sum(-1, keepdim=True)
        counts = (self.weights @ shares).clamp_min(1)
        by_class = counts**-power * counts.sum() / (counts ** (1 - power)).sum()
        commonest = torch.where(self.targets > 0, by_class, torch.inf).amin(-1)
        return self._replace(weights=self.weights * commonest)


def join(tables: Sequence[InputTable]) -> InputTable:
    """Concatenate tables."""
    return InputTable(*(torch.cat(parts) for parts in zip(*tables, strict=True)))
