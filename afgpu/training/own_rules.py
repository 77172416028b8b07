"""First rules, and the signs of the evidence, for classes and measures that no rulebook knows."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from afgpu.anfis import ANFIS, Scaler, kmeans_rules, written_rules
from afgpu.anfis.rulebase import SET_NAMES
from afgpu.datasets.labelled import FOUR
from afgpu.findings.finding import added_findings
from afgpu.io.formats.label_table import class_name
from afgpu.models.model import Model
from afgpu.training.rulebases import stated_classes
from afgpu.training.table import InputTable, join

_CLEAR_DIFFERENCE = 0.4  # Cohen's d, from which an input counts as evidence
_CONDITIONS_A_RIVAL = 2
_MOST_COVERING, _KINDS, _LEAST_ROWS, _MOST_ROWS = 8, 4, 5, 20_000
_LEAST_GAIN = 0.003  # of the rows' weight, which one more rule must put right


def is_users(model: Model, name: str) -> bool:
    """Whether a class is one that the user named, and so no rulebook knows."""
    return name in model.design.classes and name not in FOUR


def _members(table: InputTable, column: int, alone: bool = False) -> Tensor:
    """The rows of a class. Unless ``alone``, they may be of one other, which is mostly noise."""
    return table.x[(table.targets[:, column] > 0) & (table.targets.sum(1) <= (1 if alone else 2))]


def _difference(own: Tensor, others: Tensor) -> Tensor:
    spread = (own.var(0, correction=0) + others.var(0, correction=0)) / 2
    return (own.mean(0) - others.mean(0)) / (spread + 0.01).sqrt()


def differences(model: Model, table: InputTable) -> dict[str, Tensor]:
    """Return how far each class differs from the rest in each scaled input, as Cohen's d."""
    pairs = {
        name: (_members(table, column, name == "noisy"), table.x[table.targets[:, column] == 0])
        for column, name in enumerate(model.outcomes)
    }
    return {name: _difference(*pair) for name, pair in pairs.items() if all(map(len, pair))}


def declared_signs(model: Model, name: str) -> list[int]:
    """Return 1 for each input that supports a class, -1 if it opposes it, and otherwise 0."""
    meant = ([class_name(one or "") for one in (s.supports, s.opposes)] for s in model.inputs)
    return [(supports == name) - (opposes == name) for supports, opposes in meant]


def added_columns(model: Model) -> list[int]:
    """The places of the inputs that a user's findings supply."""
    names = {measure.name for finding in added_findings(model) for measure in finding.measures}
    return [at for at, spec in enumerate(model.inputs) if spec.name in names]


def signs(model: Model, table: InputTable) -> dict[str, list[int]]:
    """Whether each input is for or against a class, where the data must settle some of that."""
    added, found = added_columns(model), {}
    declares = [bool(spec.supports or spec.opposes) for spec in model.inputs]
    unsigned = [at in added and not signed for at, signed in enumerate(declares)]
    for name, difference in differences(model, table).items():
        if (free := torch.tensor(unsigned) | is_users(model, name)).any():
            clear = difference.sign() * (difference.abs() > _CLEAR_DIFFERENCE) * free
            declared = torch.tensor(declared_signs(model, name))
            found[name] = declared.where(declared != 0, clear).int().tolist()
    return found


def rules_for_inputs(
    model: Model, table: InputTable, centres: Tensor, columns: Sequence[int]
) -> list[str]:
    """Write a rule for each input, of the class that it supports or else tells best."""
    found, lines = differences(model, table), []
    for at in columns if found else ():
        clearest = max((float(own[at].abs()), name) for name, own in found.items())[1]
        name = class_name(model.inputs[at].supports or "")
        name = name if name in found else clearest
        lines.append(rule(model, table, centres, name, [at]))
    return list(dict.fromkeys(lines))


def rule(
    model: Model, table: InputTable, centres: Tensor, name: str, needed: Sequence[int] = ()
) -> str:
    """Write a rule for a class, on the inputs that best tell it from each of the others."""
    column = model.outcomes.index(name)
    own, chosen = _members(table, column, name == "noisy"), set(needed)
    for rival in range(len(model.outcomes)):
        others = _members(table.rows(table.targets[:, column] == 0), rival)
        if len(others):
            chosen.update(_difference(own, others).abs().argsort()[-_CONDITIONS_A_RIVAL:].tolist())
    nearest = (centres - own.median(0).values[:, None]).abs().argmin(1).tolist()
    sizes = [SET_NAMES[3][one] for one in nearest]
    conditions = (f"{model.inputs[at].name} is {sizes[at]}" for at in sorted(chosen))
    return f"IF {' AND '.join(conditions)} THEN {name}"


def _strongest(model: Model, table: InputTable, centres: Tensor, lines: list[str]) -> Tensor:
    """``(rows,)``: the class of the rule that fires most, with the sets as they start."""
    rules = written_rules(lines, [spec.name for spec in model.inputs], centres)
    firing = ANFIS(rules, Scaler(centres[:, 0], centres[:, 0], False)).log_firing(table.x)
    stated = stated_classes(lines, model.outcomes)
    return torch.tensor([model.outcomes.index(str(name)) for name in stated])[firing.argmax(1)]


def covering_rules(model: Model, table: InputTable, centres: Tensor, lines: list[str]) -> list[str]:
    """More rules, one by one, each for rows on which the strongest so far has the wrong class.

    A class may be of several kinds, as other rhythms are, so its rows are first clustered.
    """
    table, added = table.rows(slice(None, None, len(table.x) // _MOST_ROWS + 1)), list[str]()

    def wrong(more: list[str]) -> Tensor:
        called = _strongest(model, table, centres, [*lines, *added, *more])
        return table.targets.gather(1, called[:, None])[:, 0] == 0

    while lines and len(added) < _MOST_COVERING:
        missed = wrong([])
        tried = {
            line: float(table.weights @ (missed.float() - wrong([line]).float()))
            for line in _rules_for(model, table, centres, missed)
        }
        if max(tried.values(), default=0) <= _LEAST_GAIN * float(table.weights.sum()):
            break
        added.append(max(tried, key=tried.__getitem__))
    return added


def _rules_for(model: Model, table: InputTable, centres: Tensor, chosen: Tensor) -> Iterator[str]:
    """One for each class's chosen rows, and for each cluster of those."""
    for column, name in enumerate(model.outcomes):
        is_own = table.targets[:, column] > 0
        alone = table.targets.sum(1) <= (1 if name == "noisy" else 2)
        if len(own := (chosen & is_own & alone).nonzero()[:, 0]) < _LEAST_ROWS:
            continue
        middles = kmeans_rules(table.x[own], _KINDS).centres.T
        kinds = torch.cdist(table.x[own], middles).argmin(1)
        for rows in (own, *(own[kinds == kind] for kind in range(len(middles)))):
            if len(rows) >= _LEAST_ROWS:
                yield rule(model, join([table.rows(rows), table.rows(~is_own)]), centres, name)
