"""Training a model of windows: upstream networks first, then the rules on measured inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.anfis import ANFIS, CrossEntropy, Ridge, Scaler, SquaredError, spread_centres
from afgpu.datasets.labelled import FOUR
from afgpu.findings.inputs import Input
from afgpu.models.checkpoint import load_earlier
from afgpu.models.model import Model
from afgpu.models.windowed.heads import Rounded
from afgpu.models.windowed.networks import MORPHOLOGY
from afgpu.models.windowed.rhythm import intervals_of
from afgpu.training.calibration import calibrate, correction, record_rules
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import Batch, TableBatches
from afgpu.training.data.corpus import Lead
from afgpu.training.data.runs import DetectedRuns, plain_runs
from afgpu.training.data.series import Series
from afgpu.training.data.signals import noise_tracks
from afgpu.training.data.strips import StripBatches
from afgpu.training.finding_learners import RhythmLearner
from afgpu.training.learners import FuzzyLearner
from afgpu.training.loop import fit
from afgpu.training.options import Schedule, TrainOptions
from afgpu.training.quality import table_quality
from afgpu.training.rulebases import rule_base
from afgpu.training.stages import RHYTHM_CYCLE, series_for
from afgpu.training.windowed.encoder import SignalLearner, side_targets, teacher_named
from afgpu.training.windowed.published import train_forest, train_threshold
from afgpu.training.windowed.tables import load_windows, middle_table, plain_table, rule_table

_SET_RATE = 0.011  # the peak learning rate of the fuzzy sets
_LAST_CYCLE: dict[str, Any] = {"epochs": 16, "learning_rate": _SET_RATE}  # of rules after a network
_ENCODER_DOUBT = 2.5  # log-odds; chosen by the likelihood of the CinC 2017 validation fold


def _scaler_and_centres(x: Tensor, inputs: Sequence[Input]) -> tuple[Scaler, Tensor]:
    scaler = Scaler.fit(x, squash=True)
    for column, spec in enumerate(inputs):
        if spec.learned:  # an untrained network says nothing about the scale it will have
            scaler.centre[column], scaler.scale[column] = 0.0, 3.0
    centres = spread_centres(scaler(x), 3)
    anchors = scaler(torch.tensor([spec.anchors or (0.0, 0.0, 0.0) for spec in inputs]).T).T
    anchored = torch.tensor([spec.anchors is not None for spec in inputs])
    return scaler, torch.where(anchored[:, None], anchors, centres)


def new_anfis(model: Model, x: Tensor, options: TrainOptions) -> ANFIS:
    """An untrained network, with its sets laid over the inputs ``x``."""
    scaler, centres = _scaler_and_centres(x, model.inputs)
    rules, thesis = rule_base(model, scaler(x), centres, options), model.design.head == "rounded"
    shape = options.membership or ("bell" if thesis else "gaussian")
    outputs = 1 if thesis else len(model.classes)
    return ANFIS(rules, scaler, outputs, membership=shape, order=options.order)


def _ridge(model: Model, options: TrainOptions) -> Ridge:
    """Fine-tuning stays near the consequents it began with, and so keeps classes it never sees."""
    strength = options.ridge or model.design.ridge
    if options.init:
        return Ridge(strength, 1.0, model.anfis().consequents.detach().clone())
    return Ridge(strength, 0.05)


def _blurred(table: Batch, inputs: Sequence[Input], seed: int) -> Batch:
    """The encoder is surer of what it was trained on than it will be of new patients.

    Noise on its log-odds keeps the rules from trusting it too much, and the formulas too little.
    """
    spread = torch.tensor([_ENCODER_DOUBT * (spec in MORPHOLOGY) for spec in inputs])
    noise = torch.randn(table.x.shape, generator=torch.Generator().manual_seed(seed))
    return table._replace(x=table.x + spread * noise)


def _numbered(table: Batch) -> Batch:
    return table._replace(targets=table.targets.argmax(1, keepdim=True) + 1.0)


def fit_rules(
    model: Model,
    table: Batch,
    options: TrainOptions,
    schedule: Schedule,
    held_out: Batch | None = None,
    ridge: Ridge | None = None,
) -> None:
    """Train the head on a table of inputs, from nothing unless fine-tuning, and calibrate it."""
    if not options.init:
        anfis = new_anfis(model, table.x, options)
        model.head = Rounded(anfis, len(model.classes)) if model.design.head == "rounded" else anfis
    objective: CrossEntropy | SquaredError = CrossEntropy()
    fitted, judged = _blurred(table, model.inputs, options.seed), held_out
    if isinstance(model.head, Rounded):
        objective = SquaredError()
        fitted, judged = _numbered(fitted), judged and _numbered(judged)
    batches = TableBatches(fitted, options.seed, 2048 if schedule.hybrid else 256)
    ridge = ridge or _ridge(model, options)
    learner = FuzzyLearner(model.anfis(), objective, ridge, batches, schedule)
    learner.judged_on(judged and TableBatches(judged, 0, 2048), model.classes)
    fit(learner, "rules", replace(options, workers=0, bfloat16=False))
    if held_out is not None:
        if isinstance(model.head, Rounded):
            model.head.sharpness *= correction(model, held_out, shift=False)[0]
        else:
            calibrate(model, held_out)
        model.provenance["learned_auc"] = learned_quality(model, held_out)
    record_rules(model, table)


def learned_quality(model: Model, held_out: Batch) -> dict[str, float]:
    return table_quality(model, held_out, side_targets(held_out) if model.classes == FOUR else {})


def _thesis(
    model: Model, windows: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """As Klangkarn (2015) does: on the recordings as they are."""
    table = plain_table(model.to(options.rank.device(options.device)), windows)
    validation = plain_table(model, held_out) if held_out else None
    fit_rules(model.cpu(), table, options, options.schedule(100, _SET_RATE), validation)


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
    schedule = schedule or options.schedule(32, _SET_RATE)
    fit_rules(model.cpu(), table, options, schedule, validation, ridge)


def _encoder(
    model: Model, windows: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """From the signal to the rules at once, and then the rules again on measured inputs."""
    ridge, cycle = _ridge(model, options), options.schedule(64, 0.004)
    if not options.init:
        model.features.rhythm.load_state_dict(load_earlier("rr").features.state_dict())
        sample = plain_table(model, windows[:: len(windows) // 1000 + 1])
        model.head = new_anfis(model, sample.x, options)
    teacher = teacher_named(options.teacher) if options.teacher else None
    batches = StripBatches(windows, options.seed, options.batch_size)
    others = StripBatches(held_out, 0, options.batch_size) if held_out else None
    augment = Augmenter(noise_tracks(options.noise))
    learner = SignalLearner(model, teacher, ridge, batches, augment, cycle)
    fit(learner.judged_on(others, model.classes), "signal", options)
    _formulas(model, windows, held_out, options, replace(cycle, **_LAST_CYCLE), ridge)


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


# For each design's ``fitting``: how its recordings are loaded, and how it is trained on them.
WINDOW_FITTINGS: dict[str, tuple[Callable[..., list[Any]], Callable[..., None]]] = {
    "encoder": (load_windows, _encoder),
    "windows": (load_windows, _formulas),
    "interval windows": (series_for, _intervals),
    "thesis": (load_windows, _thesis),
    "youden": (load_windows, train_threshold),
    "midpoint": (load_windows, partial(train_threshold, by_midpoint=True)),
    "forest": (load_windows, train_forest),
}
