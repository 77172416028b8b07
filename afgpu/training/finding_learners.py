"""The Lightning modules that teach each learned finding from labels of its own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from afgpu.datasets.marks import Mark, truth
from afgpu.dsp.ticks import seconds
from afgpu.findings.cuts import Cuts, no_cuts
from afgpu.findings.examination import detached
from afgpu.findings.finding import learns
from afgpu.findings.labels import Labels, cross_entropy
from afgpu.findings.measures import Reading
from afgpu.findings.timing import timing_of
from afgpu.models.detectors import Detected, outside_gaps
from afgpu.models.model import Model
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import moved
from afgpu.training.data.runs import BEATS_PER_ROW, DetectedRuns, RunBatches, Runs, as_detected
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.detector_learner import detection_loss
from afgpu.training.gradients import penalty_of
from afgpu.training.held_out import Judgement, af_confusion
from afgpu.training.learners import Learner
from afgpu.training.options import FINE_TUNING_DIVISOR, Schedule

# Shares of the learning rate. The irregular rhythm comes trained on far more beats, and only
# adapts. A cut-off's weight is in octaves, and so is large beside a network's.
_STEP_SIZES = {"findings.rhythm.": 0.1, "cutter.band.": 16.0, "qrs.wavelets.": 0.5}
_REHEARSAL_WEIGHT = 5.0
_SPARSE_SHARE = 0.2  # of the batches of short recordings, which then also teach the sparse reading


def _judged_runs(log_odds: Tensor, af: Tensor, weights: Tensor) -> Judgement:
    loss = (cross_entropy(log_odds, af).sum(1) * weights).sum() / BEATS_PER_ROW
    return Judgement(loss, af.isfinite().sum() / BEATS_PER_ROW, af_confusion(log_odds.detach(), af))


def _irregular(finding: nn.Module, detected: DetectedRuns) -> Tensor:
    beats, gaps, found, _ = detected
    return finding(timing_of(beats, gaps), no_cuts(beats), found)["irregular"].value


class RhythmLearner(Learner):
    """Teaches a network to tell AF from series of beats. ``log_odds`` asks it of each beat."""

    def __init__(
        self,
        finding: nn.Module,
        batches: RunBatches,
        schedule: Schedule,
        held_out: RunBatches | None = None,
        log_odds: Callable[[nn.Module, DetectedRuns], Tensor] = _irregular,
    ) -> None:
        super().__init__(batches, schedule, held_out)
        self.finding, self.log_odds = finding, log_odds

    def loss(self, batch: Runs) -> Tensor:
        return self.judge(batch, changed=True).loss

    def judge(self, batch: Runs, changed: bool = False) -> Judgement:
        detected = as_detected(batch, changed)
        return _judged_runs(self.log_odds(self.finding, detected), detected.af, batch.weights)


class Examined(NamedTuple):
    """The beats that were found in some strips, their readings, and the findings' summed loss."""

    beats: Tensor
    found: dict[str, Reading]
    loss: Tensor


def beats_in(model: Model, strips: Strips) -> Detected:
    with torch.autocast(strips.x.device.type, enabled=False):
        found = outside_gaps(model.detector.detect(strips.x, strips.lengths), strips.gaps)
    return found._replace(beats=seconds(found.beats))


def examine_apart(model: Model, strips: Strips, sparse: bool) -> Examined:
    """No gradient passes from one finding to the next, so none learns from another's labels.

    A filter that learns does so from all the findings, and the detector from the marked beats.
    """
    beats, clues, _, _ = beats_in(model, strips)
    filters_learn = torch.is_grad_enabled() and learns(model.features.cutter)
    with torch.set_grad_enabled(filters_learn), torch.autocast(strips.x.device.type, enabled=False):
        timing, cuts = model.features.prepare(strips.x, strips.lengths, beats, strips.gaps)
    fixed = Cuts(*(part.detach() for part in cuts))
    labels = Labels(strips.marks_at(beats), strips.labels, model.design.classes, timing, fixed)
    found = model.features.examine(timing, cuts, clues, sparse, apart=True)
    learning = filter(learns, model.features.findings.values())
    losses = sum(finding.loss(found, labels) for finding in learning) + penalty_of(model.features)
    loss = (losses * strips.weights).sum()
    if model.design.detector and learns(model.detector):
        loss = loss + detection_loss(model.detector, strips)
    return Examined(beats, detached(found), loss)


def finding_step_size(name: str) -> float:
    return next((share for part, share in _STEP_SIZES.items() if part in name), 1.0)


class FindingLearner(Learner):
    """Teaches the findings that have weights. Its F1 is of AF by the rhythm and P wave alone.

    When fine-tuning, those that are ``new`` to the model learn at the rate of a first training.
    """

    def __init__(
        self,
        model: Model,
        augment: Augmenter,
        batches: StripBatches,
        schedule: Schedule,
        rehearsal: RunBatches | None = None,
        held_out: StripBatches | None = None,
        new: Sequence[str] = (),
    ) -> None:
        super().__init__(batches, schedule, held_out)
        self.augment, self.rehearsal, self.new = augment, rehearsal, new
        self.detector, self.features = model.detector, model.features
        self.examine = partial(examine_apart, model)

    def step_size(self, name: str) -> float:
        return FINE_TUNING_DIVISOR if name.split(".")[2] in self.new else finding_step_size(name)

    def on_train_epoch_start(self) -> None:
        for name, finding in self.features.findings.items():
            finding.train(learns(finding) and name != "rhythm")  # its norms would count the padding
        if self.rehearsal is not None:
            self.rehearsal.begin(self.epoch, self.global_rank, self.trainer.world_size)

    def _rehearsed(self) -> Tensor | float:
        if self.rehearsal is None:
            return 0.0
        runs = moved(self.rehearsal[int(torch.randint(len(self.rehearsal), ()))], self.device)
        detected = as_detected(runs)
        log_odds = _irregular(self.features.findings["rhythm"], detected)
        return _REHEARSAL_WEIGHT * _judged_runs(log_odds, detected.af, runs.weights).loss

    def loss(self, batch: Strips) -> Tensor:
        sparse = batch.are_crops or bool(torch.rand(()) < _SPARSE_SHARE)
        return self.examine(self.augment(batch), sparse).loss + self._rehearsed()

    def judge(self, batch: Strips) -> Judgement:
        beats, found, loss = self.examine(batch, batch.are_crops)
        af, confusion = truth(batch.marks_at(beats), Mark.AF, Mark.NOT_AF), loss.new_zeros(2, 2)
        if "irregular" in found and "p_wave" in found:
            confusion = af_confusion(found["irregular"].value - found["p_wave"].value, af)
        return Judgement(loss, batch.weights.sum(), confusion)
