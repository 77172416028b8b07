"""Whether a P wave precedes each beat, by formula."""

from afgpu.dsp.statistics import correlation, detrend, root_mean_square
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing

P_WAVE = Span(-260, -70)  # covers PR intervals up to first-degree block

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
class PCoherence(Finding):
    """How like its neighbours' each P wave is: near 1 in sinus rhythm, and near 0 in AF.

    If it stands ``alone``, with no other finding of P waves, it also places episodes' edges.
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
