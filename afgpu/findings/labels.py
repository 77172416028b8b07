"""What a finding with weights is taught from, and the losses that findings share."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from afgpu.datasets.marks import Mark, class_targets, truth
from afgpu.errors import UsageError
from afgpu.findings.measures import Reading
from afgpu.io.formats.label_table import class_name

BEATS_IN_A_STRIP = 35  # a loss that is summed over beats is divided by this


class Labels(NamedTuple):
    """What is known of a batch of training strips, and of each beat that was found in them.

    The fields may change. Use the methods.
    """

    beat_marks: Tensor
    strip_marks: Tensor
    classes: tuple[str, ...]

    def of_strips(self, name: str) -> Tensor:
        """Return ``(batch,)``: 1 for a strip of this class, 0 for another, and NaN if not known."""
        return is_of_class(self.strip_marks, self.classes, name)

    def of_beats(self, name: str) -> Tensor:
        """The same for each beat, ``(batch, beats)``. The name may also be a type: N, S or V."""
        if name in ("N", "S", "V"):
            return truth(self.beat_marks, Mark[name], Mark.ANY_TYPE ^ Mark[name])
        return is_of_class(self.beat_marks, self.classes, name)

    def class_loss(self, log_odds: Reading, name: str) -> Tensor:
        """Return each strip's cross-entropy: of its mean if it has one label, or else by beat."""
        by_beat = cross_entropy(log_odds.value, self.of_beats(name), log_odds.weight.detach())
        whole = cross_entropy(row_mean(log_odds), self.of_strips(name))
        return torch.where(self.strip_marks > 0, whole, by_beat.sum(1) / BEATS_IN_A_STRIP)


def is_of_class(marks: Tensor, classes: tuple[str, ...], name: str) -> Tensor:
    """Return 1 where marks are of a class, 0 where not, and NaN where they leave it open.

    Any beat may be in noise, so that leaves no other class in doubt.
    """
    if (name := class_name(name)) not in classes:
        raise UsageError(f"no class {name!r}; the model's are {', '.join(classes)}")
    possible = dict(zip(classes, (class_targets(marks, classes) > 0).unbind(-1), strict=True))
    rivals = [possible[other] for other in classes if other not in (name, "noisy")]
    settled = possible[name] ^ torch.stack(rivals).any(0)
    return torch.where(settled, possible[name].float(), torch.nan)


def cross_entropy(log_odds: Tensor, wanted: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Return each element's binary cross-entropy, which is zero where ``wanted`` is NaN."""
    each = binary_cross_entropy_with_logits(log_odds, wanted.nan_to_num(), reduction="none")
    return each * wanted.isfinite() * weight


def row_mean(reading: Reading) -> Tensor:
    """Return the weighted mean of a reading over each row's beats."""
    weight = reading.weight.detach()
    return (reading.value * weight).sum(1) / (weight.sum(1) + 0.05)
