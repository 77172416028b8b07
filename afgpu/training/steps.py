"""One batch through a model: the loss of the networks that learn, and rows for its head."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from afgpu.anfis import CrossEntropy
from afgpu.datasets.marks import Mark, class_targets, has
from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import valid_mask
from afgpu.dsp.windows import whole_rows, window_sums
from afgpu.findings.cuts import no_cuts
from afgpu.findings.finding import learns
from afgpu.findings.labels import Labels
from afgpu.findings.measures import Reading
from afgpu.findings.timing import timing_of
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Model, Prepared
from afgpu.models.wave_model import WaveModel
from afgpu.models.wave_network import LeadLogits
from afgpu.training.data.runs import Runs, as_detected
from afgpu.training.data.strips import Strips
from afgpu.training.gradients import penalty_of
from afgpu.training.table import InputTable, join
from afgpu.training.wave_loss import wave_losses

# Neighbouring beats say much the same, so only some shares of them become rows: where a strip has
# one label, where it is labelled over time, and near a change of rhythm.
_OF_LABELLED, _OF_TIMED, _NEAR_EDGE, _EDGE_REACH = 0.03, 0.12, 0.5, 4
_BLUR = 2.0  # an SD, in log-odds
_BEAT_WEIGHT = 0.4  # a whole strip weighs 1
_NOT_OF_RHYTHM = Mark.NOISY | Mark.ANY_TYPE | Mark.ANY_P | Mark.PLACED | Mark.ANY_WAVE


class Step(NamedTuple):
    """One batch's mean ``loss``, which is 0 if nothing learns, and its rows for the head."""

    loss: Tensor | float
    rows: InputTable | None


def step(model: Model, batch: Strips | Runs, with_rows: bool, held_out: bool = False) -> Step:
    """Run a batch through a model. A ``held_out`` strip with one label gives one row."""
    if not isinstance(model, BeatModel):
        assert isinstance(batch, Strips)
        return _of_windows(model, batch)
    if isinstance(batch, Runs):
        return _of_runs(model, batch, with_rows)
    loss: Tensor | float = 0.0
    has_learners, windows = learns(model.features), whole_rows(batch.lengths, model.fs)
    if isinstance(model, WaveModel):
        network, leads = model.detector.network, batch.x.shape[1]
        logits = network(batch.x.flatten(0, 1), each_lead(batch.lengths, leads))
        if learns(network):
            loss = sum(wave_losses(network, batch, logits).values())
        if not (with_rows or has_learners):
            return Step(loss, None)
        logits = tree_map_only(Tensor, Tensor.detach, logits)
        marked = model.detector.pool(logits if held_out else _blurred(logits, leads), leads, None)
        unread = Prepared(batch.x, batch.lengths, windows, windows, None, batch.gaps)
        prepared = model.with_beats(unread, marked)
    else:
        prepared = model.prepare(batch.x, batch.lengths, windows, batch.gaps)
    with torch.set_grad_enabled(has_learners and torch.is_grad_enabled()):
        readings = model.read(prepared, apart=True)
    marks = batch.marks_at(prepared.beats, model.fs)
    loss = loss + _findings_loss(model, readings, marks, batch.labels)
    return Step(loss, _rows_of_strips(model, batch, prepared, readings, marks, held_out))


def _blurred(logits: LeadLogits, leads: int) -> LeadLogits:
    """The wave network knows its training strips too well, and the rules would trust it so.

    Each strip's log-odds of a P wave, and of flutter, are shifted at random.
    """
    draws = each_lead(_BLUR * torch.randn_like(logits.waves[::leads, :1, :2]), leads)
    waves, rhythms = logits.waves.clone(), logits.rhythms.clone()
    waves[..., 1] += draws[..., 0]
    rhythms[..., 2] += draws[..., 1]
    return logits._replace(waves=waves, rhythms=rhythms)


def _findings_loss(
    model: BeatModel, readings: dict[str, Reading], marks: Tensor, labels: Tensor
) -> Tensor | float:
    known = Labels(marks, labels, model.design.classes)
    learning = (one for one in model.features.findings.values() if learns(one))
    return sum(one.loss(readings, known).mean() for one in learning)


@torch.no_grad()
def _rows_of_strips(
    model: BeatModel,
    strips: Strips,
    prepared: Prepared,
    readings: dict[str, Reading],
    marks: Tensor,
    held_out: bool,
) -> InputTable:
    inputs = model.of_windows(readings, prepared.beats, prepared.windows)[:, 0]
    whole = InputTable(
        inputs, class_targets(strips.labels, model.outcomes), strips.weights, strips.patients
    )
    shares = torch.where(strips.labels > 0, 0.0 if held_out else _OF_LABELLED, _OF_TIMED)
    of_beats = _rows_of_beats(model, readings, marks, shares, strips.weights, strips.patients)
    kept = prepared.beats.isfinite().sum(1) > 2
    if held_out:  # or a network that lost the beats would be judged only where it kept them
        kept |= ~has(strips.labels, Mark.NOISY)
    return join([whole.rows(kept), of_beats]).informative()


@torch.no_grad()
def _rows_of_beats(
    model: BeatModel,
    readings: dict[str, Reading],
    marks: Tensor,
    shares: Tensor,
    weights: Tensor,
    patients: Tensor,
) -> InputTable:
    inputs, af, not_af = model.of_beats(readings), has(marks, Mark.AF), has(marks, Mark.NOT_AF)
    sides = torch.stack([af & ~not_af, not_af & ~af], -1).float()
    near_edge = window_sums(sides, sides.new_ones(1, 2 * _EDGE_REACH + 1)).amin(-1) > 0.5
    taken = torch.rand_like(sides[..., 0]) < torch.where(near_edge, _NEAR_EDGE, shares[:, None])
    row, targets = taken.nonzero()[:, 0], class_targets(marks[taken], model.outcomes)
    return InputTable(inputs[taken], targets, _BEAT_WEIGHT * weights[row], patients[row])


def _of_runs(model: BeatModel, runs: Runs, with_rows: bool) -> Step:
    beats, gaps, found, marks = as_detected(runs, changed=model.training)
    features = model.features
    readings = features.some(
        0, features.count, timing_of(beats, gaps), no_cuts(beats), found, False, True
    )
    loss = _findings_loss(model, readings, marks, 0 * marks[:, 0])
    if not with_rows:
        return Step(loss, None)
    shares = torch.full_like(runs.weights, _OF_LABELLED)
    rows = _rows_of_beats(
        model, readings, marks, shares, runs.weights, -torch.ones_like(marks[:, 0])
    )
    return Step(loss, rows.informative())


def _labels_of(strips: Strips) -> Tensor:
    """A crop of a long recording has the label of its rhythm, if it has one throughout."""
    rhythms = strips.marks & ~int(_NOT_OF_RHYTHM)
    same = (rhythms == rhythms[:, :1]) | ~valid_mask(strips.lengths, rhythms.shape[1])
    own = torch.where(rhythms > 0, rhythms, strips.marks & int(Mark.NOISY))[:, 0]
    return torch.where(strips.labels > 0, strips.labels, own * same.all(1))


def _of_windows(model: Model, strips: Strips) -> Step:
    """Each lead is a row. Features that have weights learn through the head, as it stands."""
    leads, labels = strips.x.shape[1], _labels_of(strips)
    if model.design.head == "rounded":  # its classes are rates, of which these say nothing
        labels = labels * ((labels == Mark.NORMAL) | (labels == Mark.AF) | (labels > Mark.ANY_WAVE))
    about = class_targets(labels, model.outcomes), strips.weights, strips.patients
    inputs = model.measure_rows(strips.x.flatten(0, 1), each_lead(strips.lengths, leads))
    rows = InputTable(inputs.float(), *(each_lead(part, leads) for part in about)).informative()
    loss: Tensor | float = 0.0
    if inputs.requires_grad and model.has_anfis():
        with torch.autocast(inputs.device.type, enabled=False):
            each = (
                CrossEntropy().loss(model.head(rows.x), rows.targets) * rows.balanced(0.5).weights
            )
        loss = each.sum() / len(inputs) + penalty_of(model.features)
    return Step(loss, rows._replace(x=rows.x.detach()))
