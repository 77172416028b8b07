"""What was found at each step, and at each beat, of a long recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from afgpu.analysis.engine import Engine
from afgpu.analysis.pieces import STEP_S, TILE, Track, block_pieces, clock
from afgpu.analysis.verdicts import BEAT
from afgpu.io.spans import between, inside, runs, union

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


def judge_steps(engine: Engine, tracks: Sequence[Track], steps: range, block: int) -> Timeline:
    """Judge steps, ``block`` at a time, on the first track; the next stands in where it fails."""
    model = engine.model
    step_s = STEP_S * clock(tracks[0], model.fs)
    probabilities = np.zeros((len(steps), len(model.classes)), np.float32)
    lead, calls, gaps = np.full(len(steps), -1, np.int8), [np.empty(0, BEAT)], [np.empty((0, 2))]
    for number, track in enumerate(tracks):
        wanted = np.logical_or.reduceat(lead < 0, range(0, len(steps), TILE))
        wanted[1:-1] |= wanted[:-2] & wanted[2:]  # cheaper than two margins
        pieces = [
            piece
            for first, last in runs(wanted) * TILE
            for start in range(first, last, block)
            for piece in block_pieces(track, model, steps[start : min(start + block, last)])
        ]
        for piece, verdicts in zip(pieces, engine.judge(pieces), strict=True):
            at = piece.steps - steps.start
            taken = verdicts.usable(model.classes) & (lead[at] < 0)
            probabilities[at[taken]], lead[at[taken]] = verdicts.probabilities[taken], number
            own = (piece.steps[0] + runs(taken)) * step_s
            if taken[-1] and piece.end_s - own[-1, 1] < step_s / 2 + 1e-6 and model.design.by_beat:
                own[-1, 1] = max(own[-1, 1], piece.end_s)  # the last step takes what is left over
            beats = verdicts.beats
            beats["time_s"] = piece.start_s + beats["time_s"] * piece.clock
            calls.append(beats[inside(beats["time_s"], own)])
            if len(verdicts.gaps):
                recorded = between(piece.start_s + verdicts.gaps * piece.clock, 0, piece.end_s)
                gaps.append(between(union(recorded, between(own, 0, piece.end_s)), 0, piece.end_s))
    joined = np.concatenate(calls)
    return Timeline(step_s, probabilities, lead, joined[joined["time_s"].argsort()], union(*gaps))
