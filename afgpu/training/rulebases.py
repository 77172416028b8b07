"""The rules that a training run starts from: the model's own, a user's, or ones from the data."""

from pathlib import Path

from torch import Tensor

from afgpu.anfis import RuleBase, grid_rules, kmeans_rules, subtractive_rules, written_rules
from afgpu.errors import UsageError
from afgpu.io.cells import read_text
from afgpu.models.model import Model
from afgpu.models.rulebooks import EXPERT_RULES
from afgpu.training.options import TrainOptions

_FROM_DATA, _CLUSTERS = ("grid", "kmeans", "subtractive"), 16


def written_lines(choice: str | None, own: str = "") -> list[str]:
    """The text of the rules, line by line; none if they come from the data."""
    if choice in _FROM_DATA:
        return []
    if choice in (None, "expert"):
        return (EXPERT_RULES if choice else own).splitlines()
    if not Path(str(choice)).is_file():
        raise UsageError(f"no rules {choice!r}: give grid, kmeans, subtractive, expert or a file")
    return read_text(Path(str(choice))).splitlines()


def rule_lines(model: Model, options: TrainOptions) -> list[str]:
    """One line for each rule, without comments."""
    lines = (line.partition("#")[0] for line in written_lines(options.rules, model.design.rulebook))
    return [line for line in lines if line.strip()]


def rule_base(model: Model, z: Tensor, centres: Tensor, options: TrainOptions) -> RuleBase:
    """``z`` is the scaled inputs. A model that has no rules of its own gets a grid."""
    if options.rules == "kmeans":
        return kmeans_rules(z, _CLUSTERS, options.seed)
    if options.rules == "subtractive":
        return subtractive_rules(z, limit=_CLUSTERS)
    if options.rules == "grid" or not (options.rules or model.design.rulebook):
        return grid_rules(centres, options.order)
    lines = written_lines(options.rules, model.design.rulebook)
    return written_rules(lines, [spec.name for spec in model.inputs], centres)
