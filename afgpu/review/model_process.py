"""What needs the model, in a process of its own, so that the page never waits for torch."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.archive.rescoring import WITHOUT_MODEL, Scoring
from afgpu.batching.process import become_helper
from afgpu.errors import AfgpuError
from afgpu.io.discover import survey
from afgpu.io.recording import AnyRecording, Channel, LeadOrBeats, leads_of


def _begin() -> None:
    become_helper()
    warnings.simplefilter("ignore")


_new_pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _begin)


class ModelProcess:
    """A process that runs this module's functions, and is started again if it dies."""

    def __init__(self) -> None:
        self._pool = _new_pool()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return self._pool.submit(function, *arguments).result()
        except BrokenExecutor:
            self._pool = _new_pool()
            raise AfgpuError("the model's process died, and has been started again") from None

    def close(self) -> None:
        for process in multiprocessing.active_children():
            process.kill()
        self._pool.shutdown(cancel_futures=True)  # its thread must end before Python does


_analyser, _is_of = lru_cache(1)(Scoring.analyser), lru_cache(1)(Scoring.is_of)


@lru_cache(2)
def _opened(scoring: Scoring, path: Path) -> AnyRecording:
    return scoring.open(path)


def _lead(scoring: Scoring, path: Path, number: int) -> LeadOrBeats:
    return leads_of(_opened(scoring, path))[number]


def score_into(scoring: Scoring, path: Path, out: Path) -> None:
    """Score one recording into a results folder."""
    from afgpu.archive.run import ArchiveOptions, score_archive

    analyser = _analyser(scoring)
    found = survey([path], analyser.options.beats, analyser.options.reading)
    score_archive(found, analyser, ArchiveOptions(out))


def explanation(scoring: Scoring, path: Path, lead: int, time_s: float) -> dict[str, Any]:
    """Return the rules behind the call at a time, or behind a short recording's one call."""
    from afgpu.analysis.explanation import Focus, explanation_of, focus_on
    from afgpu.models.durations import LONGEST_WHOLE_S, WINDOW_S
    from afgpu.report.sums import account, leads_text

    if not _is_of(scoring, _analyser(scoring).model):
        raise AfgpuError(WITHOUT_MODEL)
    scorer, own = _analyser(scoring).scorer_for(_opened(scoring, path)), _lead(scoring, path, lead)
    focus = Focus(0.0, own.duration_s)
    if own.duration_s > LONGEST_WHOLE_S:
        start_s = max(min(time_s - WINDOW_S / 2, own.duration_s - WINDOW_S), 0)
        focus = focus_on(scorer.model, time_s, Focus(start_s, start_s + WINDOW_S))
    every = () if scoring.options.reading.lead else leads_of(_opened(scoring, path))
    why = explanation_of(scorer.model, own, focus, every, by_outcome=True)
    return account(why, scorer, leads_text(scorer.model, own, every))


def overview(folder: Path, out: Path, corrections: Path | None) -> None:
    """Write a results folder's report, for the review server to serve."""
    from afgpu.report.overview import folder_report

    folder_report(folder, out, corrections, served=True)


def atrial(scoring: Scoring, path: Path, lead: int, start_s: float, end_s: float) -> np.ndarray:
    """Return a stretch of a lead with QRST cancelled."""
    from afgpu.analysis.explanation import atrial_signal

    own = _lead(scoring, path, lead)
    if not isinstance(own, Channel):
        return np.empty(0)
    return atrial_signal(_analyser(scoring).model, own, start_s, end_s)
