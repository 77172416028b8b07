"""What each beat is: normal (N), supraventricular (S), ventricular (V), or no beat at all."""

import torch
from torch import Tensor

from afgpu.dsp.windows import side_by_side
from afgpu.findings.cuts import QRS, Cuts, slowness
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Reading, worst_beat
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, change, earlier, later

TYPE_READINGS = ("n_beats", "s_beats", "v_beats", "false_beats")


def conducted(found: dict[str, Reading]) -> Tensor:
    """The chance that each beat is real and came down from the atria; zero in the padding."""
    return (found["n_beats"].value + found["s_beats"].value) * found["n_beats"].weight


def type_readings(probabilities: Tensor, present: Tensor) -> dict[str, Reading]:
    """Return readings of probabilities ``(batch, beats, 4)``, ordered as ``TYPE_READINGS``."""
    normal, early, ventricular, false = probabilities.unbind(-1)
    weight = present.to(probabilities.dtype)
    return {
        "n_beats": Reading(normal, weight),
        "s_beats": Reading(early, weight),
        "v_beats": Reading(ventricular, weight),
        "false_beats": Reading(false, weight),
    }


def likeliest_types(found: dict[str, Reading]) -> Tensor:
    """Return each beat's place in ``TYPE_READINGS``. It is -1 if S is not twice as likely as V.

    ``default``'s odds of V are halved, so that fewer normal beats are called so. That must not
    turn ventricular beats into the much rarer S, so those between the two are left untyped.
    """
    early, ventricular = found["s_beats"].value, found["v_beats"].value
    probabilities = [found["n_beats"].value, early, ventricular, found["false_beats"].value]
    types = side_by_side(probabilities).argmax(-1)
    return types.masked_fill((types == 1) & (early < 2 * ventricular), -1)


@register
class Prematurity(Finding):
    """Beat types by formula: an early beat is V if it is broad and unlike the rest, else S."""

    measures = (
        worst_beat(
            "early_narrow",
            "%",
            "earliness of the earliest beat of the usual shape",
            words=("no early narrow beat", "an early narrow beat"),
            anchors=(2, 8, 28),
        ),
        worst_beat(
            "early_wide",
            "%",
            "earliness of the earliest broad beat before a pause",
            words=("no early broad beat", "an early broad beat"),
            anchors=(0.5, 3, 12),
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self.qrs = QRS
        # Set by eye on the training records. Times are logs of ratios, and so about shares.
        self.usual_likeness = 0.75  # a QRS that correlates less with its template is another shape
        self.premature = 0.16  # how early a beat of the usual shape must be, to be S
        self.ventricular = 0.25  # what breadth and earliness must add up to, to be V
        self.unsplit = 0.3  # how much longer than one usual interval two true ones are

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        alike = torch.sigmoid(20 * (cuts.likeness - self.usual_likeness))
        breadth = (slowness(self.qrs(cuts.own)) / slowness(self.qrs(cuts.template))).log()
        rebound = later(change(timing))
        shortfall = (-change(timing)).minimum(timing.usual - timing.log)
        early = shortfall.minimum(rebound).clamp(0.0, 0.6)
        # A false beat splits an interval of the usual length in two.
        both = torch.logaddexp(timing.log, timing.log + rebound)
        real = torch.sigmoid(20 * (both - timing.usual - self.unsplit))
        ventricular = (1 - alike) * real * torch.sigmoid(10 * (breadth + early - self.ventricular))
        splits = torch.sigmoid(20 * (early + timing.usual - timing.log - self.unsplit))
        false = (1 - alike) * (1 - real) * splits
        narrow = 1 - ventricular - false
        premature = narrow * torch.sigmoid(40 * (early - self.premature))
        probabilities = side_by_side([narrow - premature, premature, ventricular, false])
        readings, weight = type_readings(probabilities, timing.present), timing.present.float()
        readings["early_narrow"] = Reading(100 * early * alike * earlier(alike), weight)
        broad = torch.sigmoid(4 * breadth)
        readings["early_wide"] = Reading(100 * early * (1 - alike) * real * broad, weight)
        return readings
