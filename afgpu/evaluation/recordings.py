"""Recordings that have one label each, against what a model called them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from afgpu.analysis.result import Result
from afgpu.datasets.labelled import FOUR, RATES, Labelled
from afgpu.evaluation.metrics import Metrics, auc, by_patient, calibration_error, one_against_rest
from afgpu.evaluation.thresholds import Sweep, Tradeoff, threshold_for
from afgpu.io.formats.label_table import class_name

_AF_OR_NOT = "not_af", "af"


def _classes(labels: set[str], known: tuple[str, ...], are_own: bool) -> tuple[str, ...]:
    """The finest classes that both the labels and the model can tell apart.

    Beside a user's own, the rhythms that the model has no class for are together ``not_af``.
    """
    if are_own:
        shared = tuple(name for name in known if name in labels or name == "af")
        return (*shared, "not_af") if labels - {*known, "noisy"} else shared
    if labels & {"bradycardia", "tachycardia"}:
        return RATES
    return FOUR if "other" in known and "not_af" not in labels else _AF_OR_NOT


def _in_terms_of(
    classes: tuple[str, ...], known: tuple[str, ...], are_own: bool, label: str, result: Result
) -> tuple[str, str]:
    """A recording's label, and its call."""
    called = class_name(result.label)
    if classes == _AF_OR_NOT:
        return ("af" if label == "af" else "not_af"), ("af" if called == "af" else "not_af")
    if are_own and label not in (*known, "noisy"):
        plain = {"normal", "other"} & set(known) or set(known) - {"af", "noisy"}
        return "not_af", "not_af" if called in plain else called
    if classes == RATES and called not in ("af", "noisy") and "bradycardia" not in known:
        return label, result.rate or "noisy"
    return label, called


@dataclass(frozen=True)
class Predictions:
    """True and predicted classes of recordings.

    ``probabilities`` has a column for each class, which is NaN where the model gives none.

    ``highest`` has, if it is known, the highest threshold at which each recording is called AF.
    """

    classes: tuple[str, ...]
    truth: np.ndarray
    called: np.ndarray
    probabilities: np.ndarray
    patients: list[str]
    highest: np.ndarray | None = None
    items: Sequence[Labelled] = ()

    @classmethod
    def of(
        cls, judged: Sequence[tuple[Labelled, Result]], flutter: str, sweep: Sweep | None = None
    ) -> "Predictions":
        names = {class_name(name): name for _, result in judged for name in result.probabilities}
        known = tuple(names)
        flutter = "flutter" if "flutter" in known and flutter == "exclude" else flutter
        judged = [pair for pair in judged if pair[0].label != "flutter" or flutter != "exclude"]
        labels = [flutter if item.label == "flutter" else str(item.label) for item, _ in judged]
        are_own = not any(set(known) <= set(own) for own in (FOUR, (*RATES, "noisy")))
        are_own |= bool(sweep and sweep.analyser.model.design.users_classes)
        classes, rows, pairs = _classes(set(labels), known, are_own), [], []
        has_each = classes != _AF_OR_NOT and set(classes) - {"not_af"} <= set(known)
        for label, (_, result) in zip(labels, judged, strict=True):
            own = dict.fromkeys(known, 0.0) if has_each else {"not_af": 1 - result.p_af}
            own |= {class_name(name): p for name, p in result.probabilities.items() if has_each}
            rows.append([(own | {"af": result.p_af}).get(name, np.nan) for name in classes])
            pair = _in_terms_of(classes, known, are_own, label, result)
            pairs.append([names.get(one, one) for one in pair])
        truth, called = np.array(pairs, str).reshape(-1, 2).T
        classes = tuple(names.get(name, name) for name in classes)
        patients = [item.patient for item, _ in judged]
        highest = np.array([sweep.highest_with_af(one) for _, one in judged]) if sweep else None
        items = [item for item, _ in judged]
        return cls(classes, truth, called, np.array(rows), patients, highest, items)

    def tradeoff(self, sensitivity: float | None) -> dict[str, Any]:
        """Return a table of thresholds for AF, and the threshold that reaches a sensitivity."""
        if self.highest is None:
            return {}
        about = self.truth == "af", self.highest, self.patients
        found: dict[str, Any] = {"thresholds": Tradeoff.of_labels(*about).table()}
        if sensitivity is not None:
            own = threshold_for(sensitivity, self.highest[about[0]])
            found["for_sensitivity"] = Tradeoff.of_labels(
                *about, [own or np.finfo(float).tiny]
            ).reaching(sensitivity)
        return found

    def confidence(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether the likeliest class is right, and its probability; of AF or not, if need be."""
        if np.isnan(self.probabilities).any():
            p_af = self.probabilities[:, self.classes.index("af")]
            return (p_af > 0.5) == (self.truth == "af"), np.maximum(p_af, 1 - p_af)
        likeliest = np.array(self.classes)[self.probabilities.argmax(1)]
        return likeliest == self.truth, self.probabilities.max(1)

    def confusion(self) -> dict[str, dict[str, int]]:
        """Return the confusion matrix, by true class and then by called class."""
        rows = dict.fromkeys([*self.classes, *sorted(set(self.truth.tolist()))])
        columns = dict.fromkeys([*self.classes, *sorted(set(self.called.tolist()))])
        return {
            a: {b: int(((self.truth == a) & (self.called == b)).sum()) for b in columns}
            for a in rows
        }

    def _one_hot(self) -> tuple[np.ndarray, np.ndarray]:
        classes = np.array(self.classes)
        return self.truth[:, None] == classes, self.called[:, None] == classes

    def measure(self) -> Callable[[np.ndarray], Metrics]:
        """Return the function that gives the overall figures of some rows."""
        truth, called = self._one_hot()
        right, sure = self.confidence()
        present = np.flatnonzero(truth.any(0))
        in_mean = [at for at in present if self.classes[at] != "noisy"]

        def overall(rows: np.ndarray) -> Metrics:
            by_class = zip(truth[rows].T, called[rows].T, strict=True)
            figures = [one_against_rest(*pair) for pair in by_class]
            f1, af = [own["f1"] for own in figures], figures[self.classes.index("af")]
            return {
                "mean_f1": float(np.mean([f1[at] for at in in_mean] or np.nan)),
                **{f"af_{name}": af[name] for name in ("f1", "sensitivity", "specificity", "ppv")},
                "accuracy": float((truth[rows] & called[rows]).sum() / max(truth[rows].sum(), 1)),
                "calibration_error": calibration_error(right[rows], sure[rows]),
            }

        return overall

    def summary(self) -> dict[str, Any]:
        truth, called = self._one_hot()
        classes = {
            name: {
                "count": int(truth[:, at].sum()),
                **one_against_rest(truth[:, at], called[:, at]),
                "auc": auc(truth[:, at], p) if np.isfinite(p).all() else np.nan,
            }
            for at, (name, p) in enumerate(zip(self.classes, self.probabilities.T, strict=True))
        }
        return {
            "recordings": len(truth),
            "patients": len(set(self.patients)),
            "overall": by_patient(self.measure(), self.patients),
            "classes": classes,
            "confusion": self.confusion(),
        }
