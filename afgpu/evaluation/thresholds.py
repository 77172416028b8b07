"""What other thresholds would give, and the one that reaches a wanted sensitivity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map

from afgpu.analysis.result import Episode, Result
from afgpu.batching.analyser import Analyser
from afgpu.evaluation.metrics import Metrics, by_patient, two_by_two
from afgpu.io.spans import between

THRESHOLDS = 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99
_FIGURES = "sensitivity", "specificity", "ppv"


@dataclass(frozen=True)
class Sweep:
    """How to call a scored recording again. ``sensitivity`` is one to find the threshold for."""

    analyser: Analyser
    sensitivity: float | None = None

    def episodes(self, result: Result) -> list[Sequence[Episode]]:
        """Return the episodes at each of ``THRESHOLDS``. A short recording's keep their edges."""
        if result.observation is None:
            readable = between(result.unanalysable, 0, result.duration_s).tolist()
            spans = result.episodes or [Episode(start, end, result.p_af) for start, end in readable]
            return [
                spans if result.highest_threshold >= threshold else [] for threshold in THRESHOLDS
            ]
        scorer = self.analyser.scorer if result.lead else self.analyser.beats_scorer
        seen = tree_map(torch.from_numpy, result.observation)
        return [scorer.decode(seen, threshold=one).rows[0].episodes for one in THRESHOLDS]

    def highest_with_af(self, result: Result) -> float:
        """The highest threshold at which a recording is called AF; 0 if there is none."""
        if result.observation is None:
            return result.highest_threshold
        called = zip(THRESHOLDS, self.episodes(result), strict=True)
        return max((threshold for threshold, episodes in called if episodes), default=0.0)


def _figures(counts: np.ndarray) -> Metrics:
    found = two_by_two(*counts.sum(0))
    return {name: found[name] for name in _FIGURES}


@dataclass
class Tradeoff:
    """How recordings fare at some thresholds.

    ``counts`` has, for each recording and threshold, what is found, missed, false and neither.
    Those are seconds, or for a recording with one label a single 1.
    """

    thresholds: Sequence[float] = THRESHOLDS
    counts: list[np.ndarray] = field(default_factory=list)
    patients: list[str] = field(default_factory=list)

    @classmethod
    def of_labels(
        cls,
        is_af: np.ndarray,
        highest: np.ndarray,
        patients: list[str],
        thresholds: Sequence[float] = THRESHOLDS,
    ) -> "Tradeoff":
        cells = 2 * ~is_af[:, None] + (highest[:, None] < np.array(thresholds))
        return cls(thresholds, list(np.eye(4, dtype=np.int8)[cells]), patients)

    def table(self) -> list[dict[str, float]]:
        counts = np.array(self.counts)
        return [
            {"threshold": own} | _figures(counts[:, at]) for at, own in enumerate(self.thresholds)
        ]

    def reaching(self, sensitivity: float) -> dict[str, Any]:
        """The highest threshold that reaches it, and its figures; or None, and the most."""
        reached = [row["sensitivity"] for row in self.table()]
        if not (enough := [at for at, own in enumerate(reached) if own >= sensitivity - 1e-9]):
            return {"wanted": sensitivity, "threshold": None, "at_most": max(reached)}
        counts = np.array(self.counts)[:, enough[-1]]
        figures = by_patient(lambda rows: _figures(counts[rows]), self.patients)
        return {"wanted": sensitivity, "threshold": self.thresholds[enough[-1]]} | figures


def threshold_for(sensitivity: float, of_af: np.ndarray) -> float | None:
    """Return the threshold for a sensitivity, rounded down to 3 digits.

    ``of_af`` has the highest threshold that calls each AF recording.
    """
    needed = math.ceil(sensitivity * len(of_af) - 1e-9)
    if not len(of_af) or not (exact := float(np.sort(of_af)[-max(needed, 1)])) > 0:
        return None
    digits = 2 - math.floor(math.log10(exact))
    return min(round(math.floor(exact * 10**digits + 1e-9) / 10**digits, digits), 0.999)
