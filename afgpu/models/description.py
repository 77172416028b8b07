"""A model's rules and learned inputs, as people read them."""

from typing import NamedTuple

from afgpu.anfis.text import premises
from afgpu.features.inputs import Input
from afgpu.models.model import Model


class Rule(NamedTuple):
    """``conclusion`` is the class that the rule is bound to, or in format 1 that it mostly gave."""

    premise: str
    conclusion: str
    support: float
    precision: float

    def __str__(self) -> str:
        return f"{self.premise} THEN {'AF' if self.conclusion == 'af' else self.conclusion}"


def rules_of(model: Model) -> list[Rule]:
    names = [spec.name + "*" * spec.learned for spec in model.inputs]
    texts = premises(model.anfis(), names, [spec.unit for spec in model.inputs])
    return [
        Rule(text, facts["then"], facts["support"], facts["precision"])
        for text, facts in zip(texts, model.provenance["rules"], strict=True)
    ]


def meaning_of(model: Model, spec: Input) -> str:
    if not spec.learned:
        return spec.meaning
    auc = model.provenance.get("learned_auc", {}).get(spec.name)
    quality = f"AUC {auc:.2f} on held-out patients" if auc else "not measured on held-out patients"
    return f"learned: trained to tell whether {spec.meaning}; {quality}"
