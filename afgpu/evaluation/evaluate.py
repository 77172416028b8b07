"""Scoring labelled recordings, and summing up how it went."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from afgpu.analysis.result import Result
from afgpu.analysis.scorer import Scorer
from afgpu.datasets.labels import Labelled
from afgpu.errors import ReadError
from afgpu.evaluation import rhythms
from afgpu.evaluation.recordings import Calls
from afgpu.evaluation.standards import Standard
from afgpu.io.discover import Source
from afgpu.io.formats.wfdb_annotations import read_annotations

Judged = tuple[Labelled, Result | ReadError]
_OWN_RULES = Standard()


def judge(scorer: Scorer, items: Sequence[Labelled]) -> Iterator[Judged]:
    sources = (Source(str(at), str(item.path)) for at, item in enumerate(items))
    return ((items[int(source.record)], outcome) for source, outcome in scorer.score_files(sources))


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
