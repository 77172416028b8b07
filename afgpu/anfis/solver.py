"""Consequents by weighted ridge least squares, accumulated a batch at a time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from afgpu.anfis.constraints import Constraints
from afgpu.anfis.network import ANFIS
from afgpu.checks import checked


@checked(prior="float (terms, rules, outputs)")
@dataclass(frozen=True)
class Ridge:
    """The penalty on the consequents' distance from ``prior`` (zero if None).

    What all rules have in common is penalised by only ``shared`` times ``strength``, so that
    a rule that seldom fires falls back on the common linear model and not on nothing.
    """

    strength: float = 1.0
    shared: float = 0.01
    prior: Tensor | None = None

    def _among_rules(self, like: Tensor) -> Tensor:
        rules = like.shape[1]
        identity = torch.eye(rules, dtype=like.dtype, device=like.device)
        return self.strength * (identity - (1 - self.shared) / rules)

    def penalty(self, consequents: Tensor) -> Tensor:
        """Half the quadratic form, for training by backpropagation alone."""
        away = consequents if self.prior is None else consequents - self.prior.to(consequents)
        return 0.5 * (away * (self._among_rules(away) @ away)).sum()


class NormalEquations:
    """The sums ``ΦᵀWΦ`` and ``ΦᵀWy`` in float64, whose size does not grow with the samples.

    With ``per_output``, each output has weights, and so a matrix, of its own.
    """

    def __init__(
        self, anfis: ANFIS, per_output: bool = False, constraints: Constraints | None = None
    ) -> None:
        terms, rules, outputs = anfis.consequents.shape
        size, like = terms * rules, anfis.consequents.detach().double()
        self.gram = like.new_zeros(outputs if per_output else 1, size, size)
        self.moment = like.new_zeros(size, outputs)
        self.constraints = constraints
        # Most inputs may move only one output, and need no place in the others' matrices.
        self.columns = [
            constraints.free(output, like).repeat_interleave(rules).nonzero()[:, 0]
            for output in range(outputs)
            if constraints and per_output
        ]

    @torch.no_grad()
    def add(self, firing: Tensor, terms: Tensor, targets: Tensor, weights: Tensor) -> None:
        """Add a batch; ``weights`` is ``(samples, 1)``, or ``(samples, outputs)`` per output."""
        design = (terms.double()[:, :, None] * firing.double()[:, None]).flatten(1)
        weights = weights.double()
        self.moment += design.T @ (weights * targets)
        for output, columns in enumerate(self.columns):
            own = design[:, columns]
            self.gram[output, columns[:, None], columns] += (weights[:, output] * own.T) @ own
        if self.columns:
            return
        # The matrix is symmetric, so only blocks on and above the diagonal are computed.
        size = design.shape[1]
        step = max(128, -(-size // 8))
        for first in range(0, size, step):
            rows = (weights.T[..., None] * design[:, first : first + step]).transpose(1, 2)
            self.gram[:, first : first + step, first:] += rows @ design[:, first:]

    def all_reduce(self) -> None:
        """Sum over the processes of a distributed run, if there is one."""
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(self.gram)
            torch.distributed.all_reduce(self.moment)

    @torch.no_grad()
    def solve_into(self, anfis: ANFIS, ridge: Ridge) -> None:
        """Set the network's consequents to the solution, and start afresh."""
        shape = anfis.consequents.shape
        among = ridge._among_rules(self.moment.view(shape))
        matrix = self.gram.triu() + self.gram.triu(1).transpose(1, 2)
        matrix += torch.block_diag(*[among] * shape[0])
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal += 1e-13 * diagonal.amax() + 1e-30  # rounding must not make it indefinite
        moment = self.moment
        if ridge.prior is not None:
            moment = moment + (among @ ridge.prior.to(among)).flatten(0, 1)
        if self.constraints:
            anfis.consequents.copy_(self.constraints.solve(matrix, moment, anfis.consequents))
        else:
            sides = moment[None] if len(matrix) == 1 else moment.T[..., None]
            solution = torch.cholesky_solve(sides, torch.linalg.cholesky(matrix))
            anfis.consequents.copy_(solution.transpose(0, 1).reshape(shape))
        self.gram.zero_()
        self.moment.zero_()
