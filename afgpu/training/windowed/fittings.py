"""Training a model of windows: upstream networks first, then the rules on measured inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.anfis import Ridge
from afgpu.datasets import fingerprints
from afgpu.findings.finding import learns
from afgpu.models.model import Model
from afgpu.models.windowed.rhythm import intervals_of
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import class_weights, join
from afgpu.training.data.corpus import Lead
from afgpu.training.data.runs import DetectedRuns, plain_runs
from afgpu.training.data.series import Series
from afgpu.training.data.signals import noise_tracks
from afgpu.training.data.strips import StripBatches
from afgpu.training.finding_learners import RhythmLearner
from afgpu.training.lessons import Lessons
from afgpu.training.loop import fit
from afgpu.training.options import Schedule, TrainOptions
from afgpu.training.stages import RHYTHM_CYCLE, series_for
from afgpu.training.windowed import encoder, pipeline
from afgpu.training.windowed.encoder import SignalLearner, teacher_named
from afgpu.training.windowed.heads import SET_RATE, fit_rules, lay_out_head, new_head, ridge_for
from afgpu.training.windowed.published import train_published
from afgpu.training.windowed.tables import (
    load_windows,
    middle_table,
    plain_table,
    rule_table,
    targets_of,
)
from afgpu.training.windowed.window_lessons import (
    EncoderLessons,
    PipelineLessons,
    TableLessons,
    WindowLessons,
)

_LAST_CYCLE: dict[str, Any] = {"epochs": 16, "learning_rate": SET_RATE}  # of rules after a network
_FIRST_BATCHES = 40  # on which a pipeline's sets are first laid


def _thesis(
    model: Model, windows: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """As Klangkarn (2015) does: on the recordings as they are."""
    table = plain_table(model.to(options.rank.device(options.device)), windows)
    validation = plain_table(model, held_out) if held_out else None
    fit_rules(model.cpu(), table, options, options.schedule(100, SET_RATE), validation)


def _formulas(
    model: Model,
    windows: Sequence[Lead],
    held_out: Sequence[Lead],
    options: TrainOptions,
    schedule: Schedule | None = None,
    ridge: Ridge | None = None,
) -> None:
    """The rules alone, on what the features measure as they stand."""
    batches = StripBatches(windows, options.seed, options.batch_size)
    model.to(options.rank.device(options.device))
    table = rule_table(model, batches, Augmenter(noise_tracks(options.noise)))
    validation = plain_table(model, held_out) if held_out else None
    schedule = schedule or options.schedule(32, SET_RATE)
    fit_rules(model.cpu(), table, options, schedule, validation, ridge)


def _encoder(
    model: Model, windows: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """From the signal to the rules at once, and then the rules again on measured inputs."""
    ridge, cycle = ridge_for(model, options), options.schedule(*encoder.CYCLE)
    encoder.start_rhythm(model, from_shipped=not options.init)
    if not options.init:
        sample = plain_table(model, windows[:: len(windows) // 1000 + 1])
        new_head(model, sample.x, options)
    teacher = teacher_named(options.teacher) if options.teacher else None
    if teacher:
        model.fingerprints = fingerprints.joined(model.fingerprints, teacher.fingerprints)
    batches = StripBatches(windows, options.seed, options.batch_size)
    others = StripBatches(held_out, 0, options.batch_size) if held_out else None
    augment = Augmenter(noise_tracks(options.noise))
    learner = SignalLearner(model, teacher, ridge, batches, augment, cycle)
    fit(learner.judged_on(others, model.classes), "signal", options)
    _formulas(model, windows, held_out, options, replace(cycle, **_LAST_CYCLE), ridge)


def _pipeline(
    model: Model, windows: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """As for ``encoder``. The features drift as they learn, so the rules are then laid afresh."""
    ridge, cycle = ridge_for(model, options), options.schedule(*pipeline.CYCLE)
    if learns(model.features):
        batches = StripBatches(windows, options.seed, options.batch_size)
        by_class = class_weights(targets_of(windows, model.design.classes))
        if not options.init:
            first = map(
                pipeline.cut_evenly, islice(batches.once(model.columns.device), _FIRST_BATCHES)
            )
            with torch.no_grad():
                rows = [pipeline.penalty_and_rows(model.train(), one, by_class)[1] for one in first]
            lay_out_head(model, join(rows), options)
        others = StripBatches(held_out, 0, options.batch_size) if held_out else None
        learner = pipeline.PipelineLearner(model, ridge, batches, by_class, cycle)
        fit(learner.judged_on(others, model.classes), "signal", options)
    table = plain_table(model.eval().to(options.rank.device(options.device)), windows)
    validation = plain_table(model, held_out) if held_out else None
    fit_rules(model.cpu(), table, options, replace(cycle, **_LAST_CYCLE), validation, ridge)


def _interval_log_odds(net: nn.Module, detected: DetectedRuns) -> Tensor:
    return pad(net(intervals_of(detected.beats)), [1, 0])


def _intervals(
    model: Model, series: Sequence[Series], held_out: Sequence[Series], options: TrainOptions
) -> None:
    batches = plain_runs(series, options)
    others = plain_runs(held_out, options) if held_out else None
    cycle = options.schedule(*RHYTHM_CYCLE)
    learner = RhythmLearner(model.features.net, batches, cycle, others, _interval_log_odds)
    fit(learner, "rhythm", options)
    table = middle_table(model, batches)
    validation = middle_table(model, others) if others else None
    fit_rules(model, table, options, replace(cycle, **_LAST_CYCLE), validation)


# By each design's ``fitting``, as in ``training.train``.
WINDOW_FITTINGS: dict[str, tuple[Callable[..., list[Any]], Callable[..., None], type[Lessons]]] = {
    "encoder": (load_windows, _encoder, EncoderLessons),
    "pipeline": (load_windows, _pipeline, PipelineLessons),
    "windows": (load_windows, _formulas, WindowLessons),
    "interval windows": (series_for, _intervals, WindowLessons),
    "thesis": (load_windows, _thesis, WindowLessons),
    **dict.fromkeys(
        ("youden", "midpoint", "forest"), (load_windows, train_published, TableLessons)
    ),
}
