"""A first rule, and the signs of the evidence, for a class that the rulebook does not know."""

from torch import Tensor

from afgpu.anfis.rulebase import SET_NAMES
from afgpu.models.designs import FOUR
from afgpu.models.model import Model
from afgpu.training.batches import Batch

_CLEAR_DIFFERENCE = 0.4  # Cohen's d, from which an input counts as evidence
_CONDITIONS_A_RIVAL = 2


def _members(table: Batch, column: int) -> Tensor:
    """The rows that are of a class and, noise aside, hardly of any other."""
    return table.x[(table.targets[:, column] > 0) & (table.targets.sum(1) <= 2)]


def _difference(own: Tensor, others: Tensor) -> Tensor:
    spread = (own.var(0, correction=0) + others.var(0, correction=0)) / 2
    return (own.mean(0) - others.mean(0)) / (spread + 0.01).sqrt()


def signs(model: Model, table: Batch) -> dict[str, list[int]]:
    """For each of the user's classes that occurs: whether each scaled input is for or against."""
    found = {}
    for column, name in enumerate(model.classes):
        own, others = _members(table, column), table.x[table.targets[:, column] == 0]
        if name not in FOUR and len(own) and len(others):
            difference = _difference(own, others)
            found[name] = (
                (difference.sign() * (difference.abs() > _CLEAR_DIFFERENCE)).int().tolist()
            )
    return found


def rule(model: Model, table: Batch, centres: Tensor, name: str) -> str:
    """On the inputs that best tell the class from each of the others, at its usual values."""
    column = model.classes.index(name)
    own, chosen = _members(table, column), set[int]()
    for rival in range(len(model.classes)):
        others = _members(table.rows(table.targets[:, column] == 0), rival)
        if len(others):
            chosen.update(_difference(own, others).abs().argsort()[-_CONDITIONS_A_RIVAL:].tolist())
    nearest = (centres - own.median(0).values[:, None]).abs().argmin(1).tolist()
    conditions = (
        f"{model.inputs[at].name} is {SET_NAMES[3][nearest[at]]}" for at in sorted(chosen)
    )
    return f"IF {' AND '.join(conditions)} THEN {name}"
