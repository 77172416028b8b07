"""Whether a beat breaks the rhythm: an ectopic beat or a pause that noise does not account for."""

import torch

from afgpu.dsp.normalise import compressed
from afgpu.dsp.windows import side_by_side
from afgpu.findings.beat_type import TYPE_READINGS
from afgpu.findings.cuts import Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.layers import Linear
from afgpu.findings.measures import Reading, count_of_beats
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, changes, later
from afgpu.models.stored.layers import AcrossBeats, clues_in


@register
class Disturbance(Finding):
    """A network that sees how the nearby intervals change, and their beats' types and noise.

    It sees neither the signal nor the heart rate. With ``context`` it sees the detector's clues,
    which tell a pause from a missed beat.
    """

    measures = (
        count_of_beats(
            "disturbed",
            "beats",
            "a beat breaks the rhythm",
            words=("no beat out of step", "beats out of step"),
            anchors=(0.2, 0.8, 3.0),
        ),
    )

    def __init__(self, width: int = 32, context: bool = False) -> None:
        super().__init__()
        self.sees_waves = False
        self.types, self.context = list(TYPE_READINGS[1:]), context
        self.join = Linear(13 + 3 * context, width)
        self.across = AcrossBeats(width, (1, 2, 4), 1)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        step, over_two = changes(timing, 2).unbind()
        facts = compressed([timing.log - timing.usual, step, later(step), over_two], 10.0)
        types = torch.stack([found[name].value for name in self.types])
        probabilities, logs = 3 * types, 0.5 * (types + 1e-3).log() + 2
        for at in range(len(self.types)):
            facts += [probabilities[at], logs[at]]
        facts += [found["noise"].value / 3 + 1, found["p_wave"].value / 3, 1 - timing.known.float()]
        if self.context:
            facts += clues_in(found)
        log_odds = self.across(self.join(side_by_side(facts)).relu_(), timing.present)[..., 0]
        return {"disturbed": Reading((log_odds - 4).sigmoid(), timing.present.float())}
