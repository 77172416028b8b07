"""Fitting a model's head to a table of its inputs: an ANFIS by hybrid learning, or a paper's."""

import torch
from torch import Tensor

from afgpu.anfis import CrossEntropy, Hybrid, Ridge, SquaredError
from afgpu.anfis.constraints import Constraints
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Model
from afgpu.training import paper_heads, rules
from afgpu.training.calibration import calibrate, record_rules
from afgpu.training.optimiser import one_cycle
from afgpu.training.options import FINE_TUNING_DIVISOR, TrainOptions
from afgpu.training.starting import own_copy
from afgpu.training.table import InputTable

_PASSES, _SET_RATE = 12, 0.03  # over the table in each fit; and the peak step of the fuzzy sets
_FINE_TUNING_RIDGE = 20.0
# The weight, beside the labels' loss, of the strongest rule's differing from the call.
_DISSENT = 0.33


class HeadFitter:
    """Fits a model's head on the CPU. A trained one is ``adapted``, and stays near its ``prior``.

    The rules of a beat-by-beat model are bound to the classes that they print.
    """

    def __init__(self, model: Model, options: TrainOptions) -> None:
        self.model, self.options, self.is_bound = model, options, isinstance(model, BeatModel)
        self.prior: Tensor | None = None
        self._keep_prior()

    @property
    def adapted(self) -> bool:
        return self.prior is not None

    def _keep_prior(self) -> None:
        if self.model.has_anfis():
            self.prior = self.model.anfis().consequents.detach().cpu().clone()

    def fit(self, table: InputTable, afresh: bool = False) -> None:
        """Go on from the head as it is; or lay it out anew if there is none, or if ``afresh``."""
        model, options, device = self.model, self.options, self.model.columns.device
        model.head.cpu()
        if model.design.head not in ("anfis", "rounded"):
            paper_heads.fit_head(model, table, options)
        else:
            if options.init and options.findings and not (options.rules or model.is_trained()):
                rules.inherit_rules(model, own_copy(options.init), table)
                self._keep_prior()
            weighted = table if self.adapted else table.balanced(0.25 if self.is_bound else 0.5)
            if not model.is_trained() or (afresh and not self.adapted):
                rules.initialise(model, weighted, options)
            with torch.enable_grad():
                self._learn(weighted)
            record_rules(model, table, self._constraints())
        model.head.to(device).requires_grad_(False)

    def calibrate(self, held_out: InputTable) -> None:
        """Calibrate new rules on held-out rows, which undoes the extra weight of rare classes."""
        if self.model.has_anfis() and not self.adapted:
            calibrate(self.model, held_out)
            if constraints := self._constraints():
                constraints.restore(self.model.anfis().consequents)

    def _constraints(self) -> Constraints | None:
        return rules.constraints_of(self.model) if self.is_bound else None

    def _ridge(self) -> Ridge:
        usual = _FINE_TUNING_RIDGE if self.adapted and self.is_bound else self.model.design.ridge
        shared = 1.0 if self.adapted or self.is_bound else 0.05
        return Ridge(self.options.ridge or usual, shared, self.prior)

    def _learn(self, table: InputTable) -> None:
        """Each batch moves the sets, and adds to the equations that are solved after each pass.

        By backpropagation alone, it moves the consequents too.
        """
        anfis, constraints, ridge = self.model.anfis(), self._constraints(), self._ridge()
        objective: CrossEntropy | SquaredError = CrossEntropy()
        if self.model.design.head == "rounded":  # its one output is the class's number, from 1
            objective = SquaredError()
            table = table._replace(targets=table.targets.argmax(1, True) + 1.0)
        hybrid = Hybrid(anfis, objective, ridge, constraints)
        solves = self.options.method == "hybrid"
        anfis.requires_grad_().consequents.requires_grad_(not solves)
        optimiser = torch.optim.Adam([one for one in anfis.parameters() if one.requires_grad])
        order = torch.randperm(
            len(table.x), generator=torch.Generator().manual_seed(self.options.seed)
        )
        batches = [
            table.rows(own) for own in order.chunk(-(-len(order) // (1024 if solves else 256)))
        ]
        rate = _SET_RATE / (FINE_TUNING_DIVISOR if self.adapted else 1 if self.is_bound else 3)

        @torch.no_grad()
        def solve(times: int) -> None:
            for _ in range(times if solves else 0):
                for rows in batches:
                    hybrid.observe(*rows[:3])
                hybrid.equations.solve_into(anfis, ridge)

        solve(objective.solves)
        for at in range(steps := _PASSES * len(batches)):
            rows = batches[at % len(batches)]
            if solves:
                loss = hybrid.observe(*rows[:3])
            else:
                loss = objective.loss(anfis(rows.x), rows.targets) @ rows.weights
                loss = loss + ridge.penalty(anfis.consequents) / len(batches)
            if constraints:  # the sets move until the strongest rule concludes what is called
                dissent = constraints.dissent(anfis.log_firing(anfis.scaler(rows.x)), anfis(rows.x))
                loss = loss + _DISSENT * dissent @ rows.weights
            optimiser.param_groups[0]["lr"] = rate * one_cycle((at + 1) / (steps + 1))
            loss.backward()
            optimiser.step()
            optimiser.zero_grad()
            anfis.sets.keep_distinct(0.4 if constraints else 0.2)
            if constraints and not solves:
                constraints.restore(anfis.consequents)
            if solves and (at + 1) % len(batches) == 0:
                hybrid.equations.solve_into(anfis, ridge)
        solve(min(objective.solves, 2))
