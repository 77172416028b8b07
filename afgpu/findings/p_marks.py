"""How the marked P waves lie among the beats: before each, without any, and how steadily."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.ticks import elapsed, nearest_samples, occurs, ticks
from afgpu.dsp.windows import cut
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import FS, Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.marks import FRAME
from afgpu.findings.measures import Measure, Reading, count_of_beats
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, earlier

LONGEST_PR_S = 0.55  # from the middle of a P wave to that of the QRS that it conducts to
_P_WAVE = Measure(
    "p_wave",
    "log-odds",
    "a P wave precedes the QRS",
    words=("no P waves", "P waves"),
    anchors=(-3.5, 0.3, 4.0),
    learned=True,
    opposes="af",
)


@register
class PMarks(Finding):
    """Measurements of the P waves that the wave network marks, which the strips show."""

    measures = (
        _P_WAVE.near(2),
        _P_WAVE,
        count_of_beats(
            "blocked_p",
            "P waves",
            "P waves that no QRS follows",
            words=("no blocked P waves", "blocked P waves"),
            anchors=(0.3, 1.5, 6.0),
        ),
        Measure(
            "p_to_r",
            "ms",
            "from the middle of the P wave to that of the QRS",
            words=("no long PR interval", "a long PR interval"),
            anchors=(120, 165, 230),
            opposes="normal",
        ),
        Measure(
            "pr_change",
            "ms",
            "change in the PR interval from one beat to the next",
            words=("a steady PR interval", "a changing PR interval"),
            anchors=(4, 14, 50),
            opposes="normal",
            logarithmic=True,
        ),
        Measure(
            "pp_change",
            "%",
            "change from one P to P interval to the next",
            words=("steady P waves", "unsteady P waves"),
            anchors=(2.5, 8, 25),
            opposes="normal",
            logarithmic=True,
        ),
    )
    ago: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.sees_waves, self.fs, self.frame, self.longest_pr_s = False, FS, FRAME, LONGEST_PR_S
        self.searched = 12  # frames, which end about 60 ms before the beat
        ago = torch.arange(self.searched + 1, 1, -1) * (FRAME / FS)
        self.register_buffer("ago", ago, persistent=False)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        weight = cuts.intact * conducted(found)
        readings = self._intervals(timing, ticks(cuts.marks.p_waves), weight)
        frame = nearest_samples(timing.times, self.fs) // self.frame
        marks = cut(cuts.marks.waves[..., 0], frame - self.searched - 1, self.searched)
        since_last = marks * (self.ago < timing.log.exp()[..., None])
        readings["p_wave"] = Reading(since_last.amax(-1).logit(1e-3), weight)
        return readings

    def _intervals(self, timing: Timing, p_waves: Tensor, weight: Tensor) -> dict[str, Reading]:
        beats = ticks(timing.times)
        so_far = torch.searchsorted(p_waves.contiguous(), beats.contiguous())
        padded, since = pad(p_waves, [3, 0]), so_far - earlier(so_far)
        third, second, last = [padded.gather(1, so_far + at) for at in range(3)]
        pr = elapsed(last, beats).clamp(0.0, 1.0)
        has_p = (since > 0) & (pr < self.longest_pr_s) & occurs(last)
        led = weight * has_p
        pp = torch.stack([elapsed(third, second), elapsed(second, last)]).clamp(0.1, 9.0).log()
        # A P wave that follows a ventricular beat finds the ventricles refractory.
        unhindered = timing.known * weight * earlier(weight)
        return {
            "blocked_p": Reading((since - has_p.long()).clamp(0, 3).float(), unhindered),
            "p_to_r": Reading(1000 * pr, led),
            "pr_change": Reading(1000 * (pr - earlier(pr)).abs(), led * earlier(led)),
            "pp_change": Reading(
                100 * (pp[1] - pp[0]).abs().clamp_max(0.5), unhindered * (since > 0) * (so_far > 2)
            ),
        }
