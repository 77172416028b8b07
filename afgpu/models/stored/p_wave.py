"""A network that looks for a P wave just before each QRS."""

import torch
from torch import Tensor, nn

from afgpu.dsp.normalise import compress
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.statistics import cosines, detrend, energy
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.layers import Linear
from afgpu.findings.measures import LOG_ODDS, Measure, Reading
from afgpu.findings.p_wave import P_WAVE
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, earlier, lagged_products
from afgpu.models.stored.layers import AcrossBeats, linear_of_parts

_BEFORE_QRS = Span(-400, -40)  # also covers the longest PR intervals


_P_WAVE = Measure(
    "p_wave",
    "log-odds",
    "a P wave precedes the QRS",
    words=("no P waves", "P waves"),
    anchors=LOG_ODDS,
    opposes="af",
)


@register
class PWave(Finding):
    """A network that sees the stretch before the QRS, and the same stretch of its neighbours."""

    measures = (_P_WAVE.near(3), _P_WAVE)
    to_p_wave: Tensor

    def __init__(self, width: int = 48, stride: int = 0) -> None:
        super().__init__(stride)
        self.before = _BEFORE_QRS
        to_p_wave = detrend(P_WAVE(torch.eye(_BEFORE_QRS.size, dtype=torch.float64)))
        self.register_buffer("to_p_wave", to_p_wave, persistent=False)
        self.waves = Linear(_BEFORE_QRS.size, width, bias=False)
        self.join, self.facts = nn.Linear(3 * width, width), nn.Linear(6, width, bias=False)
        self.across = AcrossBeats(width, (1, 2), 1)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        both = torch.stack([self.before(cuts.own), self.before(cuts.template)])
        p_waves = exact_matmul(both, self.to_p_wave.to(both)).mT.contiguous()
        slopes = p_waves.diff(dim=2)
        energies, of_slopes = energy(p_waves.mT), energy(slopes.mT)
        sizes = (energies / p_waves.shape[2] + 1e-8).sqrt()
        # Each output is one linear view of the stretch; products show where the beats agree.
        mine, theirs = compress(self.waves(both) / (sizes.sum(0) + 0.005)[..., None]).unbind()
        waves = [(mine - theirs).abs(), theirs.relu(), compress(mine * theirs)]
        products = [(p_waves[0] * p_waves[1]).sum(1), (slopes[0] * slopes[1]).sum(1)]
        products += lagged_products(p_waves[0], 1)
        firsts = torch.stack([energies[0], of_slopes[0], energies[0]])
        seconds = torch.stack([energies[1], of_slopes[1], earlier(energies[0])])
        alike = 2 * cosines(torch.stack(products), firsts * seconds)
        facts = torch.cat([alike, (sizes + 0.002).log() + 3.5, 1 - cuts.intact[None]])
        hidden = linear_of_parts(self.join.weight, self.join.bias, waves)
        hidden = hidden.add_(self.facts(facts.movedim(0, -1)))
        log_odds = self.across(hidden.relu_(), timing.present)[..., 0]
        return {"p_wave": Reading(log_odds, cuts.intact * conducted(found))}
