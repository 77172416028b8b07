"""Metrics of classification, and confidence intervals by patient."""

from collections.abc import Callable, Sequence

import numpy as np

Metrics = dict[str, float]
LEAST_FOR_AUC = 10  # recordings on each side; with fewer, an AUC is mostly chance


def ratio(part: float, whole: float) -> float:
    """Return ``part / whole``, or NaN if there is no whole."""
    return float(part / whole) if whole > 0 else float("nan")


def two_by_two(tp: float, fn: float, fp: float, tn: float) -> Metrics:
    """Return the metrics of a confusion matrix of counts or of seconds."""
    total = tp + fn + fp + tn
    return {
        "sensitivity": ratio(tp, tp + fn),
        "specificity": ratio(tn, tn + fp),
        "accuracy": ratio(tp + tn, total),
        "ppv": ratio(tp, tp + fp),
        "npv": ratio(tn, tn + fn),
        "error": ratio(fp + fn, total),
        "f1": ratio(2 * tp, 2 * tp + fp + fn),
    }


def one_against_rest(truth: np.ndarray, called: np.ndarray) -> Metrics:
    """Return the metrics of boolean calls against a boolean truth."""
    return two_by_two(*np.bincount(2 * ~truth + ~called, minlength=4))


def auc(truth: np.ndarray, score: np.ndarray) -> float:
    """The area under the ROC curve; NaN unless both classes are there."""
    from sklearn.metrics import roc_auc_score

    return float(roc_auc_score(truth, score)) if 0 < truth.sum() < len(truth) else float("nan")


def reliability(right: np.ndarray, confidence: np.ndarray, bins: int = 15) -> np.ndarray:
    """Rows of count, mean confidence and share right, for the equal bins that are not empty."""
    index = np.minimum((confidence * bins).astype(int), bins - 1)
    count, sure, hits = (np.bincount(index, weights) for weights in (None, confidence, right))
    return np.stack([count, sure / count.clip(1), hits / count.clip(1)], -1)[count > 0]


def calibration_error(right: np.ndarray, confidence: np.ndarray) -> float:
    """Expected calibration error (Guo et al. 2017), in 15 bins."""
    count, sure, hits = reliability(right, confidence).T
    return ratio(count @ np.abs(sure - hits), count.sum())


def by_patient(
    measure: Callable[[np.ndarray], Metrics], patients: Sequence[str], draws: int = 1000
) -> dict[str, tuple[float, float, float]]:
    """Return each metric with its 95% interval, by resampling patients.

    ``measure`` takes row numbers.
    """
    _, owner = np.unique(patients, return_inverse=True)
    count, rows, rng = owner.max() + 1, np.arange(len(owner)), np.random.default_rng(0)
    again = [
        measure(rows.repeat(np.bincount(rng.integers(count, size=count), minlength=count)[owner]))
        for _ in range(draws if count > 1 else 0)
    ]
    found = {}
    for name, value in measure(rows).items():
        known = [draw[name] for draw in again if np.isfinite(draw[name])]
        low, high = np.quantile(known, [0.025, 0.975]) if known else (np.nan, np.nan)
        found[name] = value, float(low), float(high)
    return found
