"""Whether a P wave precedes each beat."""

from torch import Tensor, nn

from afgpu.datasets.marks import Mark, truth
from afgpu.dsp.normalise import compress
from afgpu.dsp.statistics import correlation, detrend, root_mean_square
from afgpu.dsp.windows import side_by_side
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.labels import Labels, af_sign_loss
from afgpu.findings.layers import AcrossBeats, linear_of_parts
from afgpu.findings.measures import LOG_ODDS, Measure, Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, earlier

P_WAVE = Span(-260, -70)  # covers PR intervals up to first-degree block
_BEFORE_QRS = Span(-400, -40)  # also covers the longest PR intervals

_P_WAVE = Measure(
    "p_wave",
    "log-odds",
    "a P wave precedes the QRS",
    words=("no P waves", "P waves"),
    anchors=LOG_ODDS,
    opposes="af",
)
_COHERENCE = Measure(
    "p_coherence",
    "",
    "correlation of each P wave with its neighbours'",
    words=("no consistent P wave", "a consistent P wave"),
    anchors=(0.05, 0.45, 0.85),
    opposes="af",
)
_HEIGHT = geometric_mean(
    "p_height",
    "% of R",
    "size of the neighbours' mean P wave",
    words=("small P waves", "large P waves"),
    anchors=(0.6, 1.6, 4),
    opposes="af",
)


@register
class PWave(Finding):
    """A network that sees the stretch before the QRS, and the same stretch of its neighbours."""

    measures = (_P_WAVE.near(3), _P_WAVE)

    def __init__(self, width: int = 48, stride: int = 0) -> None:
        super().__init__(stride)
        self.before, self.p_wave = _BEFORE_QRS, P_WAVE
        self.waves = nn.Linear(_BEFORE_QRS.size, width, bias=False)
        self.dropout = nn.Dropout(0.1)
        self.join, self.facts = nn.Linear(3 * width, width), nn.Linear(6, width, bias=False)
        self.across = AcrossBeats(width, (1, 2), 1)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        own, usual = self.before(cuts.own), self.before(cuts.template)
        own_p, usual_p = detrend(self.p_wave(cuts.own)), detrend(self.p_wave(cuts.template))
        size = root_mean_square(own_p) + root_mean_square(usual_p) + 0.005
        # Each output is one linear view of the stretch; products show where the beats agree.
        mine = compress(self.waves(own) / size[..., None])
        theirs = compress(self.waves(usual) / size[..., None])
        waves = [(mine - theirs).abs(), theirs.relu(), compress(mine * theirs)]
        facts = [
            2 * correlation(own_p, usual_p),
            2 * correlation(own_p.diff(), usual_p.diff()),
            2 * correlation(own_p, earlier(own_p.mT).mT),
            (root_mean_square(own_p) + 0.002).log() + 3.5,
            (root_mean_square(usual_p) + 0.002).log() + 3.5,
            1 - cuts.intact,
        ]
        kept = [self.dropout(part) for part in waves]
        hidden = linear_of_parts(self.join.weight, self.join.bias, kept)
        hidden = hidden + self.facts(side_by_side(facts))
        log_odds = self.across(hidden.relu(), timing.present)[..., 0]
        return {"p_wave": Reading(log_odds, cuts.intact * conducted(found))}

    def loss(self, found: dict[str, Reading], labels: Labels) -> Tensor:
        return af_sign_loss(found["p_wave"], truth(labels.beat_marks, Mark.P, Mark.NO_P), 0, labels)


@register
class PCoherence(Finding):
    """By formula. Coherence is near 1 in sinus rhythm, and near 0 in AF.

    Where it stands ``alone``, without :class:`PWave`, it must also place the edges of episodes.
    """

    def __init__(self, alone: bool = False, stride: int = 0) -> None:
        super().__init__(stride)
        self.measures = _COHERENCE, _COHERENCE.near(3) if alone else _HEIGHT
        self.p_wave = P_WAVE

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        own, usual = detrend(self.p_wave(cuts.own)), detrend(self.p_wave(cuts.template))
        weight = cuts.intact * conducted(found)
        return {
            "p_coherence": Reading(correlation(own, usual), weight),
            "p_height": Reading(100 * root_mean_square(usual), weight),
        }
