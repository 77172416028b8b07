"""Making probabilities true, and recording what each rule is worth."""

from typing import Any

import torch
from torch import Tensor

from afgpu.anfis import CrossEntropy
from afgpu.anfis.constraints import Constraints
from afgpu.models.model import Model
from afgpu.training.data.batches import Batch

_LEAST_ROWS = 50  # on fewer, calibration does more harm than good


def correction(model: Model, held_out: Batch, shift: bool = True) -> tuple[Tensor, Tensor]:
    """The likeliest temperature and class biases, under a weak pull towards no change."""
    if len(held_out.x) < _LEAST_ROWS:
        return torch.ones(()), torch.zeros(())
    logits, targets = model.head(held_out.x).detach().double(), held_out.targets
    # Flutter is too rare to calibrate by itself, and moves with the class that it is a part of.
    owners = [*range(len(model.classes)), *[model.other] * model.has_flutter]
    free = torch.zeros(1 + len(model.classes), dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([free], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        changed = logits * free[0].exp() + free[1:][owners] * shift
        total = CrossEntropy().loss(changed, targets).sum() + free.square().sum()
        total.backward()
        return total

    with torch.enable_grad():
        optimiser.step(loss)
    return free[0].detach().exp().float(), free[1:][owners].detach().float()


@torch.no_grad()
def calibrate(model: Model, held_out: Batch) -> None:
    """Fold the correction into the consequents, so that nothing comes after the ANFIS."""
    scale, shift = correction(model, held_out)
    model.anfis().consequents.mul_(scale)[0] += shift


def record_rules(model: Model, table: Batch, bound: Constraints | None = None) -> None:
    """Keep with the model what is needed to print its rules."""
    model.provenance["rules"] = rule_statistics(model, table, bound)
    if not model.anfis().sets.shoulders:
        model.provenance["input_ranges"] = torch.stack(table.x.aminmax(dim=0), 1).tolist()


@torch.no_grad()
def rule_statistics(
    model: Model, table: Batch, bound: Constraints | None = None
) -> list[dict[str, Any]]:
    """For each rule: the class it is ``bound`` to or mostly gives, its support and precision.

    Support is its mean share of the firing. Precision is the share of that firing that falls
    on samples of the class.
    """
    parts = model.anfis().explain(table.x)
    if parts.by_rule.shape[-1] == 1:  # the number of the class, from 1
        number = parts.by_rule[..., 0] / parts.firing.clamp_min(1e-30)
        verdicts = number.round().clamp(1, len(model.outcomes)).long() - 1
    else:
        verdicts = parts.by_rule.argmax(-1)
    votes = parts.firing.new_zeros(len(model.outcomes), verdicts.shape[1])
    votes.scatter_add_(0, verdicts, parts.firing)
    hits = table.targets.T @ parts.firing / parts.firing.sum(0).clamp_min(1e-30)
    return [
        {
            "then": model.outcomes[best],
            "support": round(float(parts.firing[:, rule].mean()), 5),
            "precision": round(float(hits[best, rule]), 4),
        }
        for rule, best in enumerate((bound.conclusions if bound else votes.argmax(0)).tolist())
    ]
