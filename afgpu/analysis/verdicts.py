"""What a model says of one segment, and of all those of a short recording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afgpu.analysis.segments import Segment
from afgpu.io.spans import between, union

# Of each beat: its time in seconds, its type, and its probability of AF if it can be read.
BEAT = np.dtype([("time_s", "<f8"), ("type", "S1"), ("p_af", "<f4")])


@dataclass(frozen=True)
class Verdicts:
    """For each window of a segment, the probabilities and whether a heart beats in it.

    ``beats`` is an array of ``BEAT``. ``gaps`` are those of the segment's that broke an interval.
    """

    probabilities: np.ndarray
    has_beats: np.ndarray
    beats: np.ndarray
    gaps: np.ndarray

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
    """The verdict on a short recording. ``calls`` is an array of ``BEAT``; the rest are spans."""

    label: str
    probabilities: dict[str, float]
    calls: np.ndarray
    readable: np.ndarray
    unanalysable: np.ndarray


def overall_verdict(
    judged: Sequence[tuple[Segment, Verdicts]], classes: tuple[str, ...], duration_s: float
) -> Overall:
    """The mean over the readable stretches, weighted by their lengths."""
    readable = [pair for pair in judged if pair[1].usable(classes)[0]]
    counted = readable or [pair for pair in judged if pair[1].has_beats[0]]
    probabilities = dict.fromkeys(classes, 0.0) | {"noisy": 1.0}
    if counted:
        weights = np.array([segment.recorded_s for segment, _ in counted])
        mean = weights @ np.array([one.probabilities[0] for _, one in counted]) / weights.sum()
        probabilities = dict(zip(classes, np.nan_to_num(mean).tolist(), strict=True))
    label = max(probabilities, key=probabilities.__getitem__) if readable else "noisy"

    for segment, verdicts in judged:
        verdicts.beats["time_s"] = segment.start_s + verdicts.beats["time_s"] * segment.clock
    calls = np.concatenate([np.empty(0, BEAT), *(verdicts.beats for _, verdicts in judged)])
    spans = np.array([(segment.start_s, segment.end_s) for segment, _ in readable]).reshape(-1, 2)
    unanalysable = between(spans, 0, duration_s)
    if gaps := [segment.start_s + own.gaps for segment, own in readable if len(own.gaps)]:
        unanalysable = union(unanalysable, *gaps)
    return Overall(label, probabilities, calls, spans, unanalysable)
