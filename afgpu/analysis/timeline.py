"""What was found at each step of a long recording."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from afgpu.analysis.engine import Engine, Verdicts
from afgpu.analysis.pieces import STEP_S, TILE, Track, block_pieces, clock
from afgpu.io.spans import runs


@dataclass(frozen=True)
class Timeline:
    """``probabilities`` is ``(steps, classes)``; ``lead`` is the lead used, or -1 for none."""

    step_s: float
    probabilities: np.ndarray
    lead: np.ndarray
    beats: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Timeline"]) -> "Timeline":
        columns = zip(*((part.probabilities, part.lead, part.beats) for part in parts), strict=True)
        probabilities, lead, beats = map(np.concatenate, columns)
        # Two leads may put one beat on either side of the step where they take turns.
        beats = beats[np.diff(beats, prepend=-1) > 0.1]
        return cls(parts[0].step_s, probabilities, lead, beats)


def usable(verdicts: Verdicts, classes: tuple[str, ...]) -> np.ndarray:
    noisy = np.array(classes)[verdicts.probabilities.argmax(-1)] == "noisy"
    return verdicts.has_beats & ~noisy & np.isfinite(verdicts.probabilities).all(-1)


def judge_steps(engine: Engine, tracks: Sequence[Track], steps: range, block: int) -> Timeline:
    """Judge steps, ``block`` at a time, on the first track; the next stands in where it fails."""
    model = engine.model
    scale = clock(tracks[0], model.fs)
    probabilities = np.zeros((len(steps), len(model.classes)), np.float32)
    lead, beats = np.full(len(steps), -1, np.int8), [np.empty(0)]
    for number, track in enumerate(tracks):
        wanted = np.logical_or.reduceat(lead < 0, range(0, len(steps), TILE))
        wanted[1:-1] |= wanted[:-2] & wanted[2:]  # cheaper than two margins
        pieces = [
            piece
            for first, last in runs(wanted) * TILE
            for start in range(first, last, block)
            for piece in block_pieces(track, model.fs, steps[start : min(start + block, last)])
        ]
        for piece, verdicts in zip(pieces, engine.judge(pieces), strict=True):
            at = piece.steps - steps.start
            taken = usable(verdicts, model.classes) & (lead[at] < 0)
            probabilities[at[taken]], lead[at[taken]] = verdicts.probabilities[taken], number
            times = piece.start_s + verdicts.beats * scale
            beats.append(times[np.isin(times // (STEP_S * scale), piece.steps[taken])])
    return Timeline(STEP_S * scale, probabilities, lead, np.sort(np.concatenate(beats)))
