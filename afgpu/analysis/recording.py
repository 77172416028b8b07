"""The way of one recording to its result.

An analysis is a generator. It yields the segments that it needs decided, is sent the model's
outputs for each, and in the end returns its result. It knows nothing of batches or of other
recordings.
"""

from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

from afgpu.analysis.beat_judge import BeatJudge
from afgpu.analysis.judge import Judge
from afgpu.analysis.lead_choice import LeadChoice
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.analysis.segments import TILE, Segment, block_segments, clock, step_count, whole_segments
from afgpu.analysis.summary import long_result, whole_result
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import Verdicts, overall_verdict
from afgpu.analysis.windowed.judge import WindowJudge
from afgpu.errors import ReadError, UsageError
from afgpu.io.recording import AnyRecording, Beats, LeadOrBeats, leads_of
from afgpu.io.spans import runs
from afgpu.models.beatwise import BeatModel
from afgpu.models.decoding import LONGEST_WHOLE_S, SHORTEST_S, STEP_S
from afgpu.models.model import Model

Outcome = TypeVar("Outcome")
Analysis = Generator[list[Segment], list[Sequence[np.ndarray]], Outcome]
_LEADS_IN_TURN = 3  # the most of a short recording that are tried, if they are not judged together
_MOST_IN_A_BLOCK = 6_000_000  # samples, which shortens a block at rates over 1.6 kHz


def judge_of(model: Model, options: ScoreOptions) -> Judge:
    """The one place where the kind of a model is asked."""
    if options.flutter == "af" and "flutter" not in model.outcomes:
        raise UsageError(f"the {model.name} model does not know flutter; leave out --flutter af")
    return (BeatJudge if isinstance(model, BeatModel) else WindowJudge)(model, options)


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
    leads, fs = leads_of(recording), judge.model.fs
    steps, block = range(step_count(leads[0], fs)), block_steps(leads[0], fs, options.block_s)
    at_once = block * max(1, round(span / (block * _step_samples(leads[0], fs))))
    parts = []
    for start in steps[::at_once]:
        parts.append((yield from judge_steps(judge, leads, steps[start : start + at_once], block)))
    timeline = Timeline.join(parts)
    decoded = judge.decode(timeline, recording.duration_s, options.min_episode_s)
    return long_result(judge, recording, timeline, decoded)


def _analyse_whole(judge: Judge, recording: AnyRecording) -> Analysis[Result]:
    """Whole: on all its leads, or else on the first of which half can be analysed."""
    results, duration_s, leads = [], recording.duration_s, leads_of(recording)
    groups = [leads] if judge.together else [(lead,) for lead in leads[:_LEADS_IN_TURN]]
    for number, group in enumerate(groups):
        judged = yield from _judged(judge, whole_segments(group, judge.cutting, number))
        overall = overall_verdict(
            judged, judge.model.classes, duration_s, judge.threshold, judge.beat
        )
        decoded = judge.decode_whole(overall, duration_s)
        results.append(whole_result(judge, recording, overall, decoded))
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
    """Judge steps, ``block`` to a segment. Each next lead is tried only where none is yet clean."""
    choice = LeadChoice(judge, steps, STEP_S * clock(leads[0], judge.model.fs))
    for number, lead in enumerate(leads):
        wanted = np.logical_or.reduceat(choice.unclean(), range(0, len(steps), TILE))
        wanted[1:-1] |= wanted[:-2] & wanted[2:]  # cheaper than two margins
        blocks = (
            steps[start : min(start + block, last)]
            for first, last in runs(wanted) * TILE
            for start in range(first, last, block)
        )
        segments = [one for own in blocks for one in block_segments(lead, judge.cutting, own)]
        for segment, verdicts in (yield from _judged(judge, segments)):
            choice.offer(number, segment, verdicts)
    return choice.timeline()
