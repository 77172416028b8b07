"""Laying out a model's ANFIS. A beat-by-beat model's rules are bound to the classes they print."""

from typing import Any

import torch
from torch import Tensor

from afgpu.anfis import ANFIS, RuleBase, Scaler, spread_centres, written_rules
from afgpu.anfis.constraints import Constraints
from afgpu.anfis.text import premises
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Model
from afgpu.models.windowed.heads import Rounded
from afgpu.training import own_rules
from afgpu.training.options import TrainOptions
from afgpu.training.own_rules import declared_signs
from afgpu.training.rulebases import has_own_classes, rule_base, rule_lines, stated_classes
from afgpu.training.table import InputTable

_LEAST_SUPPORT = 1e-3
_LOG_FLOOR = 0.3  # of the low anchor; on a logarithmic scale, values below it are all much alike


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


def _conclusions(model: Model, firing: Tensor, table: InputTable, lines: list[str]) -> list[str]:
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
def initialise(model: Model, table: InputTable, options: TrainOptions) -> None:
    """Give the model an untrained ANFIS."""
    if isinstance(model, BeatModel):
        _initialise_bound(model, table, options)
        return
    scaler, thesis = Scaler.fit(table.x, squash=True), model.design.head == "rounded"
    rules = rule_base(model, scaled := scaler(table.x), spread_centres(scaled, 3), options)
    shape = options.membership or ("bell" if thesis else "gaussian")
    outputs = 1 if thesis else len(model.classes)
    anfis = ANFIS(rules, scaler, outputs, membership=shape, order=options.order)
    model.head = Rounded(anfis, len(model.classes)) if thesis else anfis


def _initialise_bound(model: Model, table: InputTable, options: TrainOptions) -> None:
    """The sets lie on each input's anchors, and only the rules that fire are kept."""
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
    kept = (name for name, own in zip(conclusions, fires, strict=True) if own)
    model.provenance["rules"] = [{"then": name} for name in kept]


def _commonest(rules: list[dict[str, Any]], name: str | None) -> int:
    return max(range(len(rules)), key=lambda at: (rules[at]["then"] == name, rules[at]["support"]))


@torch.no_grad()
def inherit_rules(model: Model, earlier: Model, table: InputTable) -> None:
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
