"""The way of one recording, from its file to its result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from afgpu.analysis.batches import BUDGETS, Batch
from afgpu.analysis.inference import ModelRunner, Outputs
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.analysis.scheduling import Analysis, Device, Outcome, in_shared_batches
from afgpu.analysis.segments import (
    LONGEST_WHOLE_S,
    SHORTEST_S,
    STEP_S,
    TILE,
    step_count,
    whole_segments,
)
from afgpu.analysis.summary import long_result, whole_result
from afgpu.analysis.timeline import Timeline, judge_steps
from afgpu.analysis.transfer import raise_if_device_failed
from afgpu.analysis.verdicts import verdicts_on
from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.io.reader import named_error, open_recording
from afgpu.io.recording import AnyRecording, Beats, LeadOrBeats, leads_of
from afgpu.models.checkpoint import load, load_windowed
from afgpu.models.model import Model

_LEADS_OF_SHORT, _LEADS_OF_LONG = 3, 2  # the most that are tried
_MOST_IN_A_BLOCK = 6_000_000  # samples, which shortens a block at rates over 1.6 kHz


def check_duration(recording: AnyRecording) -> None:
    if recording.duration_s < SHORTEST_S:
        cause = "".join(f"; {note}" for note in recording.notes if "cut short" in note)
        raise ReadError(
            f"it lasts {recording.duration_s:.3g} s, and 5 s is the least that is scored" + cause
        )


class Analyser:
    """A model and the options of a run. ``model``, if given, is the one named, ready loaded."""

    def __init__(self, options: ScoreOptions, model: Model | None = None) -> None:
        self.options = options
        name = options.model or ("rr" if options.beats else "default")
        self.model = model or load(name, options.device)
        if options.beats and self.model.design.needs_signal:
            raise UsageError(f"the {self.model.name} model needs a signal; --beats goes with rr")
        self.runner = ModelRunner(self.model, options.compile)
        self.budget = BUDGETS[self.runner.device.type]

    def analyse(self, recording: AnyRecording) -> Analysis[Result]:
        """Each ``yield from`` waits for the model; see :mod:`afgpu.analysis.scheduling`."""
        check_duration(recording)
        model, leads = self.runner_for(recording).model, leads_of(recording)

        # A short recording is judged whole, on the first lead of which half can be analysed.
        if recording.duration_s <= LONGEST_WHOLE_S:
            results = []
            for number, lead in enumerate(leads[:_LEADS_OF_SHORT]):
                segments = whole_segments(lead, model)
                verdicts = yield from verdicts_on(segments, model)
                results.append(whole_result(model, recording, number, segments, verdicts))
                if results[-1].analysed_s >= recording.duration_s / 2:
                    break
            return max(results, key=lambda result: result.analysed_s)

        # A long one is judged a span at a time, and its beats are then decoded into episodes.
        steps, block = range(step_count(leads[0], model.fs)), self.block_steps(leads[0])
        span = block * max(1, round(self.budget.span / (block * self._step_samples(leads[0]))))
        parts = []
        for start in steps[::span]:
            own = steps[start : start + span]
            parts.append((yield from judge_steps(model, leads[:_LEADS_OF_LONG], own, block)))
        return long_result(model, recording, Timeline.join(parts), self.options.min_episode_s)

    def analyse_file(
        self, path: str | Path, opened: AnyRecording | None = None
    ) -> Analysis[Result | ReadError]:
        """Whatever goes wrong with one file is returned, as the others are still to be scored."""
        try:
            return (yield from self.analyse(opened or self.open(path)))
        except (ReadError, OSError) as error:
            return named_error(Path(path), error)
        except AfgpuError:
            raise
        except Exception as error:
            raise_if_device_failed(error)
            cause = ReadError(f"it could not be scored ({type(error).__name__})")
            return named_error(Path(path), cause)

    def open(self, path: str | Path) -> AnyRecording:
        reading = replace(self.options.reading, intervals=not self.model.design.needs_signal)
        return open_recording(path, reading, self.options.beats)

    def score(self, recordings: Sequence[AnyRecording]) -> list[Result]:
        """Open recordings, in this thread. A fault is raised, with its recording's name."""

        def numbered(at: int) -> Analysis[tuple[int, Result]]:
            try:
                return at, (yield from self.analyse(recordings[at]))
            except ReadError as error:
                raise named_error(recordings[at].path, error) from error

        ended = in_shared_batches(map(numbered, range(len(recordings))), self.device())
        results = dict(pair for some in ended for pair in some)
        return [results[at] for at in range(len(recordings))]

    def finish(self, analysis: Analysis[Outcome]) -> Outcome:
        """Run one analysis by itself."""
        return next(in_shared_batches([analysis], self.device()))[0]

    def device(self) -> Device:
        return Device(self.decide, self.budget)

    def decide(self, batch: Batch) -> list[Outputs]:
        return (self.runner if batch.fs else self._beats_runner).decide(batch)

    def runner_for(self, recording: AnyRecording) -> ModelRunner:
        return self._beats_runner if isinstance(recording, Beats) else self.runner

    @cached_property
    def _beats_runner(self) -> ModelRunner:
        """Unless a model was named, beat times go to ``rr``."""
        if not self.model.design.needs_signal:
            return self.runner
        if self.options.model:
            raise ReadError(f"it holds beats alone, and the {self.model.name} model needs a signal")
        loader = load if self.model.design.by_beat else load_windowed
        return ModelRunner(loader("rr", self.runner.device))

    def block_steps(self, lead: LeadOrBeats) -> int:
        """The steps in one segment of a long recording, which are whole tiles."""
        steps = min(self.options.block_s / STEP_S, _MOST_IN_A_BLOCK / self._step_samples(lead))
        return TILE * max(1, round(steps / TILE))

    def _step_samples(self, lead: LeadOrBeats) -> float:
        return STEP_S * max(self.model.fs, 0 if isinstance(lead, Beats) else lead.fs)
