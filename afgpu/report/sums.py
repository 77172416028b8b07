"""The exact sums behind a decision, as the report and the review page fold them away."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from afgpu.analysis.explanation import Explanation
from afgpu.analysis.recording import Scorer
from afgpu.io.formats.label_table import label_text
from afgpu.io.leads import lead_text
from afgpu.io.recording import Channel, LeadOrBeats
from afgpu.models.decoding.rhythms import STATES
from afgpu.models.description import plain_rules
from afgpu.models.durations import LONGEST_WHOLE_S
from afgpu.models.model import Model

_SHOWN_INPUTS, _LEAST_FIRING = 6, 0.05


def _call(why: Explanation, scorer: Scorer) -> tuple[str, float, list[str]]:
    """Return the class and the probability of AF under the run's options, and its outcomes."""
    model, home = scorer.model, {name: name for name in why.probabilities}
    _, flutter_as_af, threshold, _ = scorer.decoding
    if "flutter" in model.outcomes and (flutter_as_af or model.has_flutter):
        home["flutter"] = "af" if flutter_as_af else model.classes[model.other]
    counted = dict.fromkeys(home.values(), 0.0)
    for name, p in why.probabilities.items():
        counted[home[name]] += p
    given = (
        torch.tensor([[list(why.probabilities.values())]]),
        flutter_as_af,
        torch.tensor([[threshold]]),
    )
    state = STATES[
        scorer.decoder.episodes.rhythms.log_likelihoods(*given, why.beat_s is None).argmax()
    ]
    rest = max((name for name in counted if name not in ("af", "noisy")), key=counted.__getitem__)
    label = {"af": "af", "noise": "noisy", "flutter": home.get("flutter", rest)}.get(state, rest)
    if why.beat_s is not None:  # a beat that can be read counts by its odds of AF
        counted["af"] /= max(1 - counted.get("noisy", 0.0), 1e-9)
    return label, counted["af"], [name for name in home if home[name] == label]


def leads_text(model: Model, lead: LeadOrBeats, every: Sequence[LeadOrBeats]) -> str:
    """Say what :func:`explanation_of` judges, given the same leads."""
    if not isinstance(lead, Channel):
        return "the intervals between beats"
    if len(every) > 1 and not model.judges_windows and lead.duration_s <= LONGEST_WHOLE_S:
        return f"all {len(every)} leads together"
    return lead_text(lead.name)


def account(why: Explanation, scorer: Scorer, leads: str) -> dict[str, Any]:
    """Return the call, the reasons, and the push of each rule and input towards the call.

    ``why`` is by outcome. ``leads`` says in words what it was judged on.
    """
    label, p_af, outcomes = _call(why, scorer)
    classes, plain = list(why.probabilities), plain_rules(scorer.model)
    ranked = np.argsort([-p for p in why.probabilities.values()])
    first = next(at for at in ranked if classes[at] in outcomes)
    second = next(at for at in ranked if classes[at] not in outcomes)
    logits = len(why.outputs) > 1
    contrast = np.eye(len(classes))[first] - np.eye(len(classes))[second] if logits else np.ones(1)
    call = label_text(label)
    if classes[first] != label:
        call = "flutter, counted as AF" if label == "af" else "flutter"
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
    rules: list[dict[str, Any]] = [
        {
            "firing": rule.firing,
            "push": float(rule.contribution @ contrast),
            "plain": plain[rule.number - 1],
            "exact": rule.text,
            "number": rule.number,
        }
        for rule in fired
    ]
    rules.sort(key=lambda rule: -rule["push"] if logits else -rule["firing"])
    return {
        "label": label,
        "call": call,
        "p_af": p_af,
        "threshold": scorer.options.threshold,
        "beat_s": why.beat_s,
        "leads": leads,
        "reasons": why.reasons,
        "rules": rules,
        "carried_by": [rule["number"] for rule in rules if rule["push"] > 0 or not logits],
        "measure": f"log-odds of {classes[first]} against {classes[second]}"
        if logits
        else "output",
        "pushes": pushes[:_SHOWN_INPUTS],
        "rest": {"count": len(pushes[_SHOWN_INPUTS:]), "push": rest},
        "constants": float(why.baseline @ contrast),
        "total": float(why.outputs @ contrast),
    }
