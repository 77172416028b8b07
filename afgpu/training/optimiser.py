"""The optimiser of the networks, and the schedule of every learning rate."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

_WARM_UP = 0.04  # of the steps
_MOMENTUM = 0.95


def one_cycle(progress: float) -> float:
    """The share of the peak learning rate: a short rise, and then half a cosine down to 1%."""
    return min(progress / _WARM_UP, 0.505 + 0.495 * math.cos(math.pi * progress))


def _orthogonal(matrices: Tensor) -> Tensor:
    """Each with its singular values near 1, by five steps of Newton and Schulz."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonal(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.7750 * gram) @ x
    return x


class MuonAdamW(torch.optim.AdamW):
    """AdamW, but for the groups that are ``orthogonal``, which take Muon's steps.

    Muon (Jordan et al. 2024) moves a matrix equally in every direction, and here by as much as
    AdamW would (Liu et al. 2025). The wave network then learns rhythms several times as fast.
    ``torch.optim.Muon`` takes matrices alone, and a Trainer steps only one optimiser.
    """

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in (one for one in self.param_groups if one.get("orthogonal")):
            alike = defaultdict[torch.Size, list[Tensor]](list)
            for weights in (one for one in group["params"] if one.grad is not None):
                alike[weights.shape].append(weights)
            for own in alike.values():
                self._muon_step(own, group["lr"], group["weight_decay"])
        super().step()
        return loss

    @torch.no_grad()
    def _muon_step(self, alike: list[Any], rate: float, decay: float) -> None:
        directions = []
        for weights in alike:
            mean = self.state[weights].setdefault("momentum", torch.zeros_like(weights))
            self.state[weights].setdefault("step", torch.zeros(()))  # which AdamW expects of all
            directions.append(weights.grad.lerp(mean.lerp_(weights.grad, 1 - _MOMENTUM), _MOMENTUM))
            weights.grad = None
        with torch.autocast(alike[0].device.type, enabled=False):
            steps = _orthogonal(torch.stack(directions).flatten(2))
        size = 0.2 * max(steps.shape[1:]) ** 0.5
        for weights, own in zip(alike, steps, strict=True):
            weights.mul_(1 - rate * decay).sub_(own.reshape(weights.shape), alpha=rate * size)
