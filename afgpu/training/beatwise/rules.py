"""Fitting the rules of a beat-by-beat model, each bound to the conclusion that it prints."""

import re
from dataclasses import replace

import torch
from torch import Tensor

from afgpu.anfis import ANFIS, CrossEntropy, Ridge, RuleBase, Scaler
from afgpu.anfis.constraints import Constraints
from afgpu.models.model import Model
from afgpu.training.batches import Batch, TableBatches, class_weights, sample_weights
from afgpu.training.calibration import calibrate, rule_statistics
from afgpu.training.learners import FuzzyLearner
from afgpu.training.loop import fit
from afgpu.training.options import TrainOptions
from afgpu.training.rulebases import rule_base, rule_lines

_RIDGE, _LEARNING_RATE, _EPOCHS = 0.1, 0.03, 20
# The weight, beside the labels' loss, of the strongest rule's differing from the call.
_DISSENT = 0.33
_LEAST_SUPPORT = 1e-3
_LOG_FLOOR = 0.3  # of the low anchor; on a logarithmic scale, values below it are all much alike


class BoundLearner(FuzzyLearner):
    """Also moves the sets until the rule that fires most concludes what the network calls."""

    FREEDOM = 0.4  # the sets carry the decision, and need more room

    def loss(self, batch: Batch) -> Tensor:
        assert self.constraints is not None
        log_firing = self.anfis.log_firing(self.anfis.scaler(batch.x))
        dissent = self.constraints.dissent(log_firing, self.anfis(batch.x))
        return super().loss(batch) + _DISSENT * (dissent * batch.weights).sum()


def constraints_of(model: Model, conclusions: list[str]) -> Constraints:
    signs = [
        [(s.supports == name) - (s.opposes == name) for name in model.classes] for s in model.inputs
    ]
    return Constraints(
        torch.tensor([model.classes.index(name) for name in conclusions]), torch.tensor(signs)
    )


def _network(model: Model, rules: RuleBase, scaler: Scaler, options: TrainOptions) -> ANFIS:
    shape = options.membership or "gaussian"
    return ANFIS(
        rules, scaler, len(model.classes), membership=shape, order=options.order, bounded=True
    )


def _scaler_and_centres(model: Model) -> tuple[Scaler, Tensor]:
    """From the anchors: an input is 0 at its middle one, and about ±1 at the others."""
    anchors = torch.tensor([spec.anchors for spec in model.inputs], dtype=torch.float32).T
    floor = _LOG_FLOOR * anchors[0] * torch.tensor([spec.logarithmic for spec in model.inputs])
    low, middle, high = torch.where(floor > 0, (anchors + floor).log(), anchors)
    scaler = Scaler(middle, (high - low) / 2, squash=True, floor=floor)
    return scaler, scaler(anchors).T


def _conclusions(model: Model, firing: Tensor, table: Batch, lines: list[str]) -> list[str]:
    """The class after each rule's THEN; without one, the class that it mostly fires on."""
    shares = table.targets / table.targets.sum(1, keepdim=True) * table.weights[:, None]
    mostly = [model.classes[at] for at in (firing.T @ shares).argmax(1).tolist()]
    stated = [re.search(r"(?i)\bthen\s+(\w+)", line) for line in lines] or [None] * len(mostly)
    words = [found[1].lower() if found else "" for found in stated]
    return [word if word in model.classes else own for word, own in zip(words, mostly, strict=True)]


@torch.no_grad()
def _new_network(model: Model, table: Batch, options: TrainOptions) -> list[str]:
    """Give the model an untrained ANFIS of the rules that fire, and return their conclusions."""
    scaler, centres = _scaler_and_centres(model)
    rules = rule_base(model, scaler(table.x), centres, options)
    firing = _network(model, rules, scaler, options).premise(table.x)[0]
    conclusions = _conclusions(model, firing, table, rule_lines(model, options))
    fires = table.weights @ firing / table.weights.sum() >= _LEAST_SUPPORT
    model.head = _network(model, rules.only(fires), scaler, options)
    return [name for name, kept in zip(conclusions, fires, strict=True) if kept]


def fit_bound_rules(
    model: Model, table: Batch, held_out: Batch | None, options: TrainOptions
) -> None:
    """From nothing, unless fine-tuning, which stays near the consequents that it began with."""
    weighted = table._replace(
        weights=table.weights * sample_weights(table.targets, class_weights(table.targets).sqrt())
    )
    if options.init:
        conclusions = [rule["then"] for rule in model.provenance["rules"]]
        ridge = Ridge(
            options.ridge or 200 * _RIDGE, 1.0, model.anfis().consequents.detach().clone()
        )
    else:
        conclusions, ridge = (
            _new_network(model, weighted, options),
            Ridge(options.ridge or _RIDGE, 1.0),
        )
    constraints = constraints_of(model, conclusions)
    constraints.restore(model.anfis().consequents)
    schedule = options.schedule(_EPOCHS, _LEARNING_RATE)
    batches = TableBatches(weighted, options.seed, 1024 if schedule.hybrid else 256)
    learner = BoundLearner(model.anfis(), CrossEntropy(), ridge, batches, schedule, constraints)
    fit(learner, "rules", replace(options, workers=0, bfloat16=False))
    if held_out is not None:
        calibrate(model, held_out)
        constraints.restore(model.anfis().consequents)
    model.provenance["rules"] = rule_statistics(model, table)
