"""What a model says of one segment, once it is back on the host."""

from dataclasses import dataclass

import numpy as np

from afgpu.analysis.scheduling import Analysis
from afgpu.analysis.segments import NO_BEATS_S, STEP_S, Segment
from afgpu.io.spans import nearest
from afgpu.models.model import Model

# Of each beat: its time in seconds, its type, and its probability of AF if it can be read.
BEAT = np.dtype([("time_s", "<f8"), ("type", "S1"), ("p_af", "<f4")])
_TYPES = np.array([b"N", b"S", b"V"])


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
        noisy = _is_noisy(self.probabilities, classes)
        return self.has_beats & ~noisy & np.isfinite(self.probabilities).all(-1)


def _is_noisy(probabilities: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    return probabilities.argmax(-1) == (classes.index("noisy") if "noisy" in classes else -1)


def af_if_readable(probabilities: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    """The probability of AF among the classes other than noisy; zero where all are zero."""
    readable = sum(probabilities[:, at] for at, name in enumerate(classes) if name != "noisy")
    return probabilities[:, classes.index("af")] / np.maximum(readable, 1e-9)


def verdicts_on(segments: list[Segment], model: Model) -> Analysis[list[Verdicts]]:
    """Wait for the model's outputs on some segments."""
    collect = _of_beats if model.design.by_beat else _of_windows
    outputs = yield segments
    return [collect(one, model.classes, *own) for one, own in zip(segments, outputs, strict=True)]


def _step_middles(segment: Segment) -> np.ndarray:
    return (segment.steps + 0.5) * STEP_S - segment.start_s / segment.clock


def _of_windows(
    segment: Segment,
    classes: tuple[str, ...],
    probabilities: np.ndarray,
    has_beats: np.ndarray,
    times: np.ndarray,
) -> Verdicts:
    """A model of windows does not type beats. Each takes the probability of its step."""
    beats = np.empty(np.isfinite(times).sum(), BEAT)
    beats["time_s"], beats["type"] = times[: len(beats)], b"Q"
    count = len(segment.windows)
    step = nearest(beats["time_s"], _step_middles(segment))
    beats["p_af"] = af_if_readable(probabilities, classes)[step]
    return Verdicts(probabilities[:count], has_beats[:count], beats, segment.gaps)


def _of_beats(
    segment: Segment,
    classes: tuple[str, ...],
    whole: np.ndarray,
    times: np.ndarray,
    probabilities: np.ndarray,
    types: np.ndarray,
    gaps: np.ndarray,
) -> Verdicts:
    """``types`` is 0 to 2 for N, S and V, 3 for no beat, and -1 if the model types none.

    A whole segment has the probabilities ``whole``. A step has those of the beat nearest to it.
    """
    found = int(np.isfinite(times).sum())
    times, probabilities, types = times[:found], probabilities[:found], types[:found]
    gaps = gaps[np.isfinite(gaps[:, 0])]
    real = types < len(_TYPES)
    beats = np.empty(real.sum(), BEAT)
    beats["time_s"], beats["p_af"] = times[real], af_if_readable(probabilities[real], classes)
    noisy = _is_noisy(probabilities[real], classes)
    beats["type"] = np.where(noisy | (types[real] < 0), b"Q", _TYPES[types[real]])
    if segment.whole:
        enough = len(beats) > max(segment.recorded_s / NO_BEATS_S, 2)
        return Verdicts(whole, np.array([enough]), beats, gaps)
    middles = _step_middles(segment)
    if len(beats) < 3:
        return Verdicts(
            np.zeros((len(middles), len(classes))), np.zeros(len(middles), bool), beats, gaps
        )
    silences = np.diff(beats["time_s"], prepend=0, append=segment.end_s - segment.start_s)
    beating = silences[np.searchsorted(beats["time_s"], middles)] <= NO_BEATS_S
    return Verdicts(probabilities[nearest(middles, times)], beating, beats, gaps)
