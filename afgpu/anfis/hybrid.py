"""Hybrid learning: least squares for the consequents, gradients for the sets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from afgpu.anfis.constraints import Constraints
from afgpu.anfis.network import ANFIS
from afgpu.anfis.objectives import Objective
from afgpu.anfis.solver import NormalEquations, Ridge
from afgpu.checks import checked, described
from afgpu.errors import UsageError

Batches = Sequence[tuple[Tensor, Tensor, Tensor]]  # inputs, targets and weights
_TABLE = {
    "x": "(samples, inputs)",
    "targets": "(samples, outputs) or (samples,)",
    "weights": "(samples,)",
}


class Hybrid:
    """The two halves of an epoch, for a plain loop or a Lightning module to call.

    >>> x = torch.linspace(-2, 2, 100)[:, None]
    >>> scaler = anfis.Scaler.fit(x)
    >>> network = anfis.ANFIS(anfis.grid_rules(anfis.spread_centres(scaler(x), 3)), scaler)
    >>> hybrid = anfis.Hybrid(network, anfis.SquaredError(), anfis.Ridge(1e-4))
    >>> hybrid.fit(x, x.abs(), weights=torch.ones(100), epochs=20, step=0.02)
    >>> bool((network(x) - x.abs()).abs().mean() < 0.05)
    True
    """

    @checked()
    def __init__(
        self,
        anfis: ANFIS,
        objective: Objective,
        ridge: Ridge,
        constraints: Constraints | None = None,
    ) -> None:
        self.anfis, self.objective, self.ridge = anfis, objective, ridge
        self.equations = NormalEquations(anfis, objective.per_output, constraints)

    def _complete(self, x: Tensor, targets: Tensor, weights: Tensor | None) -> tuple[Tensor, ...]:
        """The targets as ``(samples, outputs)``, and the weights."""
        outputs = self.anfis.consequents.shape[-1]
        if targets.dim() == 1:
            targets = self.objective.of_vector(targets, outputs)
        if targets.shape[1] != outputs:
            raise UsageError(f"targets must be (samples, {outputs}); not {described(targets)}")
        return targets, x.new_ones(len(x)) if weights is None else weights

    @checked(**_TABLE)
    def observe(self, x: Tensor, targets: Tensor, weights: Tensor | None = None) -> Tensor:
        """Add a batch to the normal equations, and return its summed loss.

        ``targets`` is ``(samples, outputs)``. It may also be ``(samples,)``: the numbers of classes
        for :class:`CrossEntropy`, or else the values of one output. ``weights`` are 1 by default.
        """
        targets, weights = self._complete(x, targets, weights)
        firing, terms = self.anfis.premise(x)
        outputs = self.anfis.by_term(firing, terms).sum(1)
        response, curvature = self.objective.linearise(outputs.detach(), targets)
        self.equations.add(firing, terms, response, curvature * weights[:, None])
        return (self.objective.loss(outputs, targets) * weights).sum()

    def solve(self) -> None:
        self.equations.all_reduce()
        self.equations.solve_into(self.anfis, self.ridge)

    @torch.no_grad()
    def _solve_on(self, batches: Batches) -> None:
        for batch in batches:
            self.observe(*batch)
        self.solve()

    @checked()
    def epoch(self, batches: Batches, optimiser: torch.optim.Optimizer) -> None:
        """Run one of Jang's epochs: solve the consequents, then take one step of the sets."""
        self._solve_on(batches)
        optimiser.zero_grad()
        count = sum(len(x) for x, _, _ in batches)
        sets = [p for p in self.anfis.sets.parameters() if p.requires_grad]
        for x, *given in batches:
            targets, weights = self._complete(x, *given)
            loss = self.objective.loss(self.anfis(x), targets) * weights
            (loss.sum() / count).backward(inputs=sets)
        optimiser.step()
        self.anfis.sets.keep_distinct()

    @checked(**_TABLE)
    def fit(
        self,
        x: Tensor,
        targets: Tensor,
        weights: Tensor | None = None,
        epochs: int = 30,
        step: float = 0.02,
    ) -> None:
        """Train on a table in memory."""
        targets, weights = self._complete(x, targets, weights)
        batches = list(zip(*(part.split(2048) for part in (x, targets, weights)), strict=True))
        optimiser = torch.optim.Adam(self.anfis.sets.parameters(), step)
        for _ in range(self.objective.solves - 1):
            self._solve_on(batches)
        for _ in range(epochs):
            self.epoch(batches, optimiser)
        self._solve_on(batches)
