"""Training a model of windows: upstream networks first, then the rules on measured inputs."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

from afgpu.anfis import ANFIS, CrossEntropy, Ridge, Scaler, SquaredError, spread_centres
from afgpu.errors import UsageError
from afgpu.features.inputs import Input
from afgpu.features.windowed.networks import MORPHOLOGY
from afgpu.models.checkpoint import choose_device, load, load_windowed
from afgpu.models.heads import Rounded
from afgpu.models.model import Model
from afgpu.training.batches import Batch, TableBatches
from afgpu.training.calibration import calibrate, rule_statistics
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

RIDGE = {"default": 60.0, "transparent": 10.0, "rr": 30.0, "dwt-anfis": 1.0}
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
    strength = options.ridge or RIDGE[model.design.kind]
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


def fit_rules(
    model: Model,
    table: Batch,
    options: TrainOptions,
    schedule: Schedule,
    ridge: Ridge | None = None,
) -> None:
    """Train the head on a table of inputs, from nothing unless fine-tuning."""
    if not options.init:
        anfis = new_anfis(model, table.x, options)
        model.head = Rounded(anfis, len(model.classes)) if model.design.head == "rounded" else anfis
    objective: CrossEntropy | SquaredError = CrossEntropy()
    if isinstance(model.head, Rounded):
        objective = SquaredError()
        table = table._replace(targets=table.targets.argmax(1, keepdim=True) + 1.0)
    batches = TableBatches(
        _blurred(table, model.inputs, options.seed), options.seed, 2048 if schedule.hybrid else 256
    )
    learner = FuzzyLearner(
        model.anfis(), objective, ridge or _ridge(model, options), batches, schedule
    )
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
                quality[spec.name] = round(
                    float(roc_auc_score(truth[known], held_out.x[known, column])), 4
                )
    return quality


def finish(model: Model, table: Batch, held_out: Batch | None) -> None:
    if held_out is not None:
        calibrate(model, held_out)
        model.provenance["learned_auc"] = learned_quality(model, held_out)
    model.provenance["rules"] = rule_statistics(model, table)


def _teacher(name: str) -> Model:
    teacher = load("encoder" if name == "default" else name)
    if not set(MORPHOLOGY) & set(teacher.inputs):
        raise UsageError(f"--teacher is a model with an encoder, which {name} has not")
    return teacher


def rule_table(model: Model, batches: SignalBatches) -> Batch:
    """Rows to fit the rules on: half of their weight is augmented, half is as recorded."""
    chosen = [batches.examples[index] for index in batches.choose()]
    table = join([plain_table(model, chosen), augmented_table(model, batches, 2)])
    return table._replace(weights=table.weights / 2)


def train_on_signals(
    model: Model, examples: Sequence[Example], held_out: Sequence[Example], options: TrainOptions
) -> None:
    device, ridge = choose_device(options.device), _ridge(model, options)
    schedule = options.schedule(100 if model.design.head == "rounded" else 32, 0.011)
    if model.design.head == "rounded":
        table = plain_table(model.to(device), examples)
    else:
        augment = Augmenter(noise_tracks(options.noise))
        batches = SignalBatches(examples, model.classes, augment, options.seed, options.batch_size)
        if model.design.kind == "default":
            if not options.init:
                model.features.rhythm.load_state_dict(load_windowed("rr").features.state_dict())
                sample = plain_table(model, examples[:: len(examples) // 1000 + 1])
                model.head = new_anfis(model, sample.x, options)
            cycle = options.schedule(64, 0.004)
            teacher = _teacher(options.teacher) if options.teacher else None
            fit(SignalLearner(model, teacher, ridge, batches, cycle), "signal", options)
            schedule = Schedule(16, 0.011, cycle.hybrid)
        table = rule_table(model.to(device), batches)
    validation = plain_table(model, held_out) if held_out else None
    fit_rules(model.cpu(), table, options, schedule, ridge)
    finish(model, table, validation)


def train_on_beats(
    model: Model, series: Sequence[Series], held_out: Sequence[Series], options: TrainOptions
) -> None:
    batches = BeatBatches(series, options.seed, 2 * options.batch_size)
    cycle = options.schedule(48, 0.004)
    fit(RhythmLearner(model.features.net, batches, cycle), "rhythm", options)
    table = augmented_table(model, batches, 3)
    fit_rules(model, table, options, Schedule(16, 0.011, cycle.hybrid))
    others = BeatBatches(held_out, options.seed, batches.batch_size) if held_out else None
    finish(model, table, augmented_table(model, others, 2) if others is not None else None)
