"""The Lightning modules that teach each learned finding from labels of its own."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from afgpu.features.findings.beat_type import TYPE_READINGS
from afgpu.features.findings.cuts import Cuts, no_cuts
from afgpu.features.findings.measures import Reading
from afgpu.features.findings.timing import Timing, outside_gaps, timing_of
from afgpu.models.model import Model
from afgpu.training.beatwise.augment import Augmenter
from afgpu.training.beatwise.marks import TYPE_BITS, Mark, allowed, truth
from afgpu.training.beatwise.runs import BEATS_PER_ROW, RunBatches, Runs, as_detected
from afgpu.training.beatwise.strips import StripBatches, Strips
from afgpu.training.held_out import Judgement, af_confusion
from afgpu.training.learners import Learner
from afgpu.training.options import Schedule

_BEATS_IN_A_STRIP, _ADAPTING = 35, 0.1
_AF_WEIGHT, _REHEARSAL_WEIGHT = 3.0, 5.0
_CLEAR_LIKENESS = 0.85  # a beat this like its template is real, whatever its label leaves open
_USUAL_BPM = 52, 98  # outside these, the rate is reason enough for a label of other


def _cross_entropy(log_odds: Tensor, wanted: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Zero where ``wanted`` is NaN."""
    each = binary_cross_entropy_with_logits(log_odds, wanted.nan_to_num(), reduction="none")
    return each * wanted.isfinite() * weight


def _row_mean(reading: Reading) -> Tensor:
    weight = reading.weight.detach()
    return (reading.value * weight).sum(1) / (weight.sum(1) + 0.05)


def _judged_runs(finding: nn.Module, runs: Runs, changed: bool = True) -> Judgement:
    beats, gaps, found, af = as_detected(runs, changed)
    log_odds = finding(timing_of(beats, gaps), no_cuts(beats), found)["irregular"].value
    loss = (_cross_entropy(log_odds, af).sum(1) * runs.weights).sum() / BEATS_PER_ROW
    weight = af.isfinite().sum() / BEATS_PER_ROW
    return Judgement(loss, weight, af_confusion(log_odds.detach(), af))


class RhythmLearner(Learner):
    """Teaches the irregular rhythm finding from series of beats."""

    def __init__(
        self,
        finding: nn.Module,
        batches: RunBatches,
        schedule: Schedule,
        held_out: RunBatches | None = None,
    ) -> None:
        super().__init__(batches, schedule, held_out)
        self.finding = finding

    def loss(self, batch: Runs) -> Tensor:
        return _judged_runs(self.finding, batch).loss

    def judge(self, batch: Runs) -> Judgement:
        return _judged_runs(self.finding, batch, changed=False)


class Examined(NamedTuple):
    """Strips, the beats that were found in them, and what the findings read off those."""

    strips: Strips
    beats: Tensor
    timing: Timing
    cuts: Cuts
    found: dict[str, Reading]


def examine_apart(
    detector: nn.Module, cutter: nn.Module, findings: nn.ModuleDict, strips: Strips
) -> Examined:
    """No gradient passes from one finding to the next, so none learns from another's labels."""
    with torch.no_grad(), torch.autocast(strips.x.device.type, enabled=False):
        beats = outside_gaps(detector(strips.x, strips.lengths), strips.gaps)
        timing = timing_of(beats, strips.gaps)
        cuts = cutter(strips.x, strips.lengths, timing, strips.gaps)
    found: dict[str, Reading] = {}
    for finding in findings.values():
        found |= finding(timing, cuts, detached(found))
    return Examined(strips, beats, timing, cuts, found)


def detached(found: dict[str, Reading]) -> dict[str, Reading]:
    return {name: Reading(own.value.detach(), own.weight.detach()) for name, own in found.items()}


def findings_loss(examined: Examined) -> Tensor:
    """Each learned finding against its own labels, summed over the batch."""
    strips, beats, timing, cuts, found = examined
    marks = strips.marks_at(beats)
    bpm = 60 / _row_mean(Reading(timing.usual, timing.known.float())).exp()
    losses = (
        _beat_type_loss(found, marks, cuts.likeness),
        _noise_loss(found["noise"], marks, strips.labels),
        _p_wave_loss(found["p_wave"], marks, strips.labels),
        _rhythm_loss(found["irregular"], marks, strips.labels),
        _abnormality_loss(found, strips.labels, bpm),
    )
    return (sum(losses) * strips.weights).sum()


def finding_step_size(name: str) -> float:
    """The irregular rhythm finding comes trained on far more beats, and only adapts."""
    return _ADAPTING if "findings.rhythm" in name else 1.0


class FindingLearner(Learner):
    """Teaches the findings that have weights. Its F1 is of AF by the rhythm and P wave alone."""

    def __init__(
        self,
        model: Model,
        augment: Augmenter,
        batches: StripBatches,
        schedule: Schedule,
        rehearsal: RunBatches | None = None,
        held_out: StripBatches | None = None,
    ) -> None:
        super().__init__(batches, schedule, held_out)
        self.detector, self.cutter, self.augment = model.detector, model.features.cutter, augment
        self.rehearsal, every = rehearsal, model.features.findings.items()
        self.findings = nn.ModuleDict({name: own for name, own in every if own.state_dict()})

    def step_size(self, name: str) -> float:
        return finding_step_size(name)

    def on_train_epoch_start(self) -> None:
        self.findings["rhythm"].eval()  # its batch norms would count the padding
        if self.rehearsal is not None:
            self.rehearsal.begin(self.epoch, self.global_rank, self.trainer.world_size)

    def _rehearsed(self) -> Tensor | float:
        if self.rehearsal is None:
            return 0.0
        runs = self.on_device(self.rehearsal[int(torch.randint(len(self.rehearsal), ()))])
        return _REHEARSAL_WEIGHT * _judged_runs(self.findings["rhythm"], runs).loss

    def loss(self, batch: Strips) -> Tensor:
        examined = examine_apart(self.detector, self.cutter, self.findings, self.augment(batch))
        return findings_loss(examined) + self._rehearsed()

    def judge(self, batch: Strips) -> Judgement:
        examined = examine_apart(self.detector, self.cutter, self.findings, batch)
        af = truth(batch.marks_at(examined.beats), Mark.AF, Mark.NOT_AF)
        log_odds = examined.found["irregular"].value - examined.found["p_wave"].value
        return Judgement(findings_loss(examined), batch.weights.sum(), af_confusion(log_odds, af))


def _beat_type_loss(found: dict[str, Reading], marks: Tensor, likeness: Tensor) -> Tensor:
    clear = (likeness > _CLEAR_LIKENESS) & (marks & int(Mark.N) > 0)
    open_types = allowed(torch.where(clear, marks & ~int(Mark.FALSE), marks), TYPE_BITS)
    chances = torch.stack([found[name].value for name in TYPE_READINGS], -1)
    each = -((chances * open_types).sum(-1) + 1e-6).log() * (marks > 0)
    ectopic = marks & int(Mark.N | Mark.FALSE) == 0
    weight = torch.where(marks & int(Mark.AUDITED) > 0, 1.0, 0.3) * (1 + 0.5 * ectopic)
    return 6 * (each * weight).sum(1) / _BEATS_IN_A_STRIP


def _noise_loss(noise: Reading, marks: Tensor, labels: Tensor) -> Tensor:
    by_beat = _cross_entropy(noise.value, truth(marks, Mark.NOISY, Mark.ANY_RHYTHM))
    whole = _cross_entropy(_row_mean(noise), truth(labels, Mark.NOISY, Mark.ANY_RHYTHM))
    return by_beat.sum(1) / _BEATS_IN_A_STRIP + 2 * whole


def _af_sign_loss(reading: Reading, wanted: Tensor, in_af: int, labels: Tensor) -> Tensor:
    """By beat, and for a strip with one label by its mean. AF is rare, and weighs more."""
    mostly = torch.where(labels > 0, wanted.nanmean(1).round(), torch.nan)
    weight = reading.weight.detach() * torch.where(wanted == in_af, _AF_WEIGHT, 1.0)
    by_beat = _cross_entropy(reading.value, wanted, weight).sum(1) / _BEATS_IN_A_STRIP
    return by_beat + _cross_entropy(
        _row_mean(reading), mostly, torch.where(mostly == in_af, _AF_WEIGHT, 1.0)
    )


def _p_wave_loss(p_wave: Reading, marks: Tensor, labels: Tensor) -> Tensor:
    return _af_sign_loss(p_wave, truth(marks, Mark.P, Mark.NO_P), 0, labels)


def _rhythm_loss(irregular: Reading, marks: Tensor, labels: Tensor) -> Tensor:
    wanted = truth(marks * (marks & int(Mark.MIMICS_AF) == 0), Mark.AF, Mark.NOT_AF)
    return _af_sign_loss(irregular, wanted, 1, labels)


def _abnormality_loss(found: dict[str, Reading], labels: Tensor, bpm: Tensor) -> Tensor:
    """A strip is normal only if its shape is, and no beat breaks its rhythm: a noisy OR."""
    disturbed = found["disturbed"].value * found["disturbed"].weight
    hazard = softplus(_row_mean(found["abnormal_shape"])) - torch.log1p(-0.98 * disturbed).sum(1)
    log_odds = hazard + torch.log(-torch.expm1(-hazard) + 1e-6)
    wanted = truth(labels * (labels & int(Mark.AF) == 0), Mark.OTHER, Mark.NORMAL)
    return _cross_entropy(log_odds, wanted, (bpm > _USUAL_BPM[0]) & (bpm < _USUAL_BPM[1]))
