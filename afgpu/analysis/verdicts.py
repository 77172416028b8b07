"""What a model says of one segment, and of all those of a short recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from afgpu.analysis.marked_events import ventricular_spans
from afgpu.analysis.segments import Segment
from afgpu.io.spans import NO_SPANS, between, union
from afgpu.models.decoding import STEP_S

# Of each beat: its time in seconds; its type; its probabilities of AF and of flutter, if it can be
# read; and the three facts of ``models.outputs.atrial_facts``.
BEAT = np.dtype(
    [("time_s", "<f8"), ("type", "S1"), ("p_af", "<f4")]
    + [(name, "<f2") for name in ("p_flutter", "p_wave", "af_bpm", "flutter_bpm")]
)
_NOTHING = np.empty(0, np.float32)


@dataclass(frozen=True)
class Verdicts:
    """For each window of a segment, the probabilities and whether a heart beats in it.

    ``beats`` is an array of ``BEAT``. ``gaps`` are those of the segment's that broke an interval.
    ``doubts`` is the share of each window's quality that gaps and long intervals take away.
    ``ventricular`` has log-odds for each step from the segment's start, if the model gives any.
    ``flutter`` is the probability of that, and ``lead_quality`` is of its leads, if it is whole.
    ``p_waves`` are seconds from the segment's start, if the model marks any.
    """

    probabilities: np.ndarray
    has_beats: np.ndarray
    beats: np.ndarray
    gaps: np.ndarray
    doubts: np.ndarray | float = 0.0
    ventricular: np.ndarray = field(default_factory=_NOTHING.copy)
    flutter: float = 0.0
    lead_quality: np.ndarray = field(default_factory=_NOTHING.copy)
    p_waves: np.ndarray = field(default_factory=_NOTHING.copy)

    def quality(self, classes: tuple[str, ...]) -> np.ndarray:
        """From 0 to 1, how well each window could be read."""
        noise = self.probabilities[:, classes.index("noisy")] if "noisy" in classes else 0.0
        return np.where(self.usable(classes), (1 - noise) * (1 - self.doubts), 0.0)

    def usable(self, classes: tuple[str, ...]) -> np.ndarray:
        noisy = is_noisy(self.probabilities, classes)
        return self.has_beats & ~noisy & np.isfinite(self.probabilities).all(-1)


def is_noisy(probabilities: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    return probabilities.argmax(-1) == (classes.index("noisy") if "noisy" in classes else -1)


def af_if_readable(probabilities: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    """The probability of AF among the classes other than noisy; zero where all are zero."""
    readable = sum(probabilities[:, at] for at, name in enumerate(classes) if name != "noisy")
    return probabilities[:, classes.index("af")] / np.maximum(readable, 1e-9)


class Overall(NamedTuple):
    """The verdict on a short recording. ``calls`` is an array of ``BEAT``; then come spans.

    ``lead`` is the number of the lead that stands for the result.
    """

    label: str
    probabilities: dict[str, float]
    calls: np.ndarray
    readable: np.ndarray
    unanalysable: np.ndarray
    ventricular: np.ndarray
    p_flutter: float
    lead: int
    p_waves: np.ndarray

    def af_or_flutter(self, flutter_as_af: bool) -> float:
        """The probability of either."""
        return self.probabilities["af"] + self.p_flutter * (not flutter_as_af)


def label_of(probabilities: dict[str, float], threshold: float | None) -> str:
    if threshold is None:
        return max(probabilities, key=probabilities.__getitem__)
    rest = (name for name in probabilities if name not in ("af", "noisy"))
    return "af" if probabilities["af"] >= threshold else max(rest, key=probabilities.__getitem__)


def overall_verdict(
    judged: Sequence[tuple[Segment, Verdicts]],
    classes: tuple[str, ...],
    duration_s: float,
    threshold: float | None = None,
    beat: np.dtype = BEAT,
) -> Overall:
    """The mean over the readable stretches, weighted by their lengths."""
    readable = [pair for pair in judged if pair[1].usable(classes)[0]]
    counted = readable or [pair for pair in judged if pair[1].has_beats[0]]
    probabilities = dict.fromkeys(classes, 0.0) | {"noisy": 1.0}
    p_flutter, lead = 0.0, judged[0][0].leads[0] if judged else 0
    if counted:
        weights = np.array([segment.recorded_s for segment, _ in counted])
        mean = weights @ np.array([one.probabilities[0] for _, one in counted]) / weights.sum()
        probabilities = dict(zip(classes, np.nan_to_num(mean).tolist(), strict=True))
        p_flutter = float(weights @ [one.flutter for _, one in counted] / weights.sum())
        lead = _best_lead(*counted[int(weights.argmax())])
    label = label_of(probabilities, threshold) if readable else "noisy"

    for segment, verdicts in judged:
        verdicts.beats["time_s"] = segment.start_s + verdicts.beats["time_s"] * segment.clock
    calls = np.concatenate([np.empty(0, beat), *(verdicts.beats for _, verdicts in judged)])
    spans = np.array([(segment.start_s, segment.end_s) for segment, _ in readable]).reshape(-1, 2)
    unanalysable = between(spans, 0, duration_s)
    if gaps := [segment.start_s + own.gaps for segment, own in readable if len(own.gaps)]:
        unanalysable = union(unanalysable, *gaps)
    ventricular = [
        segment.start_s
        + ventricular_spans(own.ventricular, STEP_S, segment.end_s - segment.start_s)
        for segment, own in judged
    ]
    joined = np.concatenate([NO_SPANS, *ventricular])
    marked = (segment.start_s + own.p_waves * segment.clock for segment, own in judged)
    p_waves = np.concatenate([np.empty(0), *marked])
    return Overall(
        label, probabilities, calls, spans, unanalysable, joined, p_flutter, lead, p_waves
    )


def _best_lead(segment: Segment, verdicts: Verdicts, enough: float = 0.5) -> int:
    """The first, in order of merit, that is about as good as the best."""
    quality = verdicts.lead_quality
    return segment.leads[int((quality >= enough * quality.max()).argmax()) if len(quality) else 0]
