"""The way of one recording to its result.

An analysis is a generator. It yields the segments that it needs decided, is sent the model's
outputs for each, and in the end returns its result. It knows nothing of batches or of other
recordings.
"""

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import numpy as np

from afgpu.analysis.beat_judge import BeatJudge
from afgpu.analysis.judge import Judge
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.analysis.segments import TILE, Segment, block_segments, clock, step_count, whole_segments
from afgpu.analysis.summary import long_result, whole_result
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import BEAT, Verdicts, overall_verdict
from afgpu.analysis.windowed.judge import WindowJudge
from afgpu.errors import ReadError
from afgpu.io.recording import AnyRecording, Beats, LeadOrBeats, leads_of
from afgpu.io.spans import between, inside, runs, union
from afgpu.models.beatwise import BeatModel
from afgpu.models.decoding import LONGEST_WHOLE_S, SHORTEST_S, STEP_S
from afgpu.models.model import Model
from afgpu.models.windowed.model import WindowModel

Outcome = TypeVar("Outcome")
Analysis = Generator[list[Segment], list[Sequence[np.ndarray]], Outcome]
_JUDGES: dict[type[Model], Callable[[Model], Judge]] = {
    BeatModel: BeatJudge,
    WindowModel: WindowJudge,
}
_LEADS_OF_SHORT, _LEADS_OF_LONG = 3, 2  # the most that are tried
_MOST_IN_A_BLOCK = 6_000_000  # samples, which shortens a block at rates over 1.6 kHz


def judge_of(model: Model) -> Judge:
    """The one place where the kind of a model is asked."""
    return _JUDGES[model.design.model](model)


def check_duration(recording: AnyRecording) -> None:
    if recording.duration_s < SHORTEST_S:
        cause = "".join(f"; {note}" for note in recording.notes if "cut short" in note)
        raise ReadError(
            f"it lasts {recording.duration_s:.3g} s, and 5 s is the least that is scored" + cause
        )


def analyse(
    judge: Judge, recording: AnyRecording, options: ScoreOptions, span: int
) -> Analysis[Result]:
    """A long recording is read about ``span`` samples at a time."""
    check_duration(recording)
    if recording.duration_s <= LONGEST_WHOLE_S:
        return (yield from _analyse_whole(judge, recording))
    leads, fs = leads_of(recording)[:_LEADS_OF_LONG], judge.model.fs
    steps, block = range(step_count(leads[0], fs)), block_steps(leads[0], fs, options.block_s)
    at_once = block * max(1, round(span / (block * _step_samples(leads[0], fs))))
    parts = []
    for start in steps[::at_once]:
        parts.append((yield from judge_steps(judge, leads, steps[start : start + at_once], block)))
    timeline = Timeline.join(parts)
    decoded = judge.decode(timeline, recording.duration_s, options.min_episode_s)
    return long_result(judge, recording, timeline, decoded)


def _analyse_whole(judge: Judge, recording: AnyRecording) -> Analysis[Result]:
    """A short recording is judged whole, on the first lead of which half can be analysed."""
    results, duration_s = [], recording.duration_s
    for number, lead in enumerate(leads_of(recording)[:_LEADS_OF_SHORT]):
        judged = yield from _judged(judge, whole_segments(lead, judge.cutting))
        overall = overall_verdict(judged, judge.model.classes, duration_s)
        decoded = judge.decode_whole(overall, duration_s)
        results.append(whole_result(judge, recording, number, overall, decoded))
        if results[-1].analysed_s >= duration_s / 2:
            break
    return max(results, key=lambda result: result.analysed_s)


def _judged(judge: Judge, segments: list[Segment]) -> Analysis[list[tuple[Segment, Verdicts]]]:
    """Wait for the model's outputs on some segments."""
    outputs = yield segments
    return [(one, judge.verdicts(one, own)) for one, own in zip(segments, outputs, strict=True)]


def block_steps(lead: LeadOrBeats, model_fs: float, block_s: float) -> int:
    """The steps in one segment of a long recording, which are whole tiles."""
    steps = min(block_s / STEP_S, _MOST_IN_A_BLOCK / _step_samples(lead, model_fs))
    return TILE * max(1, round(steps / TILE))


def _step_samples(lead: LeadOrBeats, model_fs: float) -> float:
    return STEP_S * max(model_fs, 0 if isinstance(lead, Beats) else lead.fs)


def judge_steps(
    judge: Judge, leads: Sequence[LeadOrBeats], steps: range, block: int
) -> Analysis[Timeline]:
    """Judge steps, ``block`` to a segment, on the first lead; the next stands in where it fails."""
    classes, step_s = judge.model.classes, STEP_S * clock(leads[0], judge.model.fs)
    probabilities = np.zeros((len(steps), len(classes)), np.float32)
    used, calls, gaps = np.full(len(steps), -1, np.int8), [np.empty(0, BEAT)], [np.empty((0, 2))]
    for number, lead in enumerate(leads):
        wanted = np.logical_or.reduceat(used < 0, range(0, len(steps), TILE))
        wanted[1:-1] |= wanted[:-2] & wanted[2:]  # cheaper than two margins
        blocks = (
            steps[start : min(start + block, last)]
            for first, last in runs(wanted) * TILE
            for start in range(first, last, block)
        )
        segments = [one for own in blocks for one in block_segments(lead, judge.cutting, own)]
        for segment, verdicts in (yield from _judged(judge, segments)):
            at = segment.steps - steps.start
            taken = verdicts.usable(classes) & (used[at] < 0)
            probabilities[at[taken]], used[at[taken]] = verdicts.probabilities[taken], number
            spans = (segment.steps[0] + runs(taken)) * step_s
            if taken[-1] and segment.end_s - spans[-1, 1] < judge.overhang * step_s + 1e-6:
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
