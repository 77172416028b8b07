"""The exact sums behind a decision, as the report and the review page fold them away."""

from typing import Any

import numpy as np

from afgpu.analysis.explanation import Explanation
from afgpu.models.description import plain_rules
from afgpu.models.model import Model

_SHOWN_INPUTS, _LEAST_FIRING = 6, 0.05


def account(why: Explanation, model: Model) -> dict[str, Any]:
    """The reasons, the rules that fired, and each input's push towards the call, largest first."""
    classes, plain = list(why.probabilities), plain_rules(model)
    first, second = np.argsort([-p for p in why.probabilities.values()])[:2]
    logits = len(why.outputs) > 1
    contrast = np.eye(len(classes))[first] - np.eye(len(classes))[second] if logits else np.ones(1)
    pushes: list[dict[str, Any]] = [
        {
            "name": one.name,
            "value": f"{one.value:.3g} {one.unit}".strip(),
            "meaning": one.meaning,
            "push": float(one.contribution @ contrast),
        }
        for one in why.inputs
    ]
    pushes.sort(key=lambda one: -abs(one["push"]))
    rest = sum(float(one["push"]) for one in pushes[_SHOWN_INPUTS:])
    fired = [why.rules[0], *(rule for rule in why.rules[1:] if rule.firing >= _LEAST_FIRING)]
    return {
        "label": why.label,
        "p_af": why.probabilities["af"],
        "beat_s": why.beat_s,
        "reasons": why.reasons,
        "rules": [
            {
                "firing": rule.firing,
                "plain": plain[rule.number - 1],
                "exact": rule.text,
                "number": rule.number,
            }
            for rule in fired
        ],
        "measure": f"log-odds of {classes[first]} against {classes[second]}"
        if logits
        else "output",
        "pushes": pushes[:_SHOWN_INPUTS],
        "rest": {"count": len(pushes[_SHOWN_INPUTS:]), "push": rest},
        "constants": float(why.baseline @ contrast),
        "total": float(why.outputs @ contrast),
    }
