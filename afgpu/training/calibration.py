"""Making probabilities true, and recording what each rule and each learned input is worth."""

from typing import Any

import torch
from sklearn.metrics import f1_score
from torch import Tensor

from afgpu.anfis import CrossEntropy
from afgpu.anfis.constraints import Constraints
from afgpu.evaluation.metrics import LEAST_FOR_AUC, auc
from afgpu.io.formats.label_table import class_name
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Model
from afgpu.models.windowed.heads import Rounded
from afgpu.training.table import InputTable

_LEAST_ROWS = 50  # on fewer, calibration does more harm than good


def _logits(model: Model, table: InputTable) -> Tensor:
    return model.head(table.x.to(model.columns.device)).detach().cpu()


def _correction(model: Model, held_out: InputTable, shift: bool) -> tuple[Tensor, Tensor]:
    """The likeliest temperature and class biases, under a weak pull towards no change."""
    logits, targets = _logits(model, held_out).double(), held_out.targets
    # Flutter is too rare to calibrate by itself, and moves with the class that it is a part of.
    owners = [*range(len(model.classes)), *([model.other] if model.has_flutter else [])]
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


def calibrate(model: Model, held_out: InputTable) -> None:
    """Fold the correction into the consequents, so that nothing comes after the ANFIS."""
    if len(held_out.x) < _LEAST_ROWS:
        return
    is_rounded = isinstance(model.head, Rounded)
    with torch.inference_mode(False):  # as Lightning may validate in
        scale, shift = _correction(
            model, InputTable(*(one.clone() for one in held_out)), not is_rounded
        )
    with torch.no_grad():
        if is_rounded:
            model.head.sharpness *= float(scale)
        else:
            model.anfis().consequents.mul_(float(scale))[0] += shift.to(model.columns.device)


@torch.no_grad()
def loss_and_f1(model: Model, table: InputTable) -> tuple[float, float]:
    """The mean cross-entropy; and the mean F1 of the classes that occur, but for noisy."""
    logits, targets = _logits(model, table), table.targets
    loss = CrossEntropy().loss(logits, targets) @ table.weights / table.weights.sum()
    called, targets = model.of_classes(logits.softmax(-1)), model.of_classes(targets)
    truth = called.masked_fill(targets == 0, -1.0).argmax(-1)  # of several, the likeliest
    counted = [at for at in truth.unique().tolist() if model.classes[at] != "noisy"]
    f1 = f1_score(truth, called.argmax(-1), labels=counted or None, average="macro")
    return float(loss), float(f1)


def learned_aucs(model: Model, held_out: InputTable) -> dict[str, float]:
    """How well each learned input tells the class that it bears on, if enough rows say."""
    areas = {}
    for spec, values in zip(model.inputs, held_out.x.T, strict=True):
        name = class_name(spec.supports or spec.opposes or "af")
        if spec.learned and name in model.outcomes and isinstance(model, BeatModel):
            may_be = held_out.targets[:, model.outcomes.index(name)] > 0
            known = ~may_be | (held_out.targets.sum(1) == 1)
            if min(int((may_be & known).sum()), int((~may_be).sum())) >= LEAST_FOR_AUC:
                evidence = -values if spec.opposes and not spec.supports else values
                areas[spec.name] = round(auc(may_be[known].numpy(), evidence[known].numpy()), 4)
    return areas


def record_rules(model: Model, table: InputTable, bound: Constraints | None = None) -> None:
    """Keep with the model what is needed to print its rules."""
    model.provenance["rules"] = rule_statistics(model, table, bound)
    if not model.anfis().sets.shoulders:
        model.provenance["input_ranges"] = torch.stack(table.x.aminmax(dim=0), 1).tolist()


@torch.no_grad()
def rule_statistics(
    model: Model, table: InputTable, bound: Constraints | None = None
) -> list[dict[str, Any]]:
    """Return each rule's support, its precision, and the class it is ``bound`` to or mostly gives.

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
