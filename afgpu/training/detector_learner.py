"""The Lightning modules that teach a detector's wavelets and its two networks."""

import torch
from torch import Tensor

from afgpu.datasets.marks import Mark
from afgpu.findings.cuts import FS, STEP
from afgpu.findings.labels import BEATS_IN_A_STRIP, cross_entropy
from afgpu.models.detectors import LearnedDetector
from afgpu.training.data import rhythms
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.chance import Chance
from afgpu.training.data.edits import stretched
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.learners import Learner
from afgpu.training.options import Schedule

_WAVELET_STEP, _EDGE_S = 0.3, 0.06
_STEADY_SHARE = 0.03


def is_qrs(strips: Strips, times: Tensor) -> Tensor:
    """1 or 0 for each candidate, and NaN where the beats are not placed or a row's end cuts it."""
    marks = strips.marks_at(times)
    whole = (times > _EDGE_S) & (times < strips.lengths[:, None] / FS - _EDGE_S)
    known = whole & (marks & int(Mark.PLACED) > 0) & (marks & int(Mark.VENTRICULAR) == 0)
    known |= whole & (marks & int(Mark.VENTRICULAR) > 0) & (marks & int(Mark.AUDITED) > 0)
    return torch.where(known, (marks & int(Mark.N | Mark.S | Mark.V) > 0).float(), torch.nan)


def is_ventricular(strips: Strips, steps: int) -> Tensor:
    """The same for each step, which must be all of one kind."""
    starts = torch.arange(steps, device=strips.x.device, dtype=strips.beats.dtype) * (STEP / FS)
    within = [(starts + share * STEP / FS).expand(len(strips.x), -1) for share in (0.15, 0.85)]
    early, late = map(strips.marks_near, within)
    wanted = early & int(Mark.VENTRICULAR) > 0
    known = (wanted == (late & int(Mark.VENTRICULAR) > 0)) & (
        within[0] * FS < strips.lengths[:, None]
    )
    return torch.where(
        known & ((early | late) & int(Mark.MAYBE_VENTRICULAR) == 0), wanted.float(), torch.nan
    )


class DetectorLearner(Learner):
    def __init__(
        self,
        detector: LearnedDetector,
        augment: Augmenter,
        batches: StripBatches,
        schedule: Schedule,
    ) -> None:
        super().__init__(batches, schedule)
        self.detector, self.augment = detector, augment

    def step_size(self, name: str) -> float:
        return _WAVELET_STEP if ".wavelets." in name else 1.0

    def loss(self, batch: Strips) -> Tensor:
        strips = self.augment(stretched(batch))
        times, log_odds, sizes, _, ventricular = self.detector.weigh(
            strips.x[:, None], strips.lengths
        )
        of_beats = cross_entropy(log_odds, is_qrs(strips, torch.where(sizes > 0, times, torch.inf)))
        of_steps = cross_entropy(ventricular, is_ventricular(strips, ventricular.shape[1]))
        return (
            (10 * of_beats.sum(1) + 5 * of_steps.sum(1)) * strips.weights
        ).sum() / BEATS_IN_A_STRIP


class VentricularLearner(DetectorLearner):
    """Goes on with the ventricular network alone, and shows it flutter's steady, clean waves."""

    def loss(self, batch: Strips) -> Tensor:
        strips, chance = self.augment(stretched(batch)), Chance(batch.x)
        steady = chance.happens(_STEADY_SHARE)
        waves = rhythms.waves(
            strips.x, chance.uniform(2.6, 7), chance.uniform() ** 2, chance.uniform() ** 2
        )
        x = torch.where(
            steady, waves + 0.1 * chance.uniform() ** 2 * chance.normal(waves.shape[1]), strips.x
        )
        energy = self.detector.candidates.envelope(x, strips.lengths)
        log_odds = self.detector.ventricles(x, strips.lengths, energy)
        wanted = is_ventricular(strips, log_odds.shape[1])
        wanted = torch.where(steady & wanted.isfinite(), 1.0, wanted)
        return (
            5 * (cross_entropy(log_odds, wanted).sum(1) * strips.weights).sum() / BEATS_IN_A_STRIP
        )
