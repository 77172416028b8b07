"""What is said about one recording."""

from dataclasses import dataclass, field

import numpy as np

from afgpu.analysis.episodes import Episode
from afgpu.analysis.timeline import Timeline
from afgpu.io.spans import overlaps


@dataclass(frozen=True)
class Result:
    """Times are in seconds. What could not be measured is None.

    ``unanalysable`` holds ``(start, end)`` rows. ``timeline`` is None for a recording that was
    classified whole. For each of ``beats``, ``beat_types`` has N, S, V, or Q if it is in noise or
    the model types none, and ``beat_p_af`` has its probability of AF. ``brief_runs`` counts the
    runs of AF that are too short for an episode.
    """

    model: str
    label: str
    p_af: float
    probabilities: dict[str, float]
    episodes: tuple[Episode, ...]
    duration_s: float
    lead: str
    fs_hz: float | None
    notes: tuple[str, ...]
    unanalysable: np.ndarray = field(repr=False)
    beats: np.ndarray = field(repr=False)
    timeline: Timeline | None = field(default=None, repr=False)
    beat_types: np.ndarray = field(default_factory=lambda: np.empty(0, "U1"), repr=False)
    beat_p_af: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    brief_runs: int | None = None

    @property
    def analysed_s(self) -> float:
        return max(self.duration_s - float(np.diff(self.unanalysable).sum()), 0.0)

    @property
    def af_burden(self) -> float | None:
        """The share of the analysable time that is AF."""
        if self.label == "noisy":
            return None
        af_s = sum(episode.end_s - episode.start_s for episode in self.episodes)
        af_s -= overlaps(
            np.array([e[:2] for e in self.episodes]).reshape(-1, 2), self.unanalysable
        ).sum()
        return min(float(af_s) / self.analysed_s, 1.0)

    @property
    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """When each RR interval of the analysable time ends, and how long it is."""
        place = np.searchsorted(self.unanalysable.ravel(), self.beats, "right")
        inside = (place[1:] == place[:-1]) & (place[1:] % 2 == 0)
        return self.beats[1:][inside], np.diff(self.beats)[inside]

    @property
    def heart_rate_bpm(self) -> int | None:
        """The mean, in whole beats a minute as an ECG machine prints it."""
        rr = self.intervals[1]
        return round(60 / float(rr.mean())) if len(rr) and self.label != "noisy" else None

    @property
    def rate(self) -> str | None:
        if (bpm := self.heart_rate_bpm) is None:
            return None
        return "bradycardia" if bpm < 60 else "tachycardia" if bpm > 100 else "normal"
