"""A network that tells noise from what a beat's template leaves unexplained."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from afgpu.dsp.windows import side_by_side
from afgpu.findings.cuts import Cuts, unlikeness
from afgpu.findings.finding import Finding
from afgpu.findings.layers import Linear
from afgpu.findings.measures import LOG_ODDS, Measure, Reading
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing
from afgpu.models.stored.layers import AcrossBeats, clues_in

_NOISE = Measure(
    "noise",
    "log-odds",
    "the tracing is too noisy to read",
    words=("a clean tracing", "a noisy tracing"),
    anchors=LOG_ODDS,
    supports="noisy",
)


_PARTS = 6  # of 140 ms, of which the third and fourth hold the QRS


def _levels(beat: Tensor, parts: int) -> Tensor:
    """The log size of a curve and of its slope, in each of some equal parts."""
    pieces = beat.unflatten(-1, [parts, -1])
    size = pieces.shape[-1]
    of_curve, of_slope = vector_norm(pieces, dim=-1), vector_norm(pieces.diff(), dim=-1)
    powers = torch.cat([of_curve.square() / size, of_slope.square() / (size - 1)], -1)
    return 0.7 * ((powers + 1e-8).sqrt() + 0.003).log() + 2


@register
class Noise(Finding):
    """A network that sees only sizes: of the template, and of what it leaves unexplained.

    With ``context``, it also sees the detector's clues to the noise between the beats.
    """

    measures = (_NOISE.near(4), _NOISE)

    def __init__(self, width: int = 24, context: bool = False, stride: int = 0) -> None:
        super().__init__(stride)
        self.parts, self.context = _PARTS, context
        self.join = Linear(4 * _PARTS + 4 + 4 * context, width)
        self.across = AcrossBeats(width, (1, 2, 4), 1)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        curves = torch.stack([cuts.own - cuts.template, cuts.template], 2)
        levels = [_levels(curves, self.parts).flatten(2)]
        facts = [unlikeness(cuts.likeness), 1 - cuts.intact]
        facts += [3 * found["v_beats"].value, 3 * found["false_beats"].value]
        if self.context:
            facts += clues_in(found) + [3 * (timing.log - timing.usual)]
        hidden = self.join(torch.cat(levels + [side_by_side(facts)], -1))
        log_odds = self.across(hidden.relu_(), timing.present)[..., 0]
        return {"noise": Reading(log_odds, (0.9 * cuts.intact).add(timing.present, alpha=0.1))}
