"""The Lightning module that teaches a detector's wavelets and its two networks."""

import torch
from torch import Tensor

from afgpu.datasets.marks import FIBRILLATING_VENTRICLES, Mark
from afgpu.dsp.ticks import seconds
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
_FLUTTER_SHARE = 0.025
_V_WEIGHT = 2.0  # besides their 1, as V beats are few, and unlike one another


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
        return detection_loss(self.detector, _some_fluttering(self.augment(stretched(batch))))


def detection_loss(detector: LearnedDetector, strips: Strips) -> Tensor:
    """Summed over the batch."""
    times, log_odds, sizes, _, ventricular = detector.weigh(strips.x[:, None], strips.lengths)
    times = torch.where(sizes > 0, seconds(times), torch.inf)
    only_v = strips.marks_at(times) & int(Mark.ANY_TYPE) == int(Mark.V)
    of_beats = cross_entropy(log_odds, is_qrs(strips, times), 1 + _V_WEIGHT * only_v)
    of_steps = cross_entropy(ventricular, is_ventricular(strips, ventricular.shape[1]))
    return ((10 * of_beats.sum(1) + 5 * of_steps.sum(1)) * strips.weights).sum() / BEATS_IN_A_STRIP


def _some_fluttering(strips: Strips) -> Strips:
    """A few rows become ventricular flutter, whose waves may be as steady and clean as a sine."""
    x, chance = strips.x, Chance(strips.x)
    chosen = chance.happens(_FLUTTER_SHARE) & strips.beats[:, :1].isfinite()
    waves = rhythms.waves(x, chance.uniform(2.6, 7), chance.uniform() ** 2, chance.uniform() ** 2)
    waves = waves + 0.1 * chance.uniform() ** 2 * chance.normal(x.shape[1])
    marks = torch.where(chosen, int(FIBRILLATING_VENTRICLES), strips.marks)
    return strips._replace(x=torch.where(chosen, waves, x), marks=marks)
