"""From each beat's probability of AF to runs of AF. Scoring and exported files both use it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.decoding import viterbi

SHORTEST_S, LONGEST_WHOLE_S = 5.0, 64.0  # of a recording that is scored, and that is judged whole
STEP_S = 1.92  # a longer one is readable or not a step at a time
LONGEST_STRIDE = 5  # steps, of the findings that are read least often
NO_BEATS_S = 6.0  # a longer silence is taken for a gap, and a longer gap parts the recording


def beats_at(
    moments: Tensor,
    times: Tensor,
    real: Tensor,
    end_s: float,
    silence_s: float,
    half_step_s: float = STEP_S / 2,
) -> tuple[Tensor, Tensor]:
    """For each moment, the nearest of the beats at ``times``, and whether ``real`` ones go on.

    They do in the step that holds the last beat before a silence, and the first after it.
    """
    nearest = torch.searchsorted((times[1:] + times[:-1]) / 2, moments)
    silences = pad(pad(times[real], [1, 0]), [0, 1], value=end_s).diff()
    beside = real[nearest] & ((times[nearest] - moments).abs() <= half_step_s)
    return nearest, beside | (silences[torch.searchsorted(times[real], moments)] <= silence_s)


class RunDecoder(torch.nn.Module):
    """Evidence and costs are in nats, and were chosen on held-out ltafdb and VitalDB patients.

    A dearer break scored better still, but would bridge 24 s of slow sinus rhythm. Those sets have
    no signals, so a P wave's weight was not tuned: it lets about five clear sinus beats break an
    episode, where it takes sixteen that are merely regular.
    """

    def __init__(self, threshold: float = 0.5) -> None:
        super().__init__()
        self.even = math.log(threshold / (1 - threshold))  # the log-odds that count for nothing
        self.start_cost, self.break_cost = 7.0, 40.0
        self.surest = 5.0  # the most that one beat can count
        self.sinus_beat = 15.0  # what a beat that is not AF counts besides, if its P wave is sure
        self.shortest_run = 5  # beats, as in CPSC 2021
        self.brief_gap_s = 10.0  # AF on both sides of a gap or noise this short is one episode

    def evidence(self, p_af: Tensor, p_wave: Tensor) -> Tensor:
        """A few beats with clear P waves break an episode; a regular spell without does not."""
        log_odds = (p_af.logit(1e-6) - self.even).clamp(-self.surest, self.surest)
        return log_odds - self.sinus_beat * p_wave * (-log_odds / self.surest).clamp_min(0.0)

    def runs(self, evidence: Tensor, stretch: Tensor) -> Tensor:
        """The ``[first, last)`` beats of each run. None reaches from one stretch into the next."""
        goes_on = pad(stretch[1:] == stretch[:-1], [1, 0])[: stretch.shape[0]]
        # A run needs less evidence than a break in one, so a beat is AF if it is at either cost.
        af = viterbi(evidence, self.start_cost * goes_on)
        af = af | viterbi(evidence, self.break_cost * goes_on)
        joined = af & goes_on & pad(af, [1, -1])
        firsts, lasts = af & ~joined, af & ~pad(joined, [-1, 1])
        return torch.cat([firsts.nonzero(), lasts.nonzero() + 1], 1)

    def stretches(self, unreadable: Tensor, duration_s: float) -> Tensor:
        """``(n, 2)``: the time between long breaks, and those at either end."""
        starts, ends = unreadable[:, 0], unreadable[:, 1]
        breaks = (ends - starts > self.brief_gap_s) | (starts <= 0) | (ends >= duration_s)
        return pad(pad(unreadable[breaks].flatten(), [1, 0]), [0, 1], value=duration_s).view(-1, 2)

    def forward(
        self, times: Tensor, p_af: Tensor, p_wave: Tensor, unreadable: Tensor, duration_s: float
    ) -> Tensor:
        """Beats ``(beats,)`` to the start, end and mean probability of each run, ``(runs, 3)``.

        A run lasts from its first beat to the first beat after it. If it reaches the end of what
        can be read, it lasts up to that end. ``unreadable`` is ``(n, 2)``, in seconds.
        """
        if times.shape[0] < self.shortest_run:
            return times.new_zeros([0, 3])
        stretches = self.stretches(unreadable, duration_s)
        stretch = torch.searchsorted(stretches[:-1, 1].contiguous(), times, right=True)
        runs = self.runs(self.evidence(p_af, p_wave), stretch)
        first, last = runs[runs[:, 1] - runs[:, 0] >= self.shortest_run].unbind(1)
        beside, own = pad(stretch, [1, 1], value=-1.0), stretch[first]
        starts = torch.where(beside[first] == own, times[first], stretches[own, 0])
        ends = torch.where(beside[last + 1] == own, pad(times, [0, 1])[last], stretches[own, 1])
        totals = pad(p_af.double().cumsum(0), [1, 0])
        return torch.stack([starts, ends, (totals[last] - totals[first]) / (last - first)], 1)
