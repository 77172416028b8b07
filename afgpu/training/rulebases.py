"""The rules that a training run starts from: the model's own, a user's, or ones from the data."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import torch
from torch import Tensor

from afgpu.anfis import RuleBase, grid_rules, kmeans_rules, subtractive_rules, written_rules
from afgpu.datasets.labelled import FOUR
from afgpu.errors import UsageError
from afgpu.io.cells import read_text
from afgpu.io.formats.label_table import class_name
from afgpu.models.model import Model
from afgpu.models.rulebooks import EXPERT_RULES, RULEBOOKS
from afgpu.training.options import TrainOptions

_FROM_DATA, _CLUSTERS, _MOST_CLUSTERS = ("grid", "subtractive"), 16, 128


def cluster_count(choice: str | None) -> int:
    """How many k-means rules are asked for; 0 for other rules."""
    if not (choice or "").isdecimal() or Path(str(choice)).is_file():
        return _CLUSTERS if choice == "kmeans" else 0
    if not 2 <= int(str(choice)) <= _MOST_CLUSTERS:
        raise UsageError(f"--rules is from 2 to {_MOST_CLUSTERS} rules, not {choice}")
    return int(str(choice))


def written_lines(choice: str | None, own: str = "") -> list[str]:
    """The text of the rules, line by line; none if they come from the data."""
    if choice in _FROM_DATA or cluster_count(choice):
        return []
    if choice in (None, "expert"):
        return (EXPERT_RULES if choice else own).splitlines()
    if not Path(str(choice)).is_file():
        raise UsageError(
            f"no rules {choice!r}: give a number, grid, kmeans, subtractive, expert or a file"
        )
    return read_text(Path(str(choice))).splitlines()


def inputs_named(rules: str) -> set[str]:
    """Return the inputs that some rules' conditions name."""
    return set(re.findall(r"(?i)(\S+)\s+is\s", rules))


def stated_classes(lines: Sequence[str], classes: tuple[str, ...]) -> list[str | None]:
    """The class after each rule's THEN, if the model has it."""
    found = (re.search(r"(?i)\bthen\s+(.+?)\s*$", line) for line in lines)
    words = (then[1] if then else "" for then in found)
    readings = (map(class_name, (word, word.split(" ")[0])) for word in words)
    return [next((name for name in own if name in classes), None) for own in readings]


def has_own_classes(model: Model) -> bool:
    """Return whether a model has other classes than its rulebook was written for."""
    return model.design.extensible and model.design.classes != FOUR


def _rulebook(model: Model) -> str:
    """With other findings than its design's, a model takes the shipped rules that they serve.

    A rule for a class that the model lacks is left out, and never given to another class.
    """
    if not model.design.extensible:
        return model.design.rulebook
    measured = {spec.name for spec in model.features.inputs}
    books = model.design.rulebook, *(RULEBOOKS[name] for name in ("waves", "transparent"))
    every = (book.strip().splitlines() for book in books)
    served = ([line for line in lines if inputs_named(line) <= measured] for lines in every)
    lines = max(served, key=lambda lines: len(lines))
    return "\n".join(compress(lines, stated_classes(lines, model.outcomes)))


def rule_lines(model: Model, options: TrainOptions) -> list[str]:
    """Return the text of the starting rules, a line each, without comments."""
    lines = (line.partition("#")[0] for line in written_lines(options.rules, _rulebook(model)))
    return [line for line in lines if line.strip()]


def check_rules(model: Model, options: TrainOptions) -> None:
    """Raise now what would be raised once the data was loaded."""
    for line in rule_lines(model, options) if model.design.extensible else ():
        if re.search(r"(?i)\bthen\s+\S", line) and not stated_classes([line], model.outcomes)[0]:
            warnings.warn(
                f"the rule {line.strip()!r} ends in none of {', '.join(model.classes)}, and gets "
                "the class that it mostly fires on",
                stacklevel=2,
            )
    options = replace(options, rules=options.rules or model.design.rules)
    unserved = model.design.extensible and not (options.rules or _rulebook(model))
    if not (unserved or cluster_count(options.rules) or options.rules == "subtractive"):
        centres = torch.arange(3.0).expand(len(model.inputs), -1)
        rule_base(model, centres, centres, options)


def rule_base(
    model: Model, z: Tensor, centres: Tensor, options: TrainOptions, more: Sequence[str] = ()
) -> RuleBase:
    """Return the starting rules for scaled inputs ``z``. A model with no rulebook gets a grid.

    ``more`` lines are added to written rules.
    """
    if count := cluster_count(options.rules or model.design.rules):
        return kmeans_rules(z, count, options.seed)
    if options.rules == "subtractive":
        return subtractive_rules(z, limit=_CLUSTERS)
    if options.rules == "grid" or not (options.rules or model.design.rulebook):
        return grid_rules(centres, options.order)
    lines = written_lines(options.rules, _rulebook(model))
    return written_rules([*lines, *more], [spec.name for spec in model.inputs], centres)
