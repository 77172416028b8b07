"""Fitting the rules of a beat-by-beat model, each bound to the conclusion that it prints."""

import re
from dataclasses import replace

import torch
from torch import Tensor

from afgpu.anfis import ANFIS, CrossEntropy, Ridge, RuleBase, Scaler
from afgpu.anfis.constraints import Constraints
from afgpu.models.model import Model
from afgpu.training.batches import Batch, TableBatches, class_weights, sample_weights
from afgpu.training.beatwise import own_classes
from afgpu.training.calibration import calibrate, record_rules
from afgpu.training.learners import FuzzyLearner
from afgpu.training.loop import fit
from afgpu.training.options import TrainOptions
from afgpu.training.rulebases import rule_base, rule_lines

SET_RATE, _EPOCHS = 0.03, 20
_FINE_TUNING_RIDGE = 20.0
# The weight, beside the labels' loss, of the strongest rule's differing from the call.
DISSENT = 0.33
_LEAST_SUPPORT = 1e-3
_LOG_FLOOR = 0.3  # of the low anchor; on a logarithmic scale, values below it are all much alike


class BoundLearner(FuzzyLearner):
    """Also moves the sets until the rule that fires most concludes what the network calls."""

    FREEDOM = 0.4  # the sets carry the decision, and need more room

    def loss(self, batch: Batch) -> Tensor:
        assert self.constraints is not None
        log_firing = self.anfis.log_firing(self.anfis.scaler(batch.x))
        dissent = self.constraints.dissent(log_firing, self.anfis(batch.x))
        return super().loss(batch) + DISSENT * (dissent * batch.weights).sum()


def constraints_of(model: Model, conclusions: list[str]) -> Constraints:
    """The signs that each measure declares; for a user's own classes, those that were found."""
    own = model.provenance.get("signs", {})
    signs = [
        [
            own[name][at] if name in own else (spec.supports == name) - (spec.opposes == name)
            for name in model.classes
        ]
        for at, spec in enumerate(model.inputs)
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


def _stated(lines: list[str], classes: tuple[str, ...]) -> list[str | None]:
    """The class after each rule's THEN, if the model has it."""
    found = (re.search(r"(?i)\bthen\s+(.+?)\s*$", line) for line in lines)
    words = (then[1].casefold() if then else "" for then in found)
    return [
        next((name for name in (word, word.split(" ")[0]) if name in classes), None)
        for word in words
    ]


def _conclusions(model: Model, firing: Tensor, table: Batch, lines: list[str]) -> list[str]:
    """A rule that states no class gets the one that it mostly fires on.

    A class that is then left without a rule takes the one that suits it best, of those to spare.
    """
    votes = firing.T @ (table.targets / table.targets.sum(1, keepdim=True) * table.weights[:, None])
    stated = _stated(lines, model.classes) or [None] * len(votes)
    names = [
        given or model.classes[int(own.argmax())] for given, own in zip(stated, votes, strict=True)
    ]
    certain = table.targets[table.targets.sum(1) == 1].sum(0)
    shares = votes / votes.sum(1, keepdim=True).clamp_min(1e-9)
    for column, name in enumerate(model.classes):
        spare = [at for at, own in enumerate(names) if not stated[at] and names.count(own) > 1]
        if name not in names and certain[column] and spare:
            names[max(spare, key=lambda at: float(shares[at, column]))] = name
    return names


@torch.no_grad()
def _new_network(model: Model, table: Batch, options: TrainOptions) -> list[str]:
    """Give the model an untrained ANFIS of the rules that fire, and return their conclusions."""
    scaler, centres = _scaler_and_centres(model)
    scaled, lines = table._replace(x=scaler(table.x)), rule_lines(model, options)
    model.provenance.pop("signs", None)
    if signs := own_classes.signs(model, scaled):
        model.provenance["signs"] = signs
    lacking = [name for name in signs if lines and name not in _stated(lines, model.classes)]
    more = [own_classes.rule(model, scaled, centres, name) for name in lacking]
    rules = rule_base(model, scaled.x, centres, options, more)
    firing = _network(model, rules, scaler, options).premise(table.x)[0]
    conclusions = _conclusions(model, firing, table, lines + more)
    fires = table.weights @ firing / table.weights.sum() >= _LEAST_SUPPORT
    fires[len(fires) - len(more) :] = True
    model.head = _network(model, rules.only(fires), scaler, options)
    return [name for name, kept in zip(conclusions, fires, strict=True) if kept]


def written_network(model: Model) -> None:
    """Give the model an untrained ANFIS of its design's rules, before any data is seen."""
    scaler, centres = _scaler_and_centres(model)
    options = TrainOptions()
    model.head = _network(model, rule_base(model, centres, centres, options), scaler, options)
    conclusions = _stated(rule_lines(model, options), model.classes)
    model.provenance["rules"] = [
        {"then": name, "support": 0, "precision": 0} for name in conclusions
    ]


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
    if options.init:
        conclusions = [rule["then"] for rule in model.provenance["rules"]]
    else:
        by_class = class_weights(table.targets).sqrt()
        weighted = table._replace(weights=table.weights * sample_weights(table.targets, by_class))
        conclusions = _new_network(model, weighted, options)
    ridge, constraints = (
        ridge_of(model, options.ridge, bool(options.init)),
        constraints_of(model, conclusions),
    )
    constraints.restore(model.anfis().consequents)
    schedule = options.schedule(_EPOCHS, SET_RATE)
    batches = TableBatches(weighted, options.seed, 1024 if schedule.hybrid else 256)
    learner = BoundLearner(model.anfis(), CrossEntropy(), ridge, batches, schedule, constraints)
    learner.judged_on(
        TableBatches(held_out, 0, 4096) if held_out and choose_epoch else None, model.classes
    )
    fit(learner, "rules", replace(options, workers=0, bfloat16=False))
    if held_out is not None and not options.init:
        calibrate(model, held_out)
        constraints.restore(model.anfis().consequents)
    record_rules(model, table)
