"""Scoring labelled recordings, and summing up how it went."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from afgpu.analysis.blocks import Pending
from afgpu.analysis.result import Result
from afgpu.batching.analyser import Analyser
from afgpu.batching.workers import analyse_all
from afgpu.datasets.labelled import Labelled
from afgpu.errors import ReadError
from afgpu.evaluation import disagreements, rhythms
from afgpu.evaluation.disagreements import Disagreement
from afgpu.evaluation.events import flutter_summary
from afgpu.evaluation.paired import compare_calls, compare_tallies
from afgpu.evaluation.recordings import Predictions
from afgpu.evaluation.standards import Standard
from afgpu.evaluation.thresholds import Sweep, Tradeoff
from afgpu.io.formats.label_table import class_name
from afgpu.io.spans import lengths

if TYPE_CHECKING:
    import pandas

Scored = tuple[Labelled, Result | ReadError]
_OWN_RULES = Standard()


def score_labelled(analyser: Analyser, items: Sequence[Labelled]) -> Iterator[Scored]:
    """Yield each recording with its result or its fault, not quite in order."""
    ended = analyse_all(analyser, list(enumerate(items)), _judged)
    return ((items[at], outcome) for some in ended for at, outcome in some)


def _judged(analyser: Analyser, numbered: tuple[int, Labelled]) -> Pending[tuple[int, Any]]:
    at, item = numbered
    return at, (yield from analyser.analyse_file(item.path, item.recording))


@dataclass(frozen=True, repr=False)
class Evaluation:
    """How a model did. ``metrics`` is what ``metrics.json`` holds, and can be indexed directly.

    Each figure under ``overall`` is its value, and a 95% interval from resampling patients.
    ``predictions`` is a DataFrame with a row for each recording. ``failures`` says why some could
    not be scored. ``trained_on`` counts the ``recordings`` that the model was trained on, and says
    whether they are ``included``. ``against`` is a second model's evaluation, if one was named.
    """

    calls: Predictions | None
    tallies: dict[Labelled, rhythms.Tally]
    rows: list[dict[str, Any]]
    failures: list[str]
    standard: Standard
    flutter: dict[str, Any] = field(default_factory=dict)
    over_time: Tradeoff = field(default_factory=Tradeoff)
    sensitivity: float | None = None
    threshold: float | None = None
    trained_on: dict[str, Any] = field(default_factory=dict)
    disagreements: list[Disagreement] = field(default_factory=list)
    model: str = ""
    against: "Evaluation | None" = None

    @cached_property
    def metrics(self) -> dict[str, Any]:
        found: dict[str, Any] = {"failures": self.failures}
        found |= {"standard": self.standard.name, "flutter": self.standard.flutter}
        found |= {"threshold": self.threshold, "trained_on": self.trained_on}
        if self.calls:
            found["labels"] = self.calls.summary() | self.calls.tradeoff(self.sensitivity)
        if self.flutter:
            found["atrial_flutter"] = self.flutter
        if self.tallies:
            patients = [item.patient for item in self.tallies]
            found["rhythms"] = rhythms.summary(list(self.tallies.values()), patients)
        if self.over_time.counts:
            found["rhythms"]["thresholds"] = self.over_time.table()
            if self.sensitivity is not None:
                found["rhythms"]["for_sensitivity"] = self.over_time.reaching(self.sensitivity)
        if other := self.against:
            parts = {
                "labels": self.calls and other.calls and compare_calls(self.calls, other.calls)
            }
            if self.tallies and other.tallies:
                parts["rhythms"] = compare_tallies(self.tallies, other.tallies)
            found["against"] = {"model": other.model} | {k: own for k, own in parts.items() if own}
        return found

    def beside(self, other: "Evaluation") -> "Evaluation":
        """Return this evaluation against another of the same recordings, whose calls it lists."""
        kept = "prediction", "p_af", "af_burden", "called_episodes"
        rows = [
            row | {f"against_{name}": theirs.get(name) for name in kept}
            for row, theirs in zip(self.rows, other.rows, strict=True)
        ]
        failures = list(dict.fromkeys(self.failures + other.failures))
        return replace(self, rows=rows, failures=failures, against=other)

    def __getitem__(self, key: str) -> Any:
        return self.metrics[key]

    @property
    def f1(self) -> float:
        """The mean F1 over recordings with one label; failing those, AF's F1 by duration."""
        if self.calls:
            return self["labels"]["overall"]["mean_f1"][0]
        return self["rhythms"]["overall"]["duration_f1"][0] if self.tallies else float("nan")

    @property
    def columns(self) -> list[str]:
        names = dict.fromkeys(name for row in self.rows for name in row)
        return [name for name in names if name != "message"] + ["message"]

    @property
    def predictions(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.rows, columns=self.columns)

    def __repr__(self) -> str:
        return f"Evaluation(recordings={len(self.rows)}, f1={self.f1:.3f})"


def _prediction(result: Result) -> dict[str, Any]:
    others = {f"p_{name}": round(p, 4) for name, p in result.probabilities.items() if name != "af"}
    burden = result.af_burden and round(result.af_burden, 5)
    flutter = {} if result.p_flutter is None else {"p_flutter": round(result.p_flutter, 4)}
    call = {"prediction": result.label, "p_af": round(result.p_af, 4)}
    return call | others | {"af_burden": burden} | flutter


def _episode_cells(side: str, spans: np.ndarray) -> dict[str, Any]:
    return {
        f"{side}_episodes": len(spans),
        f"{side}_longest_s": round(float(lengths(spans).max(initial=0)), 3),
        f"{side}_onset_s": round(float(spans[0, 0]), 3) if len(spans) else None,
    }


def evaluate(
    judged: Iterable[Scored],
    standard: Standard = _OWN_RULES,
    order: Sequence[Labelled] = (),
    sweep: Sweep | None = None,
) -> Evaluation:
    """The predictions come in the ``order`` given. A ``sweep`` adds other thresholds' figures."""
    places = {item: at for at, item in enumerate(order)}
    labelled, tallies, rows, failures = [], {}, [], []
    over_time, differing = Tradeoff(), list[Disagreement]()
    for item, outcome in judged:
        row: dict[str, Any] = {"record": item.record, "label": item.label}
        rows.append((places.get(item, 0), row))
        try:
            if isinstance(outcome, ReadError):
                raise outcome
            names = {class_name(name): name for name in outcome.probabilities}
            row["label"] = item.label and names.get(item.label, item.label)
            row |= _prediction(outcome) | {"message": outcome.message}
            if item.label:
                labelled.append((item, outcome))
                row |= _episode_cells("called", outcome.af_spans)
            else:
                notes = item.annotations(outcome.fs_hz, outcome.duration_s)
                notes = notes if item.spans else standard.reference(notes)
                tallies[item] = rhythms.tally(notes, outcome, standard)
                row |= tallies[item].seconds() | _episode_cells("reference", tallies[item].truth)
                row |= _episode_cells("called", tallies[item].called)
                differing += disagreements.of_rhythms(item, outcome, tallies[item])
                if sweep:
                    calls_at = sweep.episodes(outcome)
                    over_time.counts.append(
                        rhythms.seconds_for_each(notes, outcome, standard, calls_at)
                    )
                    over_time.patients.append(item.patient)
        except ReadError as error:
            failures.append(str(error))
            row["message"] = str(error)
    calls = Predictions.of(labelled, standard.flutter, sweep)
    in_order = [row for _, row in sorted(rows, key=lambda pair: pair[0])]
    own, flutter = calls if len(calls.truth) else None, flutter_summary(labelled)
    asked = (sweep.sensitivity, sweep.analyser.options.threshold) if sweep else (None, None)
    results = dict(labelled)
    pairs = zip(calls.items, calls.truth.tolist(), calls.called.tolist(), strict=True)
    differing += (disagreements.of_label(one, results[one], a, b) for one, a, b in pairs if a != b)
    differing.sort(key=lambda one: (-one.size, one.item.record))
    parts = own, tallies, in_order, failures, standard, flutter, over_time
    return Evaluation(
        *parts, *asked, disagreements=differing, model=sweep.analyser.model.name if sweep else ""
    )
