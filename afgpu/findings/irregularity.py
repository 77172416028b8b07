"""How irregular the rhythm is, once ectopic beats are allowed for."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.datasets.marks import Mark, truth
from afgpu.dsp.medians import running_median
from afgpu.dsp.normalise import compressed
from afgpu.dsp.windows import side_by_side, window_sums
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.labels import BEATS_IN_A_STRIP, Labels, cross_entropy
from afgpu.findings.layers import ConvLayer, as_image, as_sequence
from afgpu.findings.measures import LOG_ODDS, Measure, Reading
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, changes, earlier, lagged

_IRREGULAR = Measure(
    "irregular",
    "log-odds",
    "the intervals are irregularly irregular",
    words=("a rhythm unlike AF's", "an irregularly irregular rhythm"),
    anchors=LOG_ODDS,
    supports="af",
)
_DISORDER = Measure(
    "rr_disorder",
    "%",
    "change in the interval once patterns of 1 to 4 beats are allowed for",
    words=("steady or patterned intervals", "intervals with no pattern"),
    anchors=(1.8, 4.5, 11),
    supports="af",
    logarithmic=True,
)

_REPEATS = Measure(
    "rr_repeats",
    "%",
    "share of the 16 nearest intervals that match within 3%",
    words=("intervals that seldom repeat", "intervals that repeat"),
    anchors=(9, 26, 65),
    opposes="af",
    logarithmic=True,
)


@register
class IrregularRhythm(Finding):
    """A network that sees the 35 intervals either side, and never the signal.

    If ``typed``, it is also told which beats seem ventricular or false. It is not told of S
    beats, which annotators never mark in AF, and which would give the answer away.
    """

    name = "rhythm"
    measures = (_IRREGULAR.near(0), _IRREGULAR)

    def __init__(self, typed: bool = True, width: int = 48) -> None:
        super().__init__()
        self.sees_waves = False
        self.typed = typed
        layers = [ConvLayer(width, width, 3, gap=gap) for gap in (1, 2, 4, 8, 16, 2)]
        self.layers = nn.ModuleList([ConvLayer(8 if typed else 6, width, 5), *layers])
        self.out = nn.Linear(width, 1)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        facts = compressed([timing.log - timing.usual] + list(changes(timing, 3).unbind()), 12.0)
        facts += [3 * timing.log + 0.9, 1 - timing.known.float()]
        if self.typed:
            facts += [3 * found["v_beats"].value, 3 * found["false_beats"].value]
        mask = timing.present[..., None].float()
        x = as_image(side_by_side(facts) * mask)
        for layer in self.layers:
            x = layer(x, None, mask)
        log_odds = self.out(as_sequence(x))[..., 0].float()
        return {"irregular": Reading(log_odds.clamp(-9.0, 9.0), mask[..., 0])}

    def loss(self, found: dict[str, Reading], labels: Labels) -> Tensor:
        log_odds, present = found["irregular"]
        af = truth(labels.beat_marks, Mark.AF, Mark.NOT_AF)
        return cross_entropy(log_odds, af, present).sum(1) / BEATS_IN_A_STRIP


@register
class IntervalChanges(Finding):
    """Irregularity by formula, between conducted beats if beat types are known."""

    measures = (
        Measure(
            "rr_irregularity",
            "%",
            "typical change from one interval to the next, as the median of seven",
            words=("steady intervals", "changing intervals"),
            anchors=(2, 6, 15),
            supports="af",
            logarithmic=True,
        ),
        _DISORDER.near(1),
        _REPEATS,
        Measure(
            "rr_step",
            "%",
            "mean change from one interval to the next",
            words=("steady intervals", "uneven intervals"),
            anchors=(1.5, 5, 16),
            opposes="normal",
            logarithmic=True,
        ),
    )
    seven: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.sees_waves = False
        self.register_buffer("seven", torch.ones(1, 7), persistent=False)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        sound = _between_conducted(timing, found)
        steps, pairs = changes(timing, 4).abs().clamp_max(0.4), sound * lagged(sound, 4)
        summands = torch.cat([steps * pairs, pairs]).movedim(0, -1).contiguous()
        totals, counts = window_sums(summands, self.seven).movedim(-1, 0).contiguous().chunk(2)
        by_lag, step, paired = (totals + 0.01) / (counts + 0.1), steps[0], pairs[0]
        filled = torch.lerp(by_lag[0], step, paired)
        return {
            "rr_irregularity": Reading(100 * running_median(filled, timing.counts, 3), sound),
            "rr_disorder": Reading(100 * by_lag.amin(0), sound),
            "rr_repeats": Reading(100 * _repeats(timing.log, sound), sound),
            "rr_step": Reading(100 * step, paired),
        }


@register
class RepeatedIntervals(Finding):
    """Flutter is conducted in a few ratios, so its intervals recur. Those of AF do not."""

    measures = (_REPEATS,)

    def __init__(self) -> None:
        super().__init__()
        self.sees_waves = False

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        sound = _between_conducted(timing, found)
        return {"rr_repeats": Reading(100 * _repeats(timing.log, sound), sound)}


def _between_conducted(timing: Timing, found: dict[str, Reading]) -> Tensor:
    """How surely each interval is known, and lies between two conducted beats."""
    if "n_beats" not in found:
        return timing.known.float()
    real = conducted(found)
    return timing.known * real * earlier(real)


def _repeats(log: Tensor, sound: Tensor, reach: int = 8, softness: float = 0.006) -> Tensor:
    """The share of the nearby intervals that are within 3% of each; ``softness`` blurs that."""
    both = pad(torch.stack([log, sound]), [reach, reach])
    others, weights = both.unfold(-1, 2 * reach + 1, 1).mT.contiguous().unbind()
    alike = torch.sigmoid((0.03 - (others - log[:, None]).abs()) / softness)
    return ((alike * weights).sum(1) - sound).clamp_min(0.0) / (weights.sum(1) - sound + 0.1)
