"""Training a model of windows: upstream networks first, then the rules on measured inputs."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from afgpu.anfis import ANFIS, CrossEntropy, Ridge, Scaler, SquaredError, spread_centres
from afgpu.errors import UsageError
from afgpu.evaluation.metrics import auc
from afgpu.features.inputs import Input
from afgpu.features.windowed.networks import MORPHOLOGY
from afgpu.models.checkpoint import load, load_windowed
from afgpu.models.heads import Rounded
from afgpu.models.model import Model
from afgpu.training.batches import Batch, TableBatches
from afgpu.training.calibration import calibrate, record_rules
from afgpu.training.examples import Example, Series, noise_tracks
from afgpu.training.input_rows import augmented_table, join, plain_table
from afgpu.training.learners import FuzzyLearner
from afgpu.training.loop import fit
from afgpu.training.options import Schedule, TrainOptions
from afgpu.training.rulebases import rule_base
from afgpu.training.windowed.augment import Augmenter
from afgpu.training.windowed.batches import SignalBatches
from afgpu.training.windowed.beat_batches import BeatBatches
from afgpu.training.windowed.learners import RhythmLearner, SignalLearner, side_targets

_SET_RATE = 0.011  # the peak learning rate of the fuzzy sets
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
    ridge: Ridge | None = None,
    held_out: Batch | None = None,
) -> None:
    """Train the head on a table of inputs, from nothing unless fine-tuning."""
    if not options.init:
        anfis = new_anfis(model, table.x, options)
        model.head = Rounded(anfis, len(model.classes)) if model.design.head == "rounded" else anfis
    objective: CrossEntropy | SquaredError = CrossEntropy()
    if isinstance(model.head, Rounded):
        objective = SquaredError()
        table, held_out = _numbered(table), held_out and _numbered(held_out)
    batches = TableBatches(
        _blurred(table, model.inputs, options.seed), options.seed, 2048 if schedule.hybrid else 256
    )
    learner = FuzzyLearner(
        model.anfis(), objective, ridge or _ridge(model, options), batches, schedule
    )
    learner.judged_on(held_out and TableBatches(held_out, 0, 2048), model.classes)
    fit(learner, "rules", replace(options, workers=0, bfloat16=False))


def learned_quality(model: Model, held_out: Batch) -> dict[str, float]:
    """The area under the ROC curve of each learned input, for what it is meant to measure."""
    if len(model.classes) == 2:
        truths = {"af_rhythm": held_out.targets[:, 1]}
    else:
        truths = side_targets(held_out.targets, held_out.extra)
    quality = {}
    for column, spec in enumerate(model.inputs):
        if spec.learned:
            truth, known = truths[spec.name], truths[spec.name].isfinite()
            if len(truth[known].unique()) == 2:
                area = auc(truth[known].numpy(), held_out.x[known, column].numpy())
                quality[spec.name] = round(area, 4)
    return quality


def _finish(model: Model, table: Batch, held_out: Batch | None) -> None:
    if held_out is not None:
        calibrate(model, held_out)
        model.provenance["learned_auc"] = learned_quality(model, held_out)
    record_rules(model, table)


def teacher_named(name: str) -> Model:
    teacher = load("encoder" if name == "default" else name)
    if not set(MORPHOLOGY) & set(teacher.inputs):
        raise UsageError(f"--teacher is a model with an encoder, which {name} has not")
    return teacher


def rule_table(model: Model, batches: SignalBatches) -> Batch:
    """Rows to fit the rules on: half of their weight is augmented, half is as recorded."""
    chosen = [batches.examples[index] for index in batches.choose()]
    table = join([plain_table(model, chosen), augmented_table(model, batches, 2)])
    return table._replace(weights=table.weights / 2)


def _fit_and_finish(
    model: Model,
    table: Batch,
    held_out: Sequence[Example],
    options: TrainOptions,
    schedule: Schedule,
    ridge: Ridge | None = None,
) -> None:
    validation = plain_table(model, held_out) if held_out else None
    fit_rules(model.cpu(), table, options, schedule, ridge, validation)
    _finish(model, table, validation)


def _batches(model: Model, examples: Sequence[Example], options: TrainOptions) -> SignalBatches:
    augment = Augmenter(noise_tracks(options.noise))
    return SignalBatches(examples, model.classes, augment, options.seed, options.batch_size)


def train_thesis(
    model: Model, examples: Sequence[Example], held_out: Sequence[Example], options: TrainOptions
) -> None:
    """As Klangkarn (2015) does: on the recordings as they are."""
    table = plain_table(model.to(options.rank.device(options.device)), examples)
    _fit_and_finish(model, table, held_out, options, options.schedule(100, _SET_RATE))


def train_on_windows(
    model: Model, examples: Sequence[Example], held_out: Sequence[Example], options: TrainOptions
) -> None:
    table = rule_table(
        model.to(options.rank.device(options.device)), _batches(model, examples, options)
    )
    _fit_and_finish(model, table, held_out, options, options.schedule(32, _SET_RATE))


def train_encoder(
    model: Model, examples: Sequence[Example], held_out: Sequence[Example], options: TrainOptions
) -> None:
    """From the signal to the rules at once, and then the rules again on measured inputs."""
    ridge, batches = _ridge(model, options), _batches(model, examples, options)
    if not options.init:
        model.features.rhythm.load_state_dict(load_windowed("rr").features.state_dict())
        sample = plain_table(model, examples[:: len(examples) // 1000 + 1])
        model.head = new_anfis(model, sample.x, options)
    cycle = options.schedule(64, 0.004)
    teacher = teacher_named(options.teacher) if options.teacher else None
    others = (
        SignalBatches(held_out, model.classes, None, 0, options.batch_size) if held_out else None
    )
    learner = SignalLearner(model, teacher, ridge, batches, cycle)
    fit(learner.judged_on(others, model.classes), "signal", options)
    table = rule_table(model.to(options.rank.device(options.device)), batches)
    schedule = replace(cycle, epochs=16, learning_rate=_SET_RATE)
    _fit_and_finish(model, table, held_out, options, schedule, ridge)


def train_on_intervals(
    model: Model, series: Sequence[Series], held_out: Sequence[Series], options: TrainOptions
) -> None:
    batches = BeatBatches(series, options.seed, 2 * options.batch_size)
    others = BeatBatches(held_out, options.seed, batches.batch_size) if held_out else None
    cycle = options.schedule(48, 0.004)
    fit(RhythmLearner(model.features.net, batches, cycle, others), "rhythm", options)
    table = augmented_table(model, batches, 3)
    validation = None if others is None else augmented_table(model, others, 2)
    schedule = replace(cycle, epochs=16, learning_rate=_SET_RATE)
    fit_rules(model, table, options, schedule, held_out=validation)
    _finish(model, table, validation)
