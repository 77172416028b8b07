"""The published methods' classifiers: ``(samples, inputs)`` to logits ``(samples, classes)``."""

import torch
from torch import Tensor, nn

from afgpu.anfis import ANFIS
from afgpu.models.model import Model


class Threshold(nn.Module):
    """AF on one side of a threshold: above it if ``slope`` is positive, else below."""

    threshold: Tensor
    slope: Tensor

    def __init__(self, threshold: Tensor, slope: Tensor) -> None:
        super().__init__()
        self.register_buffer("threshold", threshold)
        self.register_buffer("slope", slope)

    def forward(self, x: Tensor) -> Tensor:
        margin = (x - self.threshold) * self.slope
        return torch.cat([torch.zeros_like(margin), margin], -1)

    def describe(self, model: Model) -> str:
        side = "above" if self.slope > 0 else "below"
        return f"IF {model.inputs[0].name} is {side} {float(self.threshold):.5g} THEN AF"


class Rounded(nn.Module):
    """An ANFIS whose one output, rounded, is the number of the class, from 1.

    The logits fall off as a Gaussian about the output, so the likeliest class is the nearest.
    """

    sharpness: Tensor

    def __init__(self, anfis: ANFIS, classes: int) -> None:
        super().__init__()
        self.anfis, self.classes = anfis, classes
        self.register_buffer("sharpness", torch.ones(()))

    def forward(self, x: Tensor) -> Tensor:
        numbers = torch.arange(1, self.classes + 1, device=x.device)
        return -self.sharpness * (self.anfis(x) - numbers).square()


class Forest(nn.Module):
    """Decision trees as arrays of nodes, all descended at once, one level at a time.

    A node's children are ``left`` and ``left + 1``. A leaf is its own left child and has an
    infinite threshold, so that it is never left. ``votes`` are class shares out of 255.
    """

    roots: Tensor
    feature: Tensor
    threshold: Tensor
    left: Tensor
    votes: Tensor

    def __init__(self, depth: int, nodes: dict[str, Tensor]) -> None:
        super().__init__()
        self.depth = depth
        for name in ("roots", "feature", "threshold", "left", "votes"):
            self.register_buffer(name, nodes[name])

    def forward(self, x: Tensor) -> Tensor:
        node = self.roots.expand(x.shape[0], -1)
        for _ in range(self.depth):
            right = x.gather(1, self.feature[node].long()) > self.threshold[node]
            node = self.roots + self.left[node] + right
        return (self.votes[node].float().mean(1) + 0.01).log()

    def describe(self, model: Model) -> str:
        ranked = sorted(model.provenance["importance"].items(), key=lambda pair: -pair[1])
        title = f"{model.name} is a forest, and has no rules. Its predictors, by importance:"
        return "\n".join([title, *(f"{share:7.1%}  {name}" for name, share in ranked)])
