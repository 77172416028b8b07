"""Fitting the rules of a beat-by-beat model, each bound to the conclusion that it prints."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from afgpu.anfis import ANFIS, CrossEntropy, Ridge, RuleBase, Scaler, written_rules
from afgpu.anfis.constraints import Constraints
from afgpu.anfis.text import premises
from afgpu.models.model import Model
from afgpu.training import own_rules
from afgpu.training.calibration import calibrate, record_rules
from afgpu.training.data.batches import Batch, TableBatches, class_weights, sample_weights
from afgpu.training.learners import FuzzyLearner
from afgpu.training.loop import fit
from afgpu.training.options import TrainOptions
from afgpu.training.own_rules import declared_signs
from afgpu.training.rulebases import has_own_classes, rule_base, rule_lines, stated_classes

SET_RATE, _EPOCHS = 0.03, 20
_FINE_TUNING_RIDGE = 20.0
# The weight, beside the labels' loss, of the strongest rule's differing from the call.
_DISSENT = 0.33
_LEAST_SUPPORT = 1e-3
_LOG_FLOOR = 0.3  # of the low anchor; on a logarithmic scale, values below it are all much alike


class BoundLearner(FuzzyLearner):
    """Also moves the sets until the rule that fires most concludes what the network calls."""

    FREEDOM = 0.4  # the sets carry the decision, and need more room

    def loss(self, batch: Batch) -> Tensor:
        assert self.constraints is not None
        dissent = dissent_loss(self.anfis, self.constraints, batch)
        return super().loss(batch) + dissent


def dissent_loss(anfis: ANFIS, constraints: Constraints, rows: Batch) -> Tensor:
    dissent = constraints.dissent(anfis.log_firing(anfis.scaler(rows.x)), anfis(rows.x))
    return _DISSENT * (dissent * rows.weights).sum()


def constraints_of(model: Model) -> Constraints:
    """The signs that each measure declares; where it declares none, those that were found."""
    own = model.provenance.get("signs", {})
    conclusions = [rule["then"] for rule in model.provenance["rules"]]
    signs = torch.tensor([own.get(name) or declared_signs(model, name) for name in model.outcomes])
    return Constraints(torch.tensor([model.outcomes.index(name) for name in conclusions]), signs.T)


def _network(model: Model, rules: RuleBase, scaler: Scaler, options: TrainOptions) -> ANFIS:
    shape = options.membership or "gaussian"
    outputs = len(model.outcomes)
    return ANFIS(rules, scaler, outputs, membership=shape, order=options.order, bounded=True)


def _scaler_and_centres(model: Model) -> tuple[Scaler, Tensor]:
    """From the anchors: an input is 0 at its middle one, and about ±1 at the others."""
    anchors = torch.tensor([spec.anchors for spec in model.inputs], dtype=torch.float32).T
    floor = _LOG_FLOOR * anchors[0] * torch.tensor([spec.logarithmic for spec in model.inputs])
    low, middle, high = torch.where(floor > 0, (anchors + floor).log(), anchors)
    scaler = Scaler(middle, (high - low) / 2, squash=True, floor=floor)
    return scaler, scaler(anchors).T


def _conclusions(model: Model, firing: Tensor, table: Batch, lines: list[str]) -> list[str]:
    """A rule that states no class gets the one that it mostly fires on.

    A class that is then left without a rule takes the one that suits it best, of those to spare.
    """
    votes = firing.T @ (table.targets / table.targets.sum(1, keepdim=True) * table.weights[:, None])
    stated = stated_classes(lines, model.outcomes) or [None] * len(votes)
    voted = (model.outcomes[int(own.argmax())] for own in votes)
    names = [given or own for given, own in zip(stated, voted, strict=True)]
    certain = table.targets[table.targets.sum(1) == 1].sum(0)
    shares = votes / votes.sum(1, keepdim=True).clamp_min(1e-9)
    for column, name in enumerate(model.outcomes):
        spare = [at for at, own in enumerate(names) if not stated[at] and names.count(own) > 1]
        if name not in names and certain[column] and spare:
            names[max(spare, key=lambda at: float(shares[at, column]))] = name
    return names


@torch.no_grad()
def lay_out_rules(model: Model, table: Batch, options: TrainOptions) -> None:
    """Give the model an untrained ANFIS of the rules that fire."""
    scaler, centres = _scaler_and_centres(model)
    scaled, lines = table._replace(x=scaler(table.x)), rule_lines(model, options)
    model.provenance.pop("signs", None)
    if signs := own_rules.signs(model, scaled):
        model.provenance["signs"] = signs
    more = []
    if lines or not options.rules:
        occurring = own_rules.differences(model, scaled)
        needing = (
            name for name in occurring if own_rules.is_users(model, name) or not options.rules
        )
        lacking = [name for name in needing if name not in stated_classes(lines, model.outcomes)]
        more = [own_rules.rule(model, scaled, centres, name) for name in lacking]
    if not options.rules:
        more += own_rules.rules_for_inputs(model, scaled, centres, own_rules.added_columns(model))
    more = list(dict.fromkeys(more))
    if not options.rules and has_own_classes(model):
        more += own_rules.covering_rules(model, scaled, centres, lines + more)
    rules = rule_base(model, scaled.x, centres, options, more)
    firing = _network(model, rules, scaler, options).premise(table.x)[0]
    conclusions = _conclusions(model, firing, table, lines + more)
    fires = table.weights @ firing / table.weights.sum() >= _LEAST_SUPPORT
    fires[len(fires) - len(more) :] = True
    model.head = _network(model, rules.only(fires), scaler, options)
    _bind(model, [name for name, kept in zip(conclusions, fires, strict=True) if kept])


def _bind(model: Model, conclusions: Sequence[str | None]) -> None:
    model.provenance["rules"] = [{"then": one, "support": 0, "precision": 0} for one in conclusions]


def _commonest(rules: list[dict[str, Any]], name: str | None) -> int:
    return max(range(len(rules)), key=lambda at: (rules[at]["then"] == name, rules[at]["support"]))


@torch.no_grad()
def inherit_rules(model: Model, earlier: Model, table: Batch) -> None:
    """Give a model with more inputs than an earlier one its rules, and a rule for each new input.

    Clustered rules, and those of other classes, cannot be kept.
    """
    old, known = earlier.anfis(), len(earlier.inputs)
    same_inputs = model.inputs[:known] == earlier.inputs
    if not (same_inputs and model.outcomes == earlier.outcomes and old.sets.shoulders):
        return
    scaler, centres = _scaler_and_centres(model)
    scaled, names = table._replace(x=scaler(table.x)), [spec.name for spec in model.inputs]
    more = own_rules.rules_for_inputs(model, scaled, centres, range(known, len(names)))
    rules = written_rules(premises(old, names) + more, names, centres)
    as_before = TrainOptions(membership=old.sets.shape, order=old.order)
    model.head = new = _network(model, rules, scaler, as_before)
    for name, values in old.sets.named_parameters():
        new.sets.get_parameter(name)[:known] = values
    # A new rule starts with the conclusion of the commonest rule of its class.
    kept, added = earlier.provenance["rules"], stated_classes(more, model.outcomes)
    alike = [_commonest(kept, name) for name in added]
    new.consequents[: len(old.consequents)] = old.consequents[:, [*range(len(kept)), *alike]]
    model.provenance["rules"] = kept + [{"then": name} for name in added]
    before, found = earlier.provenance.get("signs", {}), own_rules.signs(model, scaled)
    model.provenance["signs"] = {
        name: (before.get(name) or declared_signs(earlier, name))
        + (found.get(name) or declared_signs(model, name))[known:]
        for name in model.outcomes
    }


def written_network(model: Model) -> None:
    """Give the model an untrained ANFIS of its design's rules, before any data is seen."""
    scaler, centres = _scaler_and_centres(model)
    options = TrainOptions()
    model.head = _network(model, rule_base(model, centres, centres, options), scaler, options)
    _bind(model, stated_classes(rule_lines(model, options), model.outcomes))


def ridge_of(model: Model, strength: float | None, fine_tuning: bool) -> Ridge:
    """Fine-tuning stays near the consequents that it began with."""
    if not fine_tuning:
        return Ridge(strength or model.design.ridge, 1.0)
    prior = model.anfis().consequents.detach().clone()
    return Ridge(strength or _FINE_TUNING_RIDGE, 1.0, prior)


def fit_bound_rules(
    model: Model,
    table: Batch,
    held_out: Batch | None,
    options: TrainOptions,
    choose_epoch: bool = True,
) -> None:
    """From nothing, rare classes weigh more, and calibration on ``held_out`` then undoes that."""
    weighted = table
    if not options.init:
        by_class = class_weights(table.targets).sqrt()
        weighted = table._replace(weights=table.weights * sample_weights(table.targets, by_class))
        lay_out_rules(model, weighted, options)
    ridge = ridge_of(model, options.ridge, bool(options.init))
    constraints = constraints_of(model)
    constraints.restore(model.anfis().consequents)
    schedule = options.schedule(_EPOCHS, SET_RATE)
    batches = TableBatches(weighted, options.seed, 1024 if schedule.hybrid else 256)
    learner = BoundLearner(model.anfis(), CrossEntropy(), ridge, batches, schedule, constraints)
    judged = TableBatches(held_out, 0, 4096) if held_out and choose_epoch else None
    learner.judged_on(judged, model.outcomes)
    fit(learner, "rules", replace(options, workers=0, bfloat16=False))
    if held_out is not None and not options.init:
        calibrate(model, held_out)
        constraints.restore(model.anfis().consequents)
    record_rules(model, table, constraints)
