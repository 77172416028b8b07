"""A network that types each beat from a cut about it."""

import torch
from torch import Tensor, nn

from afgpu.dsp.normalise import compress, compressed
from afgpu.dsp.statistics import cosines, energy
from afgpu.dsp.windows import side_by_side, window_sums
from afgpu.findings.beat_type import TYPE_READINGS, type_readings
from afgpu.findings.cuts import QRS, Cuts, Span, slowness, unlikeness
from afgpu.findings.finding import Finding
from afgpu.findings.layers import Linear
from afgpu.findings.measures import Reading, count_of_beats
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, change, lagged, lagged_products, later
from afgpu.models.stored.layers import AcrossBeats, clues_in, linear_of_parts

_P_TO_T = Span(-260, 380)


@register
class BeatType(Finding):
    """A network that sees the beat, its neighbours' template, and the nearby intervals.

    With ``context``, it also sees the detector's clues, and how the interval compares with the
    slower ones nearby. Where most beats are premature, only those are the sinus node's. If
    ``linear``, the waves are compressed after its first layer and not before, which is cheaper.
    """

    measures = (
        count_of_beats(
            "s_beats",
            "beats",
            "a beat is premature and supraventricular (S)",
            words=("no premature atrial beats", "premature atrial beats"),
            anchors=(0.2, 0.9, 3.5),
        ),
        count_of_beats(
            "v_beats",
            "beats",
            "a beat is ventricular (V)",
            words=("no ventricular beats", "ventricular beats"),
            anchors=(0.15, 0.7, 3.0),
        ),
    )
    surroundings: Tensor

    def __init__(self, width: int = 48, context: bool = False, linear: bool = False) -> None:
        super().__init__()
        self.qrs, self.p_to_t, self.context, self.linear = QRS, _P_TO_T, context, linear
        self.waves = nn.Linear(2 * _P_TO_T.size, width)
        self.join, self.facts = Linear(width, width), Linear(15 + 5 * context, width, bias=False)
        self.across = AcrossBeats(width, (1, 2, 4), len(TYPE_READINGS))
        # A run of early beats is early only against the rate of a long while.
        self.register_buffer("surroundings", torch.ones(1, 65), persistent=False)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        views = self._views(self.p_to_t(cuts.own), self.p_to_t(cuts.template)).relu_()
        known = timing.known.float()
        facts = self._timing_facts(timing, known) + self._shape_facts(cuts)
        if self.context:
            facts += clues_in(found) + self._against_slower(timing, known)
        hidden = self.join(views).add_(self.facts(side_by_side(facts)))
        return type_readings(
            self.across(hidden.relu_(), timing.present).mT.softmax(1).mT, timing.present
        )

    def _views(self, own: Tensor, template: Tensor) -> Tensor:
        """The first layer, on the beat and on what its template leaves of it."""
        weight, bias = self.waves.weight, self.waves.bias
        if not self.linear:
            return linear_of_parts(
                weight, bias, [compress(4 * own), compress((own - template).mul_(4))]
            )
        of_own, of_rest = (weight * 4).chunk(2, 1)
        folded = torch.cat([of_own + 2 * of_rest, -2 * of_rest], 1)
        return compress(linear_of_parts(folded, bias, [own, template]))

    def _timing_facts(self, timing: Timing, known: Tensor) -> list[Tensor]:
        step = change(timing)
        summands = side_by_side([known, known * timing.log, step.abs()])
        sums = window_sums(summands, self.surroundings)
        long_run, restlessness = (sums[..., 1:] / (sums[..., :1] + 1e-3)).unbind(-1)
        shares = [timing.log - timing.usual, timing.log - long_run, step, later(step)]
        others = [3 * timing.log + 0.9, (restlessness + 0.01).log() + 3, 1 - known]
        return compressed(shares, 10.0) + others

    def _against_slower(
        self, timing: Timing, known: Tensor, softness: float = 0.15
    ) -> list[Tensor]:
        """The interval over a soft maximum of the nearby ones, and how often that one recurs."""
        kernel = self.surroundings[:, :25]
        sums = window_sums(side_by_side([known, known * (timing.log / softness).exp()]), kernel)
        count = sums[..., 0] + 1e-3
        shortfall = timing.log.sub((sums[..., 1] / count + 1e-9).log(), alpha=softness) * known
        slow = window_sums((known * torch.sigmoid(20 * shortfall + 1))[..., None], kernel)
        return [compress(10 * shortfall), 4 * slow[..., 0] / count - 2]

    def _shape_facts(self, cuts: Cuts) -> list[Tensor]:
        both = torch.stack([self.qrs(cuts.own).mT, self.qrs(cuts.template).mT])
        own, energies, slow = both[0], energy(both.mT), slowness(both.mT).log()
        products = [(own * both[1]).sum(1)] + lagged_products(own, 2)
        others = torch.cat([energies[1:], lagged(energies[0], 2)])
        alike = cosines(torch.stack(products), energies[0] * others)
        sizes = (energies / own.shape[1] + 1e-8).log()
        facts = list(unlikeness(torch.cat([cuts.likeness[None], alike])).unbind())
        facts += compressed([0.3 * (sizes[0] - sizes[1]), slow[0] - slow[1]], 5.0)
        return facts + [2 * slow[1] - 1, 1 - cuts.intact]
