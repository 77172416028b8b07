"""Scoring labelled recordings, and summing up how it went."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from afgpu.analysis.analyser import Analyser
from afgpu.analysis.result import Result
from afgpu.analysis.scheduling import Analysis
from afgpu.analysis.workers import analyse_all
from afgpu.datasets.labels import Labelled
from afgpu.errors import ReadError
from afgpu.evaluation import rhythms
from afgpu.evaluation.recordings import Calls
from afgpu.evaluation.standards import Standard
from afgpu.io.formats.wfdb_annotations import read_annotations

Judged = tuple[Labelled, Result | ReadError]
_OWN_RULES = Standard()


def judge(analyser: Analyser, items: Sequence[Labelled]) -> Iterator[Judged]:
    """Each recording with its result or its fault, not quite in order."""
    return (pair for some in analyse_all(analyser, items, _judged) for pair in some)


def _judged(analyser: Analyser, item: Labelled) -> Analysis[Judged]:
    return item, (yield from analyser.analyse_file(item.path))


@dataclass(frozen=True)
class Evaluation:
    """``calls`` is for recordings with one label, and ``tallies`` for those with annotations."""

    calls: Calls | None
    tallies: dict[Labelled, rhythms.Tally]
    failures: list[str]
    standard: Standard

    def summary(self) -> dict[str, Any]:
        found: dict[str, Any] = {"failures": self.failures}
        found |= {"standard": self.standard.name, "flutter": self.standard.flutter}
        if self.calls:
            found["labels"] = self.calls.summary()
        if self.tallies:
            patients = [item.patient for item in self.tallies]
            found["rhythms"] = rhythms.summary(list(self.tallies.values()), patients)
        return found


def evaluate(judged: Iterable[Judged], standard: Standard = _OWN_RULES) -> Evaluation:
    labelled, tallies, failures = [], {}, []
    for item, outcome in judged:
        try:
            if isinstance(outcome, ReadError):
                raise outcome
            if item.label:
                labelled.append((item, outcome))
            else:
                notes = read_annotations(item.path.with_suffix(""), "atr", outcome.fs_hz)
                tallies[item] = rhythms.tally(notes, outcome, standard)
        except ReadError as error:
            failures.append(str(error))
    calls = Calls.of(labelled, standard.flutter)
    return Evaluation(calls if len(calls.truth) else None, tallies, failures, standard)
