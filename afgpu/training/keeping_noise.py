"""Keeping what a model calls noise, when the recordings that it is trained on label little of it.

Clean recordings alone would teach it that nothing is noise.
"""

import torch
from torch import nn

from afgpu.datasets import fingerprints
from afgpu.datasets.marks import Mark
from afgpu.findings.noise import Noise
from afgpu.models.beatwise import BeatModel
from afgpu.models.checkpoint import load
from afgpu.models.model import Model
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import Batch, join
from afgpu.training.data.chance import Chance
from afgpu.training.data.edits import signal_level, with_artefacts
from afgpu.training.data.signals import noise_tracks
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.input_rows import strip_table
from afgpu.training.options import TrainOptions

_ENOUGH_NOISY = 30  # leads, from which a user's own labels say what noise is
_LEAST_STRIPS, _MOST_ROUNDS = 1000, 6
_DECIBELS = -2.0, 16.0  # of signal to noise, about where a recording becomes unreadable


def lacks_noise(model: Model, labelled_noisy: int) -> bool:
    return "noisy" in model.outcomes and labelled_noisy < _ENOUGH_NOISY


def hold_noise_finding(model: Model) -> list[nn.Parameter]:
    """Freeze it, and return the weights that were free."""
    noise = (one for one in model.features.findings.values() if type(one) is Noise)
    free = [weights for one in noise for weights in one.parameters() if weights.requires_grad]
    for weights in free:
        weights.requires_grad_(False)
    return free


class JudgedNoise(nn.Module):
    """Adds heavy noise to strips. Those that a teacher then calls noisy are labelled so.

    The teacher is the ``earlier`` model if that knows noise, or else the shipped one.
    """

    def __init__(self, model: Model, earlier: Model | None, options: TrainOptions) -> None:
        super().__init__()
        self.teacher = earlier if earlier and earlier.knows_noise else load(model.design.kind)
        self.augmenter = Augmenter(noise_tracks(options.noise))
        model.fingerprints = fingerprints.joined(model.fingerprints, self.teacher.fingerprints)

    @torch.no_grad()
    def forward(self, strips: Strips) -> Strips:
        x, chance = with_artefacts(strips).x, Chance(strips.x)
        level = signal_level(strips.x, strips.lengths) * 10 ** (-chance.uniform(*_DECIBELS) / 20)
        x = x.where(chance.happens(0.5), strips.x) + level * self.augmenter.noise(x)
        noisy = self.teacher(x, strips.lengths).argmax(1) == self.teacher.classes.index("noisy")
        labels = strips.labels.masked_fill(noisy, int(Mark.NOISY))
        return strips._replace(x=x, labels=labels, marks=0 * strips.marks)


def noise_table(model: BeatModel, batches: StripBatches, noise: JudgedNoise) -> Batch:
    """Few strips are each given noise many times. With less weight, borderline noise is missed."""
    rounds = min(-(-_LEAST_STRIPS // len(batches.leads)), _MOST_ROUNDS)
    table = join([strip_table(model, batches, noise, epoch=2 + at) for at in range(rounds)])
    return table._replace(weights=table.weights * 1.5 / rounds)
