"""What each beat is: normal (N), supraventricular (S), ventricular (V), or no beat at all."""

import torch
from torch import Tensor, nn

from afgpu.datasets.marks import TYPE_BITS, Mark, allowed
from afgpu.dsp.normalise import compress, compressed
from afgpu.dsp.statistics import cosines, energy
from afgpu.dsp.windows import side_by_side, window_sums
from afgpu.findings.cuts import QRS, Cuts, Span, slowness, unlikeness
from afgpu.findings.finding import Finding
from afgpu.findings.labels import BEATS_IN_A_STRIP, Labels
from afgpu.findings.layers import AcrossBeats, Linear, linear_of_parts
from afgpu.findings.measures import Reading, count_of_beats, worst_beat
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, change, clues_in, earlier, lagged, lagged_products, later

TYPE_READINGS = ("n_beats", "s_beats", "v_beats", "false_beats")
_P_TO_T = Span(-260, 380)
_CLEAR_LIKENESS = 0.85  # a beat this like its template is real, whatever its label leaves open


def conducted(found: dict[str, Reading]) -> Tensor:
    """The chance that each beat is real and came down from the atria; zero in the padding."""
    return (found["n_beats"].value + found["s_beats"].value) * found["n_beats"].weight


def type_readings(chances: Tensor, present: Tensor) -> dict[str, Reading]:
    """From ``(batch, beats, 4)``, in the order of ``TYPE_READINGS``."""
    normal, early, ventricular, false = chances.unbind(-1)
    weight = present.to(chances.dtype)
    return {
        "n_beats": Reading(normal, weight),
        "s_beats": Reading(early, weight),
        "v_beats": Reading(ventricular, weight),
        "false_beats": Reading(false, weight),
    }


def likeliest_types(found: dict[str, Reading]) -> Tensor:
    """Each beat's place in ``TYPE_READINGS``. It is -1 if S is not twice as likely as V.

    ``default``'s odds of V are halved, so that fewer normal beats are called so. That must not
    turn ventricular beats into the much rarer S, so those between the two are left untyped.
    """
    early, ventricular = found["s_beats"].value, found["v_beats"].value
    chances = [found["n_beats"].value, early, ventricular, found["false_beats"].value]
    types = side_by_side(chances).argmax(-1)
    return types.masked_fill((types == 1) & (early < 2 * ventricular), -1)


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
        self.dropout = nn.Dropout(0.1)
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
        hidden = self.join(self.dropout(views)).add_(self.facts(side_by_side(facts)))
        return type_readings(
            self.across(hidden.relu_(), timing.present).mT.softmax(1).mT, timing.present
        )

    def loss(self, found: dict[str, Reading], labels: Labels) -> Tensor:
        marks = labels.beat_marks
        clear = (labels.cuts.likeness > _CLEAR_LIKENESS) & (marks & int(Mark.N) > 0)
        open_types = allowed(torch.where(clear, marks & ~int(Mark.FALSE), marks), TYPE_BITS)
        chances = torch.stack([found[name].value for name in TYPE_READINGS], -1)
        each = -((chances * open_types).sum(-1) + 1e-6).log() * (marks > 0)
        ectopic = marks & int(Mark.N | Mark.FALSE) == 0
        only_s = marks & int(Mark.ANY_TYPE) == int(Mark.S)  # the rarest, and the easiest to miss
        weight = torch.where(marks & int(Mark.AUDITED) > 0, 1.0, 0.3) * (1 + 0.5 * ectopic + only_s)
        return 6 * (each * weight).sum(1) / BEATS_IN_A_STRIP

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


@register
class Prematurity(Finding):
    """Beat types by formula: an early beat is V if it is broad and unlike the rest, else S."""

    measures = (
        worst_beat(
            "early_narrow",
            "%",
            "earliness of the earliest beat of the usual shape",
            words=("no early narrow beat", "an early narrow beat"),
            anchors=(2, 8, 28),
        ),
        worst_beat(
            "early_wide",
            "%",
            "earliness of the earliest broad beat before a pause",
            words=("no early broad beat", "an early broad beat"),
            anchors=(0.5, 3, 12),
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self.qrs = QRS
        # Set by eye on the training records. Times are logs of ratios, and so about shares.
        self.usual_likeness = 0.75  # a QRS that correlates less with its template is another shape
        self.premature = 0.16  # how early a beat of the usual shape must be, to be S
        self.ventricular = 0.25  # what breadth and earliness must add up to, to be V
        self.unsplit = 0.3  # how much longer than one usual interval two true ones are

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        alike = torch.sigmoid(20 * (cuts.likeness - self.usual_likeness))
        breadth = (slowness(self.qrs(cuts.own)) / slowness(self.qrs(cuts.template))).log()
        rebound = later(change(timing))
        shortfall = (-change(timing)).minimum(timing.usual - timing.log)
        early = shortfall.minimum(rebound).clamp(0.0, 0.6)
        # A false beat splits an interval of the usual length in two.
        both = torch.logaddexp(timing.log, timing.log + rebound)
        real = torch.sigmoid(20 * (both - timing.usual - self.unsplit))
        ventricular = (1 - alike) * real * torch.sigmoid(10 * (breadth + early - self.ventricular))
        splits = torch.sigmoid(20 * (early + timing.usual - timing.log - self.unsplit))
        false = (1 - alike) * (1 - real) * splits
        narrow = 1 - ventricular - false
        premature = narrow * torch.sigmoid(40 * (early - self.premature))
        chances = side_by_side([narrow - premature, premature, ventricular, false])
        readings, weight = type_readings(chances, timing.present), timing.present.float()
        readings["early_narrow"] = Reading(100 * early * alike * earlier(alike), weight)
        broad = torch.sigmoid(4 * breadth)
        readings["early_wide"] = Reading(100 * early * (1 - alike) * real * broad, weight)
        return readings
