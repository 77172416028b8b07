"""The likeliest sequence of rhythms, from the rules' probabilities for each beat."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.decoding import viterbi
from afgpu.dsp.ticks import occurs
from afgpu.models.observation import BeatSeries

STATES = "not_af", "af", "flutter", "noise"


# In nats, from scripts/fit_decoder.py: what a change of rhythm costs a model that marks the waves,
# one that measures them by formulas, and one whose neighbouring beats say much the same, as it
# reads intervals or windows; and the share of that across a pause.
WAVE_COST, FORMULA_COST, INTERVAL_COST, ACROSS_PAUSE = 6.4, 22.0, 33.0, 0.32


class RhythmDecoder(nn.Module):
    """A hidden Markov model over ``STATES``, for a model with some ``outcomes`` and a ``cost``."""

    costs: Tensor
    others: Tensor

    def __init__(self, outcomes: tuple[str, ...], flutter_in_other: bool, cost: float) -> None:
        super().__init__()
        self.surest = 5.0  # the most that one beat can count, in nats
        self.af, self.flutter, self.noisy = (
            (*outcomes, name).index(name) for name in ("af", "flutter", "noisy")
        )
        self.other = (*outcomes, "other").index("other") if flutter_in_other else self.flutter
        self.across_pause = ACROSS_PAUSE
        others = [name not in ("af", "flutter", "noisy") for name in outcomes]
        self.register_buffer("costs", cost * (1 - torch.eye(len(STATES))), persistent=False)
        self.register_buffer("others", torch.tensor([*others, False]).float(), persistent=False)

    def log_likelihoods(
        self, outcomes: Tensor, flutter_as_af: bool, thresholds: Tensor, whole: bool
    ) -> Tensor:
        """Return ``(batch, n, STATES)`` for probabilities ``(batch, n, outcomes)``; the best has 0.

        AF passes the other rhythms at its row's threshold, ``(batch, 1)``. Where that is 0, a
        beat's does so at even odds, and a ``whole`` strip's if it is the likeliest class. Flutter
        shares the odds of AF or of the other rhythms, as the label does. Noise must be the
        likeliest class.
        """
        columns = pad(outcomes, [0, 1]).movedim(-1, 0).contiguous() + 1e-9
        af, flutter, noise = columns[self.af], columns[self.flutter], columns[self.noisy]
        others = columns * self.others[:, None, None]
        plain, likeliest = others.sum(0), others.amax(0)
        if flutter_as_af:
            atrial, rest, sibling = af + flutter, plain, af
        else:
            atrial, rest, sibling = af, plain + flutter, plain
            likeliest = torch.maximum(likeliest, others[self.other] + flutter)
        odds = torch.where(thresholds > 0, thresholds / (1 - thresholds), 1.0)
        rest = (
            torch.where(thresholds > 0, (rest + noise) * odds, likeliest) if whole else rest * odds
        )
        as_flutter = (flutter / sibling).clamp_max(1.0)
        as_sibling = (sibling / flutter).clamp_max(1.0)
        if flutter_as_af:
            shares = [rest, atrial * as_sibling, atrial * as_flutter]
        else:
            shares = [rest * as_sibling, atrial, rest * as_flutter]
        shares.append(noise / torch.maximum(atrial, likeliest) * torch.maximum(atrial, rest))
        logs = torch.stack(shares).log()
        return (logs - logs.amax(0)).movedim(0, -1)

    def evidence(self, beats: BeatSeries, flutter_as_af: bool, thresholds: Tensor) -> Tensor:
        """Return ``(batch, beats, STATES)``. An unused slot is evidence of nothing."""
        logs = self.log_likelihoods(beats.probabilities.detach(), flutter_as_af, thresholds, False)
        noise = (torch.arange(4, device=logs.device) < 3) * -self.surest
        logs = torch.where(beats.heard[..., None], logs, noise)
        return logs.clamp_min(-self.surest) * occurs(beats.times)[..., None]

    def forward(self, evidence: Tensor, scales: Tensor) -> Tensor:
        """Return each beat's state. The costs of a change just before it count ``scales`` times."""
        return viterbi(evidence, self.costs, scales)
