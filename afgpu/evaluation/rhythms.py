"""Episodes against rhythm annotations, in the manner of ANSI/AAMI EC57.

AF in time that the model could not analyse counts as missed. An episode is found, or is true,
if it overlaps one of the other side's at all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from afgpu.analysis.result import Result
from afgpu.evaluation.metrics import Metrics, by_patient, ratio, two_by_two
from afgpu.io.formats.wfdb_annotations import Annotations


def overlaps(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The seconds of each ``(start, end)`` that lie in ``others``, which are sorted and apart."""
    if not len(others):
        return np.zeros(len(spans))
    covered = np.append(0, np.diff(others).cumsum()).repeat(2)[1:-1]
    return np.diff(np.interp(spans, others.ravel(), covered)).ravel()


def tally(notes: Annotations, result: Result, flutter: str, min_episode_s: float) -> Metrics:
    """One record's seconds and counts. AF too brief for an episode counts by duration only."""
    # Annotators often stop before the recording does, and then so do the beats given to the model.
    end = (
        result.duration_s
        if result.lead
        else min(result.duration_s, notes.beats.max(initial=result.beats.max(initial=0)))
    )
    truth = notes.spans("AFIB", *["AFL"] * (flutter == "af")).clip(0, end)
    ignored = notes.spans(*["AFL"] * (flutter == "exclude")).clip(0, end)
    found = np.array([episode[:2] for episode in result.episodes]).reshape(-1, 2).clip(0, end)
    hit, spared = overlaps(found, truth), overlaps(found, ignored)
    long = truth[np.diff(truth)[:, 0] >= min(min_episode_s, end)]
    tp, total = hit.sum(), end - np.diff(ignored).sum()
    fn, fp = np.diff(truth).sum() - tp, np.diff(found).sum() - tp - spared.sum()
    return {
        "tp": tp,
        "fn": fn,
        "fp": fp,
        "tn": total - tp - fn - fp,
        "episodes": len(long),
        "episodes_found": (overlaps(long, found) > 0).sum(),
        "calls": ((hit > 0) | (spared == 0)).sum(),
        "calls_true": (hit > 0).sum(),
        "burden_error": abs(fp - fn) / max(total, 1e-9),
        "unanalysable": np.diff(result.unanalysable.clip(0, end)).sum(),
        "seconds": end,
    }


def summary(tallies: Sequence[Metrics], patients: Sequence[str]) -> dict[str, Any]:
    """Gross statistics, in which every second and every episode weighs the same."""
    table = {name: np.array([one[name] for one in tallies]) for name in tallies[0]}

    def overall(rows: np.ndarray) -> Metrics:
        total = {name: column[rows].sum() for name, column in table.items()}
        duration = two_by_two(total["tp"], total["fn"], total["fp"], total["tn"])
        return {
            **{
                f"duration_{name}": duration[name]
                for name in ("sensitivity", "ppv", "specificity", "f1")
            },
            "episode_sensitivity": ratio(total["episodes_found"], total["episodes"]),
            "episode_ppv": ratio(total["calls_true"], total["calls"]),
            "burden_error": ratio(total["burden_error"], len(rows)),
            "unanalysable": ratio(total["unanalysable"], total["seconds"]),
        }

    return {
        "recordings": len(tallies),
        "patients": len(set(patients)),
        "hours": float(table["seconds"].sum() / 3600),
        "episodes": int(table["episodes"].sum()),
        "overall": by_patient(overall, patients),
    }
