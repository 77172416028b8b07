"""Limits on the consequents, so that a rule means what it says."""

from dataclasses import dataclass

import torch
from torch import Tensor

_LEAST_MARGIN = 0.5  # log-odds by which a rule prefers its own class, whatever the inputs


@dataclass(frozen=True)
class Constraints:
    """Bounds on the consequents.

    Each rule always favours the output in ``conclusions``, ``(rules,)``, and each input moves each
    output only in the direction of ``signs``, ``(inputs, outputs)``, or if 0 not at all.

    The network's terms must be bounded by ±1. A rule's own output is then a sum of ``1 + sign *
    term``, and each rival's is a sum of ``sign * term - 1``, with weights that are not negative.
    Least squares under these limits is non-negative least squares.
    """

    conclusions: Tensor
    signs: Tensor

    def free(self, output: int, like: Tensor) -> Tensor:
        """Which terms of consequents shaped ``like`` may move an output. The constant may."""
        signs = self.signs[: len(like) - 1, output].to(like.device)
        return torch.cat([signs.new_ones(1), signs]) != 0

    def _basis(self, output: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """``basis @ weights + offset`` is that output's consequents, flattened."""
        terms = like.shape[0]
        own = (self.conclusions == output).to(like)
        signs = self.signs[: terms - 1, output].to(like)
        used = self.free(output, like)
        constants = torch.zeros(terms, terms).to(like)
        constants[0] = 1
        slopes = torch.cat([signs.new_zeros(1), signs]).diag()
        basis = torch.kron(constants[:, used], (2 * own - 1).diag())
        basis += torch.kron(slopes[:, used], torch.ones_like(own).diag())
        return basis, torch.kron(constants[:, 0].contiguous(), _LEAST_MARGIN * own)

    def solve(self, matrices: Tensor, moments: Tensor, like: Tensor) -> Tensor:
        """The allowed consequents, shaped ``like``, that best meet the normal equations."""
        from scipy.optimize import nnls

        columns = []
        for output, moment in enumerate(moments.T):
            matrix = matrices[output % len(matrices)]
            basis, offset = self._basis(output, like.double())
            root = torch.linalg.cholesky(basis.T @ matrix @ basis)
            side = (basis.T @ (moment - matrix @ offset))[:, None]
            target = torch.linalg.solve_triangular(root, side, upper=False)[:, 0]
            weights, _ = nnls(root.T.cpu().numpy(), target.cpu().numpy(), maxiter=100 * len(root))
            columns.append(basis @ torch.from_numpy(weights).to(basis) + offset)
        return torch.stack(columns, -1).view(like.shape)

    @torch.no_grad()
    def restore(self, consequents: Tensor) -> None:
        """Move consequents ``(terms, rules, outputs)`` back within the bounds, in place."""
        signs = self.signs[: len(consequents) - 1, None].to(consequents)
        consequents[1:] = signs * (signs * consequents[1:]).clamp_min(0)
        reach, constants = consequents[1:].abs().sum(0), consequents[0]
        own = self.conclusions.to(consequents.device)[:, None]
        lowest = (constants - reach).gather(1, own)
        ceiling = (lowest - _LEAST_MARGIN - reach).scatter(1, own, torch.inf)
        constants.copy_(torch.minimum(constants, ceiling))

    def dissent(self, log_firing: Tensor, outputs: Tensor, sharpness: float = 2.0) -> Tensor:
        """Return how far each sample's strongest rule is from concluding its likeliest output.

        It is a cross-entropy, whose gradient moves the sets until the two agree.
        """
        rules = torch.arange(outputs.shape[1], device=outputs.device)[:, None]
        own = self.conclusions.to(outputs.device) == rules
        by_class = (sharpness * log_firing[:, None]).masked_fill(~own, -1e4).logsumexp(-1)
        called = (4 * outputs.detach()).softmax(-1) * own.any(1)
        return -(called * by_class.log_softmax(-1)).sum(-1)
