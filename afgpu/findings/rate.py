"""How fast the heart beats."""

from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, earlier


@register
class Rate(Finding):
    """The heart rate by formula, between conducted beats."""

    measures = (
        geometric_mean(
            "heart_rate",
            "bpm",
            "beats a minute, from the running median interval",
            words=("a slow rate", "an ordinary rate", "a fast rate"),
            anchors=(45, 72, 112),
        ),
        Measure(
            "highest_rate",
            "bpm",
            "the highest that the running heart rate reaches",
            words=("no fast stretch", "a fast stretch"),
            anchors=(65, 90, 118),
            opposes="normal",
            pooling="peak",
            softness=8.0,
            logarithmic=True,
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self.sees_waves = False

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        real = conducted(found)
        sound = timing.known * real * earlier(real)
        rate = Reading(60 * (-timing.usual).exp(), sound)
        return {"heart_rate": rate, "highest_rate": rate}
