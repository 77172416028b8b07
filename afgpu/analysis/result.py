"""What is said about one recording, and how windows add up to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from afgpu.analysis.engine import Verdicts
from afgpu.analysis.episodes import Episode, find_episodes
from afgpu.analysis.pieces import Piece, clock
from afgpu.analysis.timeline import Timeline, usable
from afgpu.io.recording import Beats, Recording
from afgpu.models.model import Model

_PLAUSIBLE_BPM = 35, 190
_LEAST_ANALYSED = 0.1  # of a long recording, for it to be called free of AF


@dataclass(frozen=True)
class Result:
    """Times are in seconds. What could not be measured is None.

    ``unanalysable`` holds ``(start, end)`` rows. ``timeline`` is None for a recording that was
    classified whole.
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

    @property
    def beat_types(self) -> np.ndarray:
        return np.full(len(self.beats), "Q")

    @property
    def analysed_s(self) -> float:
        return max(self.duration_s - float(np.diff(self.unanalysable).sum()), 0.0)

    @property
    def af_burden(self) -> float | None:
        """The share of the analysable time that is AF."""
        if self.label == "noisy":
            return None
        af_s = sum(episode.end_s - episode.start_s for episode in self.episodes)
        return min(af_s / self.analysed_s, 1.0)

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


def _about(
    found: Recording | Beats, lead: int, beats: np.ndarray, *more: str
) -> tuple[float, str, float | None, tuple[str, ...]]:
    """Duration, lead, rate and notes."""
    if len(beats) > 3:
        bpm = 60 / np.median(np.diff(beats))
        if not _PLAUSIBLE_BPM[0] <= bpm <= _PLAUSIBLE_BPM[1]:
            more += (f"a heart rate of {bpm:.0f} bpm is implausible; check the sampling rate",)
    if isinstance(found, Beats):
        return found.duration_s, "", found.fs, more
    return found.duration_s, found.leads[lead].name, found.fs, (*found.notes, *more)


def whole_result(
    model: Model, found: Recording | Beats, lead: int, judged: Sequence[tuple[Piece, Verdicts]]
) -> Result:
    """A short recording: the mean over its readable stretches, weighted by their lengths."""
    readable = [pair for pair in judged if usable(pair[1], model.classes)[0]]
    counted = readable or [pair for pair in judged if pair[1].has_beats[0]]
    probabilities = dict.fromkeys(model.classes, 0.0) | {"noisy": 1.0}
    if counted:
        weights = [piece.end_s - piece.start_s for piece, _ in counted]
        mean = np.average([verdicts.probabilities[0] for _, verdicts in counted], 0, weights)
        probabilities = dict(zip(model.classes, np.nan_to_num(mean).tolist(), strict=True))
    label = max(probabilities, key=probabilities.__getitem__) if readable else "noisy"
    spans = [(piece.start_s, piece.end_s) for piece, _ in readable]
    between = np.array([0, *np.ravel(spans), found.duration_s]).reshape(-1, 2)
    scale = clock(found if isinstance(found, Beats) else found.leads[0], model.fs)
    beats = np.concatenate([[], *(piece.start_s + v.beats * scale for piece, v in judged)])
    note = [f"lead {found.lead} is unusable"] if lead and isinstance(found, Recording) else []
    return Result(
        model.name,
        label,
        probabilities["af"],
        probabilities,
        tuple(Episode(*span, probabilities["af"]) for span in spans if label == "af"),
        *_about(found, lead, beats, *note),
        between[between[:, 1] > between[:, 0]],
        beats,
    )


def long_result(
    model: Model, found: Recording | Beats, timeline: Timeline, min_episode_s: float
) -> Result:
    """``p_af`` is that of the surest episode, or the mean over the analysable time if none."""
    episodes, unanalysable = find_episodes(model, timeline, found.duration_s, min_episode_s)
    readable = timeline.lead >= 0
    mean = timeline.probabilities.sum(0, dtype=float) / max(readable.sum(), 1)
    probabilities = dict(zip(model.classes, mean.tolist(), strict=True))
    if episodes:
        label = "af"
    elif np.diff(unanalysable).sum() > (1 - _LEAST_ANALYSED) * found.duration_s:
        label = "noisy"
    else:
        label = max(
            (c for c in model.classes if c not in ("af", "noisy")), key=probabilities.__getitem__
        )
    seconds = np.bincount(timeline.lead[readable], minlength=1) * timeline.step_s
    lead = int(seconds.argmax())
    notes = [
        f"lead {found.leads[other].name} was used for {used:.0f} s"
        for other, used in enumerate(seconds)
        if used and other != lead and isinstance(found, Recording)
    ]
    return Result(
        model.name,
        label,
        max((episode.p_af for episode in episodes), default=probabilities["af"]),
        probabilities,
        tuple(episodes),
        *_about(found, lead, timeline.beats, *notes),
        unanalysable,
        timeline.beats,
        timeline,
    )
