"""What was found at each step, and at each beat, of a long recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from afgpu.io.spans import runs, union

_SAME_BEAT_S = 0.15


@dataclass(frozen=True)
class Timeline:
    """``probabilities`` is ``(steps, classes)``; ``lead`` is the lead used, or -1 for none.

    ``calls`` is an array of ``BEAT``. ``gaps`` are those within steps that could be read.
    ``ventricular`` is each step's log-odds of such a rhythm. A step is ``heard`` if beats were
    found in it, even if they were too noisy to be among the calls. ``p_waves`` are times.
    """

    step_s: float
    probabilities: np.ndarray
    lead: np.ndarray
    calls: np.ndarray
    gaps: np.ndarray
    ventricular: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    heard: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    p_waves: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def beats(self) -> np.ndarray:
        return self.calls["time_s"]

    @classmethod
    def join(cls, parts: Sequence["Timeline"]) -> "Timeline":
        names = [one.name for one in fields(cls)[1:]]
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        # Two leads may put one beat on either side of the step where they take turns.
        calls = joined["calls"][np.diff(joined["calls"]["time_s"], prepend=-1) > _SAME_BEAT_S]
        joined["p_waves"] = joined["p_waves"][np.diff(joined["p_waves"], prepend=-1) > _SAME_BEAT_S]
        return cls(parts[0].step_s, **joined | {"calls": calls, "gaps": union(joined["gaps"])})

    def since(self, step: int) -> "Timeline":
        """From a step on, with times counted from there."""
        origin = step * self.step_s
        calls = self.calls[self.beats >= origin]
        calls["time_s"] -= origin
        gaps = (self.gaps[self.gaps[:, 1] > origin] - origin).clip(0)
        by_step = self.ventricular[step:], self.heard[step:]
        p_waves = self.p_waves[self.p_waves >= origin] - origin
        return Timeline(
            self.step_s, self.probabilities[step:], self.lead[step:], calls, gaps, *by_step, p_waves
        )

    def delayed(self, seconds: float) -> "Timeline":
        calls = self.calls.copy()
        calls["time_s"] += seconds
        return replace(self, calls=calls, gaps=self.gaps + seconds, p_waves=self.p_waves + seconds)

    def lead_changes(self) -> list[tuple[float, int]]:
        """Return the times from which the calls were made on another lead, and that lead."""
        read = np.flatnonzero(self.lead >= 0)
        changes = read[np.diff(self.lead[read], prepend=-1) != 0]
        return [(round(at * self.step_s, 3), int(self.lead[at])) for at in changes.tolist()]

    def unreadable(self, duration_s: float) -> np.ndarray:
        """The stretches, in seconds, of steps that no lead could read and of gaps."""
        grid = np.append(np.arange(len(self.lead)) * self.step_s, duration_s)
        return union(grid[runs(self.lead < 0)], self.gaps)
