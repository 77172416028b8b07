"""Taking each step of a long recording from the lead that shows it best."""

from dataclasses import replace

import numpy as np

from afgpu.analysis.judge import Judge
from afgpu.analysis.segments import Segment
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import Verdicts
from afgpu.io.spans import NO_SPANS, between, inside, runs, union, without
from afgpu.models.decoding import STEP_S

# A step's quality is from 0 to 1. A later lead takes a step only if it is clearly better there.
_CLEAN, _CLEARLY_BETTER = 0.75, 0.15
_OF_VENTRICULAR = 0.7  # so that a lead that shows clean, ordinary beats overrules the suspicion
_LEAD_LAG_S = 0.05  # by which one beat may come later in one lead than in another


class LeadChoice:
    """Is offered the verdicts on some ``steps``, lead by lead, and keeps the best of each."""

    def __init__(self, judge: Judge, steps: range, step_s: float) -> None:
        self.judge, self.first, self.step_s = judge, steps.start, step_s
        self.quality = np.zeros(len(steps), np.float32)
        self.lead = np.full(len(steps), -1, np.int16)
        self.probabilities = np.zeros((len(steps), len(judge.model.classes)), np.float32)
        self.ventricular = np.full(len(steps), -np.inf, np.float32)
        self.heard = np.zeros(len(steps), bool)
        self.offers: list[tuple[int, Segment, Verdicts]] = []

    def unclean(self) -> np.ndarray:
        return self.quality < _CLEAN

    def offer(self, lead: int, segment: Segment, verdicts: Verdicts) -> None:
        classes, at = self.judge.model.classes, segment.steps - self.first
        quality, ventricular = verdicts.quality(classes), np.full(len(at), -np.inf, np.float32)
        if len(verdicts.ventricular):
            own = (segment.step_middles / STEP_S).astype(int)
            ventricular = verdicts.ventricular[own.clip(max=len(verdicts.ventricular) - 1)]
            quality = np.where(ventricular > 0, _OF_VENTRICULAR, quality)
        verdicts.beats["time_s"] = segment.start_s + verdicts.beats["time_s"] * segment.clock
        so_far, untried = self.quality[at], np.isneginf(self.ventricular[at])
        better = quality > so_far + _CLEARLY_BETTER * (so_far > 0)
        taken = better | (untried & (so_far == 0))
        usable, heard = (
            verdicts.usable(classes),
            np.isin(segment.steps, verdicts.beats["time_s"] // self.step_s),
        )
        self.quality[at[taken]], self.lead[at[taken]] = (
            quality[taken],
            np.where(usable, lead, -1)[taken],
        )
        self.probabilities[at[taken]] = np.where(usable[:, None], verdicts.probabilities, 0)[taken]
        self.ventricular[at[taken]], self.heard[at[taken]] = ventricular[taken], heard[taken]
        self.offers.append((lead, replace(segment, values=NO_SPANS), verdicts))

    def timeline(self) -> Timeline:
        calls, gaps, p_waves = [np.empty(0, self.judge.beat)], [NO_SPANS], [np.empty(0)]
        for lead, segment, verdicts in self.offers:
            beats, (spans, with_lag) = verdicts.beats, self._spans(lead, segment)
            calls.append(beats[inside(beats["time_s"], with_lag)])
            marked = segment.start_s + verdicts.p_waves * segment.clock
            p_waves.append(marked[inside(marked, with_lag)])
            if len(verdicts.gaps):
                own = segment.start_s + verdicts.gaps * segment.clock
                gaps.append(without(own, between(spans, 0, segment.end_s)))
        joined = np.concatenate(calls)
        in_order = joined[joined["time_s"].argsort(kind="stable")]
        rest = self.ventricular, self.heard, np.sort(np.concatenate(p_waves))
        return Timeline(self.step_s, self.probabilities, self.lead, in_order, union(*gaps), *rest)

    def _spans(self, lead: int, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        """The seconds that a segment won; and those widened where another lead takes over."""
        won = runs(self.lead[segment.steps - self.first] == lead) + segment.steps[0]
        spans, overhang_s = won * self.step_s, self.judge.overhang * self.step_s + 1e-6
        if (
            len(won)
            and won[-1, 1] > segment.steps[-1]
            and segment.end_s - spans[-1, 1] < overhang_s
        ):
            spans[-1, 1] = max(spans[-1, 1], segment.end_s)
        beside = self.lead[(won - self.first - [1, 0]).clip(0, len(self.lead) - 1)]
        return spans, spans + [-_LEAD_LAG_S, _LEAD_LAG_S] * ((beside >= 0) & (beside != lead))
