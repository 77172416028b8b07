"""Laying out and fitting the ANFIS of a model of windows, on a table of its inputs."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from afgpu.anfis import ANFIS, CrossEntropy, Hybrid, Ridge, Scaler, SquaredError, spread_centres
from afgpu.datasets.labelled import FOUR
from afgpu.findings.inputs import Input
from afgpu.models.model import Model
from afgpu.models.windowed.heads import Rounded
from afgpu.models.windowed.networks import MORPHOLOGY
from afgpu.training.calibration import calibrate, correction, record_rules
from afgpu.training.data.batches import Batch, TableBatches
from afgpu.training.learners import FuzzyLearner
from afgpu.training.loop import fit
from afgpu.training.options import Schedule, TrainOptions
from afgpu.training.quality import table_quality
from afgpu.training.rulebases import rule_base
from afgpu.training.windowed.encoder import side_targets

SET_RATE = 0.011  # the peak learning rate of the fuzzy sets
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


def new_head(model: Model, x: Tensor, options: TrainOptions) -> None:
    """Give the model an untrained network, with its sets laid over the inputs ``x``."""
    scaler, centres = _scaler_and_centres(x, model.inputs)
    rules, thesis = rule_base(model, scaler(x), centres, options), model.design.head == "rounded"
    shape = options.membership or ("bell" if thesis else "gaussian")
    outputs = 1 if thesis else len(model.classes)
    anfis = ANFIS(rules, scaler, outputs, membership=shape, order=options.order)
    model.head = Rounded(anfis, len(model.classes)) if thesis else anfis


def lay_out_head(model: Model, table: Batch, options: TrainOptions) -> None:
    """A new head, with its consequents solved, so that the first step has a gradient to pass on."""
    new_head(model, table.x, options)
    is_rounded = isinstance(model.head, Rounded)
    objective, rows = (SquaredError(), numbered(table)) if is_rounded else (CrossEntropy(), table)
    hybrid = Hybrid(model.anfis(), objective, ridge_for(model, options))
    hybrid.fit(rows.x, rows.targets, rows.weights, epochs=0, step=SET_RATE)
    record_rules(model, table)


def ridge_for(model: Model, options: TrainOptions) -> Ridge:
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


def numbered(table: Batch) -> Batch:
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
        new_head(model, table.x, options)
    objective: CrossEntropy | SquaredError = CrossEntropy()
    fitted, judged = _blurred(table, model.inputs, options.seed), held_out
    if isinstance(model.head, Rounded):
        objective = SquaredError()
        fitted, judged = numbered(fitted), judged and numbered(judged)
    batches = TableBatches(fitted, options.seed, 2048 if schedule.hybrid else 256)
    ridge = ridge or ridge_for(model, options)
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
    return table_quality(
        model, held_out, side_targets(held_out) if model.design.classes == FOUR else {}
    )
