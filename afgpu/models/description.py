"""A model's rules and learned inputs, as people read them."""

import math
from typing import NamedTuple

from afgpu.anfis.rulebase import ANY, SET_NAMES
from afgpu.anfis.text import premises, set_names
from afgpu.findings.inputs import Input
from afgpu.io.formats.label_table import class_name, label_text
from afgpu.models.model import Model

_MOST_CONDITIONS = 4  # that are printed of a clustered rule
_LEAST_PATIENTS = 20  # held out, for an AUC on them to be given


class Rule(NamedTuple):
    """A rule in words. Its ``conclusion`` is the class that it is bound to, or mostly gives."""

    premise: str
    conclusion: str
    support: float
    precision: float

    def __str__(self) -> str:
        return f"{self.premise} THEN {'AF' if self.conclusion == 'af' else self.conclusion}"


def _ranges(model: Model) -> list[list[float]] | None:
    """Those of a clustered rule's inputs in training. No share, time or rate is negative."""
    if model.anfis().sets.shoulders:
        return None
    seen = model.provenance.get("input_ranges", [[-math.inf, math.inf]] * len(model.inputs))
    return [
        [max(low, 0.0) if spec.unit.startswith(("%", "ms", "bpm")) else low, high]
        for spec, (low, high) in zip(model.inputs, seen, strict=True)
    ]


def rules_of(model: Model) -> list[Rule]:
    """Return a model's rules in words, with each input in its own unit."""
    names = [spec.name + ("*" if spec.learned else "") for spec in model.inputs]
    units = [spec.unit for spec in model.inputs]
    texts = premises(model.anfis(), names, units, _ranges(model), _MOST_CONDITIONS)
    return [
        Rule(text, model.design.name_of(facts["then"]), facts["support"], facts["precision"])
        for text, facts in zip(texts, model.provenance["rules"], strict=True)
    ]


def meaning_of(model: Model, spec: Input) -> str:
    """Return what an input means and, if it is learned, how well it did on held-out data."""
    if not spec.learned:
        return spec.meaning
    facts = model.provenance
    patients = facts.get("calibration_patients", facts.get("calibration_records", _LEAST_PATIENTS))
    # Checkpoints up to release 0.3 have an input's AUC against its own labels.
    of_class = facts.get("class_auc", {}).get(spec.name)
    auc = of_class or facts.get("learned_auc", {}).get(spec.name)
    quality = "not measured on enough held-out patients"
    if auc and patients >= _LEAST_PATIENTS:
        named = f" for {label_text(spec.supports or spec.opposes or 'af')}" if of_class else ""
        quality = f"AUC {auc:.2f}{named} on held-out patients"
    purpose = f": trained to tell whether {spec.meaning}" if spec.meaning else ""
    return f"learned{purpose}; {quality}"


def signs_of(model: Model, spec: Input) -> list[str]:
    """The classes that a high value is for and against, as declared or as training found."""
    column = model.inputs.index(spec)
    signs = {name: own[column] for name, own in model.provenance.get("signs", {}).items()}
    declared = (spec.supports, 1), (spec.opposes, -1)
    signs |= {class_name(name): sign for name, sign in declared if name}
    return [
        f"{'for' if sign > 0 else 'against'} {model.design.name_of(name)}"
        for name, sign in signs.items()
        if sign and name in model.outcomes
    ]


def _plain_condition(spec: Input, size: str) -> str:
    sizes = ("low", "high") if len(spec.words) == 2 else SET_NAMES[3]
    words = dict(zip(sizes, spec.words, strict=False))
    return words.get(size) or f"{size} {spec.name.removesuffix('_near').replace('_', ' ')}"


def plain_rules(model: Model) -> list[str]:
    """Return each rule as a clinician might say it, without its numbers."""
    anfis, plain = model.anfis(), []
    sizes = set_names(anfis)
    for number, (row, rule) in enumerate(
        zip(anfis.table.tolist(), rules_of(model), strict=True), 1
    ):
        powers = anfis.powers[number - 1].tolist()
        conditions = (
            (("perhaps " if power < 1 else ""), _plain_condition(spec, sizes[chosen]))
            for spec, chosen, power in zip(model.inputs, row, powers, strict=True)
            if chosen != ANY and sizes[chosen]
        )
        hedged_first = sorted(conditions, key=lambda one: not one[0])
        firmest = {words: hedge + words for hedge, words in hedged_first}
        phrases = sorted(firmest.values(), key=lambda one: one.startswith("perhaps"))
        text = ", ".join(phrases) or f"like the recordings of cluster {number}"
        plain.append(f"{text[0].upper()}{text[1:]}: {label_text(rule.conclusion)}")
    return plain
