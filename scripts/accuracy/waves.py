"""Figures of the marks: P waves, blocked P waves, and flutter and AF in rdb's test fold."""

from collections import Counter
from pathlib import Path

import numpy as np

import afgpu
from afgpu.analysis.events import spans_of
from afgpu.evaluation.evaluate import evaluate, score_labelled
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.spans import inside, union
from scripts import datasets
from scripts.accuracy import judging
from scripts.markdown import interval, print_table

_SLACK_S = 0.04  # by which a P wave's middle may lie outside the marked wave


def p_wave_counts(path: Path, found: np.ndarray) -> Counter[str]:
    """From the first marked QRS to the last, as the waves beyond those are often not marked."""
    waves = read_annotations(path.with_suffix(""), "waves").waves
    first, last = waves["QRS"][[0, -1], 0]
    marked = waves["P"][(waves["P"][:, 0] > first) & (waves["P"][:, 1] < last)]
    marked, found = marked + [-_SLACK_S, _SLACK_S], found[(found > first) & (found < last)]
    hits = np.diff(found.searchsorted(marked))[:, 0] > 0
    true = inside(found, union(marked))
    return Counter(marked=len(marked), hit=int(hits.sum()), called=len(found), true=int(true.sum()))


def p_waves() -> None:
    """Lead II alone. In atrial tachycardia, most P waves that can be seen are not marked."""
    by_rhythm: dict[str, Counter[str]] = {}
    for item in datasets.rdb("test"):
        result = afgpu.score(item.path, lead="II")
        assert isinstance(result, afgpu.Result)
        rhythm = item.path.stem.rstrip("0123456789")
        by_rhythm[rhythm] = by_rhythm.get(rhythm, Counter()) + p_wave_counts(
            item.path, result.p_waves
        )
    by_rhythm["all"] = sum(by_rhythm.values(), Counter())
    rows = (
        [
            name,
            own["marked"],
            own["called"],
            own["hit"] / max(own["marked"], 1),
            own["true"] / max(own["called"], 1),
        ]
        for name, own in by_rhythm.items()
    )
    print_table(["Rhythm", "Marked", "Called", "Sensitivity", "PPV"], rows)


def blocked() -> None:
    """No database here marks block but for a few blocked premature beats, so most are false."""
    rows = []
    for name in ("holter", "svdb"):
        results = [
            one
            for _, one in judging.cross_validated("default", name)
            if isinstance(one, afgpu.Result)
        ]
        counts = [len(spans_of(one.events, "blocked_p")) for one in results]
        hours = sum(one.duration_s for one in results) / 3600
        rows.append(
            [name, len(results), sum(count > 0 for count in counts), f"{sum(counts) / hours:.1f}"]
        )
    print_table(["", "Records", "With a `blocked_p` event", "Events an hour"], rows)


def rdb(model: str = "default") -> None:
    judged = list(score_labelled(judging.analyser(model), datasets.rdb("test")))
    found, strict = evaluate(judged).metrics, np.zeros(3)
    for item, result in judged:
        truth, called = item.label == "af", getattr(result, "label", "") == "af"
        strict += truth and called, truth, called
    flutter = found["atrial_flutter"]["overall"]
    print_table(
        [*(f"Flutter {name}" for name in flutter), "AF F1", "AF F1, with flutter as not AF"],
        [
            [
                *map(interval, flutter.values()),
                interval(found["labels"]["overall"]["af_f1"]),
                2 * strict[0] / strict[1:].sum(),
            ]
        ],
    )
