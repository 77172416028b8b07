"""What was found at each step, and at each beat, of a long recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from afgpu.analysis.scheduling import Analysis
from afgpu.analysis.segments import STEP_S, TILE, Segment, block_segments, clock
from afgpu.analysis.verdicts import BEAT, Verdicts, verdicts_on
from afgpu.io.recording import LeadOrBeats
from afgpu.io.spans import between, inside, runs, union
from afgpu.models.model import Model

_SAME_BEAT_S = 0.1


@dataclass(frozen=True)
class Timeline:
    """``probabilities`` is ``(steps, classes)``; ``lead`` is the lead used, or -1 for none.

    ``calls`` is an array of ``BEAT``. ``gaps`` are those within steps that could be read.
    """

    step_s: float
    probabilities: np.ndarray
    lead: np.ndarray
    calls: np.ndarray
    gaps: np.ndarray

    @property
    def beats(self) -> np.ndarray:
        return self.calls["time_s"]

    @classmethod
    def join(cls, parts: Sequence["Timeline"]) -> "Timeline":
        columns = zip(*((p.probabilities, p.lead, p.calls, p.gaps) for p in parts), strict=True)
        probabilities, lead, calls, gaps = map(np.concatenate, columns)
        # Two leads may put one beat on either side of the step where they take turns.
        calls = calls[np.diff(calls["time_s"], prepend=-1) > _SAME_BEAT_S]
        return cls(parts[0].step_s, probabilities, lead, calls, union(gaps))

    def since(self, step: int) -> "Timeline":
        """From a step on, with times counted from there."""
        origin = step * self.step_s
        calls = self.calls[self.beats >= origin]
        calls["time_s"] -= origin
        gaps = (self.gaps[self.gaps[:, 1] > origin] - origin).clip(0)
        return Timeline(self.step_s, self.probabilities[step:], self.lead[step:], calls, gaps)

    def delayed(self, seconds: float) -> "Timeline":
        calls = self.calls.copy()
        calls["time_s"] += seconds
        return replace(self, calls=calls, gaps=self.gaps + seconds)

    def unreadable(self, duration_s: float) -> np.ndarray:
        """The stretches, in seconds, of steps that no lead could read and of gaps."""
        grid = np.append(np.arange(len(self.lead)) * self.step_s, duration_s)
        return union(grid[runs(self.lead < 0)], self.gaps)


def judge_steps(
    model: Model, leads: Sequence[LeadOrBeats], steps: range, block: int
) -> Analysis[Timeline]:
    """Judge steps, ``block`` to a segment, on the first lead; the next stands in where it fails."""
    step_s = STEP_S * clock(leads[0], model.fs)
    probabilities = np.zeros((len(steps), len(model.classes)), np.float32)
    used, calls, gaps = np.full(len(steps), -1, np.int8), [np.empty(0, BEAT)], [np.empty((0, 2))]
    for number, lead in enumerate(leads):
        wanted = np.logical_or.reduceat(used < 0, range(0, len(steps), TILE))
        wanted[1:-1] |= wanted[:-2] & wanted[2:]  # cheaper than two margins
        segments = [
            segment
            for first, last in runs(wanted) * TILE
            for start in range(first, last, block)
            for segment in block_segments(lead, model, steps[start : min(start + block, last)])
        ]
        judged = yield from verdicts_on(segments, model)
        for segment, verdicts in zip(segments, judged, strict=True):
            at = segment.steps - steps.start
            taken = verdicts.usable(model.classes) & (used[at] < 0)
            probabilities[at[taken]], used[at[taken]] = verdicts.probabilities[taken], number
            spans = (segment.steps[0] + runs(taken)) * step_s
            left_over = taken[-1] and segment.end_s - spans[-1, 1] < step_s / 2 + 1e-6
            if left_over and model.design.by_beat:  # the last step takes it
                spans[-1, 1] = max(spans[-1, 1], segment.end_s)
            calls.append(_calls_in(spans, segment, verdicts))
            gaps += [_gaps_in(spans, segment, verdicts)] if len(verdicts.gaps) else []
    joined = np.concatenate(calls)
    in_order = joined[joined["time_s"].argsort(kind="stable")]
    return Timeline(step_s, probabilities, used, in_order, union(*gaps))


def _calls_in(spans: np.ndarray, segment: Segment, verdicts: Verdicts) -> np.ndarray:
    beats = verdicts.beats
    beats["time_s"] = segment.start_s + beats["time_s"] * segment.clock
    return beats[inside(beats["time_s"], spans)]


def _gaps_in(spans: np.ndarray, segment: Segment, verdicts: Verdicts) -> np.ndarray:
    recorded = between(segment.start_s + verdicts.gaps * segment.clock, 0, segment.end_s)
    return between(union(recorded, between(spans, 0, segment.end_s)), 0, segment.end_s)
