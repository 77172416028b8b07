"""What training minimises, as a loss for gradients and as a least-squares problem."""

import torch
from torch import Tensor

from afgpu.errors import UsageError


class SquaredError:
    """The loss for targets ``(samples, outputs)``. One solve finds the best consequents."""

    per_output = False
    solves = 1

    def of_vector(self, values: Tensor, outputs: int) -> Tensor:
        if outputs > 1:
            raise UsageError(f"targets must be (samples, {outputs}); for classes, use CrossEntropy")
        return values[:, None]

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return 0.5 * (outputs - targets).square().sum(-1)

    def linearise(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Targets and weights of the least-squares problem."""
        return targets, torch.ones_like(targets[:, :1])


class CrossEntropy:
    """The loss for logits, whose targets ``(samples, classes)`` mark each possible class.

    Each solve is one step of iteratively reweighted least squares. Regressing on 0 and 1
    instead would punish a rule for being too sure of a right answer.
    """

    per_output = True
    solves = 8

    def of_vector(self, numbers: Tensor, outputs: int) -> Tensor:
        marked = numbers[:, None] == torch.arange(outputs, device=numbers.device)
        if outputs < 2 or not bool(marked.any(1).all()):
            raise UsageError(
                f"classes count from 0, and the ANFIS needs an output for each; it has {outputs}"
            )
        return marked.float()

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return outputs.logsumexp(-1) - outputs.masked_fill(targets == 0, -1e9).logsumexp(-1)

    def linearise(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        p = outputs.softmax(-1)
        wanted = outputs.masked_fill(targets == 0, -1e9).softmax(-1)
        # 2p(1-p) bounds the softmax's curvature; the floor keeps a gross error's step finite.
        curvature = torch.maximum(2 * p * (1 - p), 0.25 * (wanted - p).abs()).clamp_min(1e-3)
        return outputs + (wanted - p) / curvature, curvature


Objective = SquaredError | CrossEntropy
