"""The findings that the wave network marks outright: ectopy, noise, flutter and abnormality."""

from afgpu.findings.cuts import Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading, count_of_beats
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing

_NOISE = Measure(
    "noise",
    "log-odds",
    "the tracing is too noisy to read",
    words=("a clean tracing", "a noisy tracing"),
    anchors=(-7.0, -2.0, 2.5),
    learned=True,
    supports="noisy",
)


@register
class NetworkMarks(Finding):
    """The network's own marks at each beat, which every finding of such a model is given.

    They are ``n_beats``, ``s_beats`` and ``v_beats``, the probabilities of the beat's type; and
    ``noise``, ``flutter_waves`` and ``abnormal``, in log-odds. The last is learned only from
    recordings without AF, and so says nothing of it.
    """

    measures = (
        count_of_beats(
            "s_beats",
            "beats",
            "a beat is premature and supraventricular (S)",
            words=("no premature atrial beats", "premature atrial beats"),
            anchors=(0.2, 0.9, 3.5),
            learned=True,
        ),
        count_of_beats(
            "v_beats",
            "beats",
            "a beat is ventricular (V)",
            words=("no ventricular beats", "ventricular beats"),
            anchors=(0.15, 0.7, 3.0),
            learned=True,
        ),
        _NOISE.near(3),
        _NOISE,
        Measure(
            "flutter_waves",
            "log-odds",
            "the atria flutter",
            words=("no flutter waves", "flutter waves"),
            anchors=(-6.0, -2.0, 2.0),
            learned=True,
            supports="flutter",
            opposes="af",
        ),
        Measure(
            "abnormal",
            "log-odds",
            "a beat or its shape is abnormal, in some other way than AF",
            words=("normal beats", "abnormal beats"),
            anchors=(-3.0, 1.0, 5.0),
            learned=True,
            opposes="normal",
            pooling="peak",
            softness=2.0,
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self.sees_waves = False

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        return {"abnormal": found["abnormal"]}
