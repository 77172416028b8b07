"""Whether the atria flutter."""

import math

import torch
from torch import nn

from afgpu.dsp.normalise import compress
from afgpu.dsp.windows import side_by_side
from afgpu.findings.cuts import Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing
from afgpu.models.stored.layers import AcrossBeats, linear_of_parts

_BEFORE, _AFTER = Span(-400, -50), Span(70, 440)


@register
class FlutterWaves(Finding):
    """A network that sees the fitted atrial rhythm, and the beat's baseline either side of its QRS.

    Of the beats' times it sees the interval, and how near that is to a whole number of waves.
    """

    measures = (
        Measure(
            "flutter_waves",
            "log-odds",
            "the atria flutter",
            words=("no flutter waves", "flutter waves"),
            anchors=(-6.0, -2.5, 1.0),
            supports="flutter",
            opposes="af",
        ),
    )

    def __init__(self, width: int = 24, stride: int = 0) -> None:
        super().__init__(stride)
        self.before, self.after, self.turn = _BEFORE, _AFTER, 2 * math.pi / 60
        self.fitted = [
            f"{signal}_{name}"
            for name in ("rate", "damping", "fit", "mv")
            for signal in ("atrial", "locked")
        ]
        self.waves = nn.Linear((_BEFORE.size + 1) // 2 + (_AFTER.size + 1) // 2 - 2, width)
        self.join = nn.Linear(width + 14, width)
        self.across = AcrossBeats(width, (1, 2), 1)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        sides = [
            self.before(cuts.template)[..., ::2].diff(),
            self.after(cuts.template)[..., ::2].diff(),
        ]
        views = self.waves(compress(30 * torch.cat(sides, -1))).abs()
        facts = [3 * timing.log + 0.9, compress(10 * (timing.log - timing.usual))]
        fits = torch.stack([found[name].value for name in self.fitted]).unflatten(0, [-1, 2])
        rate, damping, fit, size = fits.unbind()
        intervals = torch.stack([timing.log, timing.usual]).exp()[:, None]
        each = [4 * (rate / 300).log(), damping.log() + 2.5, 5 * fit - 4]
        each += [(size / cuts.scale.abs()).log() + 3.5]
        each += list((self.turn * rate * intervals).cos().unbind())
        facts += [fact[0] for fact in each] + [fact[1] for fact in each]
        parts = [views, side_by_side(facts)]
        hidden = linear_of_parts(self.join.weight, self.join.bias, parts)
        log_odds = self.across(hidden.relu(), timing.present)[..., 0] - 3
        return {"flutter_waves": Reading(log_odds, cuts.intact)}
