"""What needs the model, in a process of its own, so that the page never waits for torch."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from afgpu.analysis.options import ScoreOptions
from afgpu.batching.process import become_helper
from afgpu.errors import AfgpuError, UsageError
from afgpu.io.discover import survey
from afgpu.io.reader import open_recording
from afgpu.io.recording import AnyRecording, Channel, LeadOrBeats, Recording, leads_of

if TYPE_CHECKING:
    from afgpu.batching.analyser import Analyser


@dataclass(frozen=True)
class Scoring:
    """How a results folder was scored. ``name`` and ``sha256`` are its model's."""

    options: ScoreOptions
    name: str = ""
    sha256: str = ""
    beats_alone: bool = False

    def open(self, path: Path) -> AnyRecording:
        """With all its leads, even if --lead chose one."""
        reading = replace(self.options.reading, intervals=self.beats_alone)
        chosen = open_recording(path, reading, self.options.beats)
        if not (reading.lead and isinstance(chosen, Recording)):
            return chosen
        try:
            others = leads_of(open_recording(path, replace(reading, lead=None), None))
        except AfgpuError:
            return chosen
        named = (one for one in others if isinstance(one, Channel) and one.name != chosen.lead)
        return replace(chosen, leads=(*chosen.leads, *named))


def _begin() -> None:
    become_helper()
    warnings.simplefilter("ignore")


_new_pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _begin)


class ModelProcess:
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


@lru_cache(1)
def _analyser(scoring: Scoring) -> "Analyser":
    """With the very model that made the calls, or its reasons would be another's."""
    from afgpu.batching.analyser import Analyser
    from afgpu.models.checkpoint import load, with_hash

    options = scoring.options
    if not scoring.sha256:
        return Analyser(options)
    model = with_hash(scoring.sha256, load(options.model or scoring.name, options.device))
    if model is None:
        raise UsageError("these results are of another model; name its file with --model")
    return Analyser(options, model)


@lru_cache(2)
def _opened(scoring: Scoring, path: Path) -> AnyRecording:
    return scoring.open(path)


def _lead(scoring: Scoring, path: Path, number: int) -> LeadOrBeats:
    return leads_of(_opened(scoring, path))[number]


def score_into(scoring: Scoring, path: Path, out: Path) -> None:
    from afgpu.archive.run import ArchiveOptions, score_archive

    analyser = _analyser(scoring)
    found = survey([path], analyser.options.beats, analyser.options.reading)
    score_archive(found, analyser, ArchiveOptions(out))


def explanation(scoring: Scoring, path: Path, lead: int, time_s: float) -> dict[str, Any]:
    from afgpu.analysis.explanation import explanation_of
    from afgpu.analysis.judge import Focus
    from afgpu.analysis.segments import WINDOW_S
    from afgpu.report.sums import account

    judge, own = _analyser(scoring).judge_for(_opened(scoring, path)), _lead(scoring, path, lead)
    start_s = max(min(time_s - WINDOW_S / 2, own.duration_s - WINDOW_S), 0)
    window = Focus(start_s, min(start_s + WINDOW_S, own.duration_s))
    every = () if scoring.options.reading.lead else leads_of(_opened(scoring, path))
    why = explanation_of(judge, own, judge.focus(time_s, own.duration_s, window), every)
    return account(why, judge.model)


def atrial(scoring: Scoring, path: Path, lead: int, start_s: float, end_s: float) -> np.ndarray:
    from afgpu.analysis.explanation import atrial_signal

    own = _lead(scoring, path, lead)
    if not isinstance(own, Channel):
        return np.empty(0)
    return atrial_signal(_analyser(scoring).judge, own, start_s, end_s)
