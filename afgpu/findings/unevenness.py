"""Breaks in the rhythm by formula, whatever the beats' types: for a model without networks."""

import torch

from afgpu.findings.cuts import Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading, worst_beat
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, change, earlier


@register
class Unevenness(Finding):
    """Three measures of jumps in the interval, between like beats and between any."""

    measures = (
        worst_beat(
            "rr_jump",
            "%",
            "largest change in the interval between beats of the usual shape",
            words=("no jump in the interval", "a jump in the interval"),
            anchors=(4, 12, 30),
        ),
        worst_beat(
            "early_any",
            "%",
            "earliness of the earliest beat of any shape",
            words=("no early beat", "an early beat"),
            anchors=(3, 12, 40),
        ),
        Measure(
            "rr_step_any",
            "%",
            "mean change from one interval to the next, with ectopic beats",
            words=("even spacing", "uneven spacing"),
            anchors=(1.5, 5, 18),
            opposes="normal",
            logarithmic=True,
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        # As in Prematurity. The limits are logs of ratios, past which a beat was missed or false.
        self.usual_likeness, self.most_step, self.most_early = 0.75, 0.4, 0.6

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        alike = torch.sigmoid(20 * (cuts.likeness - self.usual_likeness))
        step, known = change(timing).abs().clamp_max(self.most_step), timing.known.float()
        early = (timing.usual - timing.log).clamp(0.0, self.most_early)
        return {
            "rr_jump": Reading(100 * step * alike * earlier(alike), known),
            "early_any": Reading(100 * early, known),
            "rr_step_any": Reading(100 * step, known),
        }
