"""Two models on the same recordings. Each draw of patients measures both: a paired interval."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from afgpu.datasets.labelled import Labelled
from afgpu.evaluation import rhythms
from afgpu.evaluation.metrics import Metrics, by_patient
from afgpu.evaluation.recordings import Predictions

Measured = tuple[Sequence[Labelled], Callable[[np.ndarray], Metrics]]


def _compared(first: Measured, second: Measured, prefix: str = "") -> dict[str, Any]:
    """Give the figures whose names start with ``prefix``, on the recordings that both scored."""
    places = [{item: at for at, item in enumerate(items)} for items, _ in (first, second)]
    if not (shared := sorted(places[0].keys() & places[1].keys(), key=lambda item: item.record)):
        return {}
    rows = np.array([[own[item] for item in shared] for own in places])
    whole = first[1](rows[0]), second[1](rows[1])
    names = [name for name in whole[0] if name in whole[1] and name.startswith(prefix)]

    def differences(drawn: np.ndarray) -> Metrics:
        one, other = first[1](rows[0, drawn]), second[1](rows[1, drawn])
        return {name: one[name] - other[name] for name in names}

    patients = [item.patient for item in shared]
    return {
        "recordings": len(shared),
        "patients": len(set(patients)),
        "model": {name: whole[0][name] for name in names},
        "against": {name: whole[1][name] for name in names},
        "difference": by_patient(differences, patients),
    }


def compare_calls(first: Predictions, second: Predictions) -> dict[str, Any]:
    """Models of different classes are compared only on AF."""
    measured = ((calls.items, calls.measure()) for calls in (first, second))
    return _compared(
        next(measured), next(measured), "" if first.classes == second.classes else "af_"
    )


def compare_tallies(
    first: dict[Labelled, rhythms.Tally], second: dict[Labelled, rhythms.Tally]
) -> dict[str, Any]:
    """Return the paired differences between two models' metrics of episodes."""
    measured = ((list(own), rhythms.measure(list(own.values()))) for own in (first, second))
    return _compared(next(measured), next(measured))
