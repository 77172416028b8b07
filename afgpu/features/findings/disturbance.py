"""Whether a beat breaks the rhythm: an ectopic beat or a pause that noise does not account for."""

from torch import nn

from afgpu.dsp.normalise import compress
from afgpu.dsp.windows import side_by_side
from afgpu.features.findings.beat_type import TYPE_READINGS
from afgpu.features.findings.cuts import Cuts
from afgpu.features.findings.measures import Measure, Reading
from afgpu.features.findings.timing import Timing, change, later
from afgpu.features.layers import AcrossBeats


class Disturbance(nn.Module):
    """A network that sees how the nearby intervals change, and their beats' types and noise.

    It sees neither the signal nor the heart rate.
    """

    measures = (
        Measure(
            "disturbed",
            "beats",
            "a beat breaks the rhythm",
            words=("no beat out of step", "beats out of step"),
            anchors=(0.2, 0.8, 3.0),
            learned=True,
            opposes="normal",
            pooling="total",
            logarithmic=True,
        ),
    )

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.types = list(TYPE_READINGS[1:])
        self.join = nn.Linear(13, width)
        self.across = AcrossBeats(width, (1, 2, 4), 1)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        shares = [
            timing.log - timing.usual,
            change(timing),
            later(change(timing)),
            change(timing, 2),
        ]
        facts = [compress(10 * share) for share in shares]
        for name in self.types:
            facts += [3 * found[name].value, 0.5 * (found[name].value + 1e-3).log() + 2]
        facts += [found["noise"].value / 3 + 1, found["p_wave"].value / 3, 1 - timing.known.float()]
        log_odds = self.across(self.join(side_by_side(facts)).relu(), timing.present)[..., 0]
        return {"disturbed": Reading((log_odds - 4).sigmoid(), timing.present.float())}
