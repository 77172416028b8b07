"""Training the ANFIS models: upstream networks first, then the rules on measured inputs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from afgpu import anfis as fuzzy
from afgpu.errors import UsageError
from afgpu.features.inputs import Input
from afgpu.features.windowed.networks import MORPHOLOGY
from afgpu.io.cells import read_text
from afgpu.io.reader import read
from afgpu.models.checkpoint import choose_device, load
from afgpu.models.heads import Rounded
from afgpu.models.model import Model
from afgpu.models.rulebooks import EXPERT_RULES, RULEBOOKS
from afgpu.training.augment import Augmenter
from afgpu.training.batches import Batch, SignalBatches, TableBatches
from afgpu.training.beat_batches import BeatBatches
from afgpu.training.calibration import calibrate, learned_quality, rule_statistics
from afgpu.training.examples import Example, Series, signal_at
from afgpu.training.learners import FuzzyLearner, RhythmLearner, Schedule, SignalLearner
from afgpu.training.loop import fit
from afgpu.training.options import TrainOptions
from afgpu.training.tables import augmented_table, join, plain_table

RIDGE = {"default": 60.0, "transparent": 10.0, "rr": 30.0, "dwt-anfis": 1.0}
_ENCODER_DOUBT = 2.5  # log-odds; chosen by the likelihood of the CinC 2017 validation fold


def _scaler_and_centres(x: Tensor, inputs: Sequence[Input]) -> tuple[fuzzy.Scaler, Tensor]:
    scaler = fuzzy.Scaler.fit(x, squash=True)
    for column, spec in enumerate(inputs):
        if spec.learned:  # an untrained network says nothing about the scale it will have
            scaler.centre[column], scaler.scale[column] = 0.0, 3.0
    centres = fuzzy.spread_centres(scaler(x), 3)
    anchors = scaler(torch.tensor([spec.anchors or (0.0, 0.0, 0.0) for spec in inputs]).T).T
    anchored = torch.tensor([spec.anchors is not None for spec in inputs])
    return scaler, torch.where(anchored[:, None], anchors, centres)


def new_anfis(model: Model, x: Tensor, options: TrainOptions) -> fuzzy.ANFIS:
    """An untrained network, with its sets laid over the inputs ``x``."""
    scaler, centres = _scaler_and_centres(x, model.inputs)
    names, thesis = [spec.name for spec in model.inputs], model.name == "dwt-anfis"
    choice = options.rules or ("grid" if thesis else None)
    if choice == "grid":
        rules = fuzzy.grid_rules(centres, options.order)
    elif choice == "kmeans":
        rules = fuzzy.kmeans_rules(scaler(x), 16, options.seed)
    elif choice == "subtractive":
        rules = fuzzy.subtractive_rules(scaler(x), limit=16)
    elif choice in (None, "expert"):
        text = EXPERT_RULES if choice else RULEBOOKS[model.name]
        rules = fuzzy.written_rules(text.splitlines(), names, centres)
    elif Path(str(choice)).is_file():
        rules = fuzzy.written_rules(read_text(Path(str(choice))).splitlines(), names, centres)
    else:
        raise UsageError(f"no rules {choice!r}: give grid, kmeans, subtractive, expert or a file")
    shape = options.membership or ("bell" if thesis else "gaussian")
    outputs = 1 if thesis else len(model.classes)
    return fuzzy.ANFIS(rules, scaler, outputs, membership=shape, order=options.order)


def _ridge(model: Model, options: TrainOptions) -> fuzzy.Ridge:
    """Fine-tuning stays near the consequents it began with, and so keeps classes it never sees."""
    strength = options.ridge or RIDGE[model.name]
    if options.init:
        return fuzzy.Ridge(strength, 1.0, model.anfis().consequents.detach().clone())
    return fuzzy.Ridge(strength, 0.05)


def _schedule(options: TrainOptions, epochs: int, learning_rate: float) -> Schedule:
    return Schedule(
        options.epochs or (epochs // 8 if options.init else epochs),
        options.learning_rate or (learning_rate / 8 if options.init else learning_rate),
        options.method == "hybrid",
        0.0 if options.init else 0.75,
    )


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
    ridge: fuzzy.Ridge | None = None,
) -> None:
    """Train the head on a table of inputs, from nothing unless fine-tuning."""
    if not options.init:
        anfis = new_anfis(model, table.x, options)
        model.head = Rounded(anfis, len(model.classes)) if model.name == "dwt-anfis" else anfis
    objective: fuzzy.CrossEntropy | fuzzy.SquaredError = fuzzy.CrossEntropy()
    if isinstance(model.head, Rounded):
        objective = fuzzy.SquaredError()
        table = table._replace(targets=table.targets.argmax(1, keepdim=True) + 1.0)
    batches = TableBatches(
        _blurred(table, model.inputs, options.seed), options.seed, 2048 if schedule.hybrid else 256
    )
    learner = FuzzyLearner(
        model.anfis(), objective, ridge or _ridge(model, options), batches, schedule
    )
    fit(learner, "rules", replace(options, workers=0, bfloat16=False))


def finish(model: Model, table: Batch, held_out: Batch | None) -> None:
    if held_out is not None:
        calibrate(model, held_out)
        model.provenance["learned_auc"] = learned_quality(model, held_out)
    model.provenance["rules"] = rule_statistics(model, table)


def noise_tracks(paths: Sequence[str]) -> list[Tensor]:
    """The first two thirds of each lead; the rest is left for testing."""
    leads = [lead for path in paths for lead in read(path).leads]
    tracks = [signal_at(lead, 0, lead.duration_s * 2 / 3, 100.0) for lead in leads]
    return [track for track in tracks if track is not None]


def rule_table(model: Model, batches: SignalBatches) -> Batch:
    """Rows to fit the rules on: half of their weight is augmented, half is as recorded."""
    chosen = [batches.examples[index] for index in batches.choose()]
    table = join([plain_table(model, chosen), augmented_table(model, batches, 2)])
    return table._replace(weights=table.weights / 2)


def train_on_signals(
    model: Model, examples: Sequence[Example], held_out: Sequence[Example], options: TrainOptions
) -> None:
    device, ridge = choose_device(options.device), _ridge(model, options)
    schedule = _schedule(options, 100 if model.name == "dwt-anfis" else 32, 0.011)
    if model.name == "dwt-anfis":
        table = plain_table(model.to(device), examples)
    else:
        augment = Augmenter(noise_tracks(options.noise))
        batches = SignalBatches(examples, model.classes, augment, options.seed, options.batch_size)
        if model.name == "default":
            if not options.init:
                model.features.rhythm.load_state_dict(load("rr").features.state_dict())
                sample = plain_table(model, examples[:: len(examples) // 1000 + 1])
                model.head = new_anfis(model, sample.x, options)
            cycle = _schedule(options, 64, 0.004)
            teacher = load(options.teacher) if options.teacher else None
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
    cycle = _schedule(options, 48, 0.004)
    fit(RhythmLearner(model.features.net, batches, cycle), "rhythm", options)
    table = augmented_table(model, batches, 3)
    fit_rules(model, table, options, Schedule(16, 0.011, cycle.hybrid))
    others = BeatBatches(held_out, options.seed, batches.batch_size) if held_out else None
    finish(model, table, augmented_table(model, others, 2) if others is not None else None)
