"""Episodes against rhythm annotations.

Every reference episode counts, however brief, and AF in time that the model could not analyse
counts as missed. An episode is found, or is true, if it overlaps one of the other side's at all.
The stricter ``matched`` figures pair episodes of 5 s or more that share over half of their union.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from afgpu.analysis.result import Episode, Result
from afgpu.evaluation.beats import KINDS, beat_metrics, tally_beats
from afgpu.evaluation.cpsc2021 import cpsc_points
from afgpu.evaluation.events import event_summary, tally_events
from afgpu.evaluation.metrics import Metrics, by_patient, ratio, two_by_two
from afgpu.evaluation.standards import Standard
from afgpu.io.formats.wfdb_annotations import Annotations
from afgpu.io.spans import lengths, overlaps, within

# The ending of a metric's name, and the shortest and longest episode that it covers.
_BANDS_S = {
    "": (0, np.inf),
    "_under_30s": (0, 30),
    "_over_30s": (30, np.inf),
    "_over_5s": (5, np.inf),
}


@dataclass(frozen=True)
class Tally:
    """One record's seconds and counts, and the errors of the episodes that were found.

    ``edge_errors`` is ``(episodes, 2)``, for onset and offset, in beats. It is NaN for an edge
    that is only the start or end of the record. The rest are spans of the judged time: the
    reference's AF, the called AF, and what is left out.
    """

    counts: Metrics
    edge_errors: np.ndarray
    truth: np.ndarray
    called: np.ndarray
    ignored: np.ndarray

    def seconds(self) -> dict[str, float]:
        """The labelled time, by what was called in it."""
        names = {"tp": "found_af_s", "fn": "missed_af_s", "fp": "false_af_s", "tn": "not_af_s"}
        return {name: round(max(float(self.counts[key]), 0.0), 3) for key, name in names.items()}


def _edge_errors(truth: np.ndarray, called: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """From each true episode's edges to the outer edges of the calls that overlap it."""
    truth = truth[overlaps(truth, called) > 0]
    first = np.searchsorted(called[:, 1], truth[:, 0], "right")
    last = np.searchsorted(called[:, 0], truth[:, 1]) - 1
    edges = np.stack([called[first, 0], called[last, 1]], -1)
    # Each edge stands for the first beat from there on; a mark may lie a little after its beat.
    true_at, called_at = (np.searchsorted(beats, times - 0.05) for times in (truth, edges))
    real = (true_at > 1) & (true_at < len(beats) - 1)
    return np.where(real, np.abs(called_at - true_at), np.nan)


def _episode_counts(truth: np.ndarray, called: np.ndarray, ignored: np.ndarray) -> Metrics:
    found, true = overlaps(truth, called) > 0, overlaps(called, truth) > 0
    judged, counts = true | (overlaps(called, ignored) == 0), Metrics()
    for band, (shortest, longest) in _BANDS_S.items():
        marks, calls = ((lengths(s) >= shortest) & (lengths(s) < longest) for s in (truth, called))
        counts[f"episodes{band}"] = marks.sum()
        counts[f"episodes_found{band}"] = (marks & found).sum()
        counts[f"calls{band}"] = (calls & judged).sum()
        counts[f"calls_true{band}"] = (calls & true).sum()
    long_truth, long_calls = (
        spans[lengths(spans) >= _BANDS_S["_over_5s"][0]] for spans in (truth, called)
    )
    return counts | {"matched": _matched(long_truth, long_calls)}


def _matched(truth: np.ndarray, called: np.ndarray) -> int:
    """Only the call that holds an episode's middle can share over half of their union."""
    if not len(called):
        return 0
    partner = called[np.searchsorted(called[:, 1], truth.mean(1)).clip(max=len(called) - 1)]
    shared = np.minimum(truth, partner)[:, 1] - np.maximum(truth, partner)[:, 0]
    return int((2 * shared > lengths(truth) + lengths(partner) - shared).sum())


class _Judged(NamedTuple):
    """The part of a recording that is judged, and its spans of AF and of what is left out."""

    start: float
    end: float
    truth: np.ndarray
    ignored: np.ndarray

    @classmethod
    def of(cls, notes: Annotations, result: Result, standard: Standard) -> "_Judged":
        beats, duration_s = notes.beats if len(notes.beats) else result.beats, result.duration_s
        # Annotators often stop before the recording does, and then so do the beats that are given.
        end = duration_s if result.lead else min(duration_s, beats.max(initial=0))
        start = min(standard.skipped_s, end)
        truth = notes.spans("AFIB", "AFL") if standard.flutter == "af" else notes.spans("AFIB")
        ignored = notes.spans("NOISE", *(["AFL"] if standard.flutter == "exclude" else []))
        return cls(start, end, within(truth, start, end), within(ignored, start, end))

    def called(self, episodes: Sequence[Episode]) -> np.ndarray:
        return within(np.array([episode[:2] for episode in episodes]), self.start, self.end)

    def seconds(self, called: np.ndarray) -> tuple[float, float, float, float]:
        """Those of AF that was found, AF that was missed, false AF, and the rest."""
        tp = overlaps(called, self.truth).sum()
        fn = lengths(self.truth).sum() - tp
        fp = lengths(called).sum() - tp - overlaps(called, self.ignored).sum()
        return tp, fn, fp, self.end - self.start - lengths(self.ignored).sum() - tp - fn - fp


def seconds_for_each(
    notes: Annotations, result: Result, standard: Standard, calls: Sequence[Sequence[Episode]]
) -> np.ndarray:
    """The seconds that are found, missed, false and neither, for each of several sets of calls."""
    judged = _Judged.of(notes, result, standard)
    return np.array([judged.seconds(judged.called(episodes)) for episodes in calls])


def tally(notes: Annotations, result: Result, standard: Standard) -> Tally:
    """Compare one result's episodes with its annotations, under a standard."""
    beats = notes.beats if len(notes.beats) else result.beats
    start, end, truth, ignored = judged = _Judged.of(notes, result, standard)
    tp, fn, fp, tn = judged.seconds(called := judged.called(result.episodes))
    counts = {
        "tp": tp,
        "fn": fn,
        "fp": fp,
        "tn": tn,
        "burden_error": abs(fp - fn) / max(tp + fn + fp + tn, 1e-9),
        "unanalysable": lengths(within(result.unanalysable, start, end)).sum(),
        "seconds": end - start,
        **_episode_counts(truth, called, ignored),
    }
    if standard.name == "cpsc2021":
        counts["cpsc2021_score"] = cpsc_points(notes, result.af_spans, beats)
    if result.lead and len(notes.beats):
        counts |= tally_beats(
            notes, result.beats, result.beat_types, start, standard.name == "ec57"
        )
    counts |= tally_events(notes, result, start)
    return Tally(counts, _edge_errors(truth, called, beats[beats >= start]), truth, called, ignored)


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _gross(total: Metrics, records: int, edge_errors: np.ndarray) -> Metrics:
    duration = two_by_two(total["tp"], total["fn"], total["fp"], total["tn"])
    found = {f"duration_{k}": duration[k] for k in ("sensitivity", "ppv", "specificity", "f1")}
    for band in _BANDS_S:
        marked, called = total[f"episodes{band}"], total[f"calls{band}"]
        found[f"episode_sensitivity{band}"] = ratio(total[f"episodes_found{band}"], marked)
        found[f"episode_ppv{band}"] = ratio(total[f"calls_true{band}"], called)
    found |= {
        "matched_episode_f1": ratio(
            2 * total["matched"], total["episodes_over_5s"] + total["calls_over_5s"]
        ),
        "onset_error_beats": _median(edge_errors[:, 0]),
        "offset_error_beats": _median(edge_errors[:, 1]),
        "edge_error_beats": _median(edge_errors),
        "burden_error": ratio(total["burden_error"], records),
        "unanalysable": ratio(total["unanalysable"], total["seconds"]),
    }
    if "cpsc2021_score" in total:
        found["cpsc2021_score"] = ratio(total["cpsc2021_score"], records)
    return found


def _table(tallies: Sequence[Tally]) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for one in tallies for name in one.counts)
    return {name: np.array([one.counts.get(name, 0) for one in tallies]) for name in names}


def measure(tallies: Sequence[Tally]) -> Callable[[np.ndarray], Metrics]:
    """Return the function that gives the gross statistics of some of the tallies, by number."""
    table = _table(tallies)
    # A model that does not type beats calls them all Q, and is judged only on finding them.
    is_typed = np.any(table.get("n_beat_called", 0))
    kinds = KINDS if is_typed else KINDS[:1] if "beat_called" in table else ()

    def overall(rows: np.ndarray) -> Metrics:
        total = {name: column[rows].sum() for name, column in table.items()}
        edge_errors = np.concatenate([tallies[row].edge_errors for row in rows])
        return _gross(total, len(rows), edge_errors) | beat_metrics(total, kinds)

    return overall


def summary(tallies: Sequence[Tally], patients: Sequence[str]) -> dict[str, Any]:
    """Gross statistics, in which every second, episode and beat weighs the same."""
    whole = {name: column.sum() for name, column in _table(tallies).items()}
    return {
        "recordings": len(tallies),
        "patients": len(set(patients)),
        "hours": float(whole["seconds"] / 3600),
        "labelled_hours": float(sum(whole[key] for key in ("tp", "fn", "fp", "tn")) / 3600),
        "labelled_af_hours": float((whole["tp"] + whole["fn"]) / 3600),
        **{name: int(count) for name, count in whole.items() if name.startswith(("epi", "calls"))},
        "events": event_summary(whole),
        "overall": by_patient(measure(tallies), patients),
    }
