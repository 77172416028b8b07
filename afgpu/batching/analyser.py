"""A loaded model on its device, which opens recordings and has them analysed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from afgpu.analysis.blocks import Outcome, Pending
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.outputs import Outputs
from afgpu.analysis.recording import Scorer, analyse
from afgpu.analysis.result import Result
from afgpu.batching.batches import BUDGETS, Batch
from afgpu.batching.inference import ModelRunner
from afgpu.batching.scheduling import Executor, in_shared_batches
from afgpu.batching.transfer import raise_if_device_failed
from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.io.reader import named_error, open_recording
from afgpu.io.recording import AnyRecording, Beats
from afgpu.models.checkpoint import load
from afgpu.models.model import Model


class Analyser:
    """A model and the options of a run. ``model``, if given, is the one named, ready loaded."""

    def __init__(self, options: ScoreOptions, model: Model | None = None) -> None:
        self.options = options
        name = options.model or ("rr" if options.beats else "default")
        self.model = model or load(name, options.device)
        if options.beats and self.model.design.needs_signal:
            raise UsageError(f"the {self.model.name} model needs a signal; --beats goes with rr")
        self.scorer = Scorer(self.model, options)
        self.runner = ModelRunner(self.model, options)
        self.reading = replace(options.reading, intervals=not self.model.design.needs_signal)
        self.budget = BUDGETS[self.runner.device.type]

    def analyse(self, recording: AnyRecording) -> Pending[Result]:
        return analyse(self.scorer_for(recording), recording, self.budget.span)

    def scorer_for(self, recording: AnyRecording) -> Scorer:
        return self.beats_scorer if isinstance(recording, Beats) else self.scorer

    @cached_property
    def beats_scorer(self) -> Scorer:
        return Scorer(self._beats_runner.model, replace(self.options, flutter="other"))

    def analyse_file(
        self, path: str | Path, opened: AnyRecording | None = None
    ) -> Pending[Result | ReadError]:
        return self.guarded(path, lambda: self.analyse(opened or self.open(path)))

    @staticmethod
    def guarded(
        path: str | Path, analyse: Callable[[], Pending[Outcome]]
    ) -> Pending[Outcome | ReadError]:
        """Whatever goes wrong with one file is returned, as the others are still to be scored."""
        try:
            return (yield from analyse())
        except (ReadError, OSError) as error:
            return named_error(Path(path), error)
        except AfgpuError:
            raise
        except Exception as error:
            raise_if_device_failed(error)
            cause = ReadError(f"it could not be scored ({type(error).__name__})")
            return named_error(Path(path), cause)

    def open(self, path: str | Path) -> AnyRecording:
        return open_recording(path, self.reading, self.options.beats)

    def score(self, recordings: Sequence[AnyRecording]) -> list[Result]:
        """Open recordings, in this thread. A fault is raised, with its recording's name."""

        def numbered(at: int) -> Pending[tuple[int, Result]]:
            try:
                return at, (yield from self.analyse(recordings[at]))
            except ReadError as error:
                raise named_error(recordings[at].path, error) from error

        ended = in_shared_batches(map(numbered, range(len(recordings))), self.device())
        results = dict(pair for some in ended for pair in some)
        return [results[at] for at in range(len(recordings))]

    def finish(self, analysis: Pending[Outcome]) -> Outcome:
        """Run one analysis by itself."""
        return next(in_shared_batches([analysis], self.device()))[0]

    def device(self) -> Executor:
        """Return a device that decides each batch in the thread that waits for it."""
        return Executor(lambda batch: partial(self.decide, batch), self.budget)

    def decide(self, batch: Batch) -> list[Outputs]:
        return (self.runner if batch.fs else self._beats_runner).decide(batch)

    @cached_property
    def _beats_runner(self) -> ModelRunner:
        """Unless a model was named, beat times go to ``rr``."""
        if not self.model.design.needs_signal:
            return self.runner
        if self.options.model:
            raise ReadError(f"it holds beats alone, and the {self.model.name} model needs a signal")
        model = load("rr", self.runner.device)
        return ModelRunner(model, replace(self.options, flutter="other", compile=False))
