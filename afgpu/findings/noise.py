"""Noise: what no template explains. Ventricular fibrillation, having no beats, is noise too."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from afgpu.datasets.marks import Mark, truth
from afgpu.dsp.statistics import root_mean_square
from afgpu.dsp.windows import side_by_side
from afgpu.findings.cuts import QRS, Cuts, Span, unlikeness
from afgpu.findings.finding import Finding
from afgpu.findings.labels import BEATS_IN_A_STRIP, Labels, cross_entropy, row_mean
from afgpu.findings.layers import AcrossBeats, Linear
from afgpu.findings.measures import LOG_ODDS, Measure, Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, clues_in

_NOISE = Measure(
    "noise",
    "log-odds",
    "the tracing is too noisy to read",
    words=("a clean tracing", "a noisy tracing"),
    anchors=LOG_ODDS,
    supports="noisy",
)
_LIKENESS = Measure(
    "qrs_likeness",
    "",
    "correlation of each QRS with its neighbours'",
    words=("beats that differ in shape", "beats of one shape"),
    anchors=(0.62, 0.8, 0.97),
    opposes="noisy",
)
_WANDER = geometric_mean(
    "wander",
    "% of R",
    "what is left of a beat once the template is taken away",
    words=("a steady baseline", "a wandering baseline"),
    anchors=(4, 14, 45),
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

    def loss(self, found: dict[str, Reading], labels: Labels) -> Tensor:
        noise, answers = found["noise"], (Mark.NOISY, Mark.ANY_RHYTHM)
        by_beat = cross_entropy(noise.value, truth(labels.beat_marks, *answers))
        whole = cross_entropy(row_mean(noise), truth(labels.strip_marks, *answers))
        return by_beat.sum(1) / BEATS_IN_A_STRIP + 2 * whole


@register
class Mismatch(Finding):
    """Noise by formula. Ventricular beats are expected to differ, and count little."""

    measures = (
        _LIKENESS.near(4),
        _WANDER.near(6),
        geometric_mean(
            "residue",
            "% of R",
            "the slope of what is left before the QRS",
            words=("a quiet baseline", "a restless baseline"),
            anchors=(0.9, 3.2, 11),
            supports="noisy",
        ),
        geometric_mean(
            "qrs_prominence",
            "",
            "slope of the QRS over that of the rest of the beat",
            words=("beats that hardly stand out", "beats that stand out"),
            anchors=(1.4, 3, 7),
            opposes="noisy",
        ),
        Measure(
            "r_variation",
            "%",
            "difference in size between each QRS and its template",
            words=("beats of one size", "beats of varying size"),
            anchors=(4, 15, 50),
            supports="noisy",
            logarithmic=True,
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self.qrs, self.before, self.after = QRS, Span(-260, -70), Span(110, 260)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        left = cuts.own - cuts.template
        weight = cuts.intact * (1 - 0.7 * found["v_beats"].value)
        beside = [self.before(cuts.own).diff(), self.after(cuts.own).diff()]
        rest = root_mean_square(torch.cat(beside, -1))
        size = root_mean_square(self.qrs(cuts.own)) / root_mean_square(self.qrs(cuts.template))
        return {
            "qrs_likeness": Reading(cuts.likeness, weight),
            "residue": Reading(100 * root_mean_square(self.before(left).diff()), weight),
            "wander": Reading(100 * root_mean_square(left), weight),
            "qrs_prominence": Reading(root_mean_square(self.qrs(cuts.own).diff()) / rest, weight),
            "r_variation": Reading(100 * size.log().abs().clamp_max(1.0), weight),
        }
