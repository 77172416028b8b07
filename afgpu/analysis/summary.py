"""A recording's result: its label, and what must be said beside it."""

from dataclasses import replace

import numpy as np

from afgpu.analysis.doubts import clockwork_rate
from afgpu.analysis.happenings import happenings
from afgpu.analysis.holter import LEAST_ANALYSED, is_analysable
from afgpu.analysis.judge import Decoded, Judge
from afgpu.analysis.pauses import false_pauses
from afgpu.analysis.result import Result
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import Overall
from afgpu.io.leads import told_apart
from afgpu.io.recording import AnyRecording, Beats, Recording, leads_of
from afgpu.io.spans import inside, lengths
from afgpu.models.decoding import LONGEST_WHOLE_S

_PLAUSIBLE_BPM = 35, 190
_MOSTLY = 0.5  # with less of it analysed, a recording is not called normal
_LEAST_WHOLE = 0.3  # of the intervals
_NO_HEARTBEAT = "no heartbeat was found: it is noise, a lost contact or an arrest"
_AF_OR_FLUTTER = "it is probably AF or atrial flutter, but it is unclear which"
_MUCH_BROKEN_AF = 0.1  # of the analysed time


def whole_result(
    judge: Judge, recording: AnyRecording, overall: Overall, decoded: Decoded
) -> Result:
    result = _result(judge, recording, overall.lead, *overall[:3], overall.p_waves, decoded)
    result = replace(result, p_flutter=overall.p_flutter) if judge.knows_flutter else result
    either = overall.af_or_flutter(judge.flutter_as_af)
    if overall.p_flutter and either > 0.5 and not (decoded.episodes or len(decoded.flutter)):
        result = replace(result, notes=(*result.notes, _AF_OR_FLUTTER))
    if len(overall.calls) < 2 and result.lead and not result.events:
        result = replace(result, notes=(*result.notes, _NO_HEARTBEAT))
    if overall.lead and isinstance(recording, Recording):
        return replace(result, notes=(*result.notes, f"{told_apart(recording, 0)} is unusable"))
    return result


def long_result(
    judge: Judge, recording: AnyRecording, timeline: Timeline, decoded: Decoded
) -> Result:
    """``p_af`` is that of the surest episode, or the mean over the analysable time if none."""
    classes, readable = judge.model.classes, timeline.lead >= 0
    mean = timeline.probabilities.sum(0, dtype=float) / max(readable.sum(), 1)
    probabilities = dict(zip(classes, mean.tolist(), strict=True))
    if decoded.episodes:
        label = "af"
    elif lengths(decoded.unanalysable).sum() > (1 - LEAST_ANALYSED) * recording.duration_s:
        label = "noisy"
    else:
        rest = (name for name in classes if name not in ("af", "noisy"))
        label = max(rest, key=probabilities.__getitem__)
    seconds = np.bincount(timeline.lead[readable], minlength=1) * timeline.step_s
    lead = int(seconds.argmax())
    notes = [
        f"{told_apart(recording, other)} was used for {used:.0f} s"
        for other, used in enumerate(seconds)
        if used and other != lead and isinstance(recording, Recording)
    ]
    result = _result(
        judge, recording, lead, label, probabilities, timeline.calls, timeline.p_waves, decoded
    )
    if judge.knows_flutter:
        result = replace(
            result,
            p_flutter=float(timeline.calls["p_flutter"].sum(dtype=float))
            / max(len(timeline.calls), 1),
        )
    return replace(result, timeline=timeline, notes=(*result.notes, *notes))


def _result(
    judge: Judge,
    recording: AnyRecording,
    lead: int,
    label: str,
    probabilities: dict[str, float],
    calls: np.ndarray,
    p_waves: np.ndarray,
    decoded: Decoded,
) -> Result:
    calls, events, unanalysable, uncounted, notes, abnormal = happenings(
        recording, calls, p_waves, decoded
    )
    beats, episodes, brief = calls["time_s"].copy(), decoded.episodes, decoded.brief_runs
    missed = false_pauses(leads_of(recording)[lead:], beats, is_analysable(beats, uncounted))
    design = judge.model.design
    if abnormal and label in (design.name_of("normal"), "noisy") and "other" in design.classes:
        label = design.name_of("other")
    result = Result(
        judge.model.name,
        label,
        max((episode.p_af for episode in episodes), default=probabilities["af"]),
        probabilities,
        tuple(episodes),
        recording.duration_s,
        "" if isinstance(recording, Beats) else recording.leads[lead].name,
        recording.fs,
        (*recording.notes, *notes),
        unanalysable,
        beats,
        marked_types=calls["type"].astype("U1"),
        beat_p_af=calls["p_af"].copy(),
        brief_runs=None if brief is None else len(brief),
        false_pauses=tuple(missed),
        events=events,
        atrial_rate_bpm=_atrial_rate(calls, decoded),
        uncounted=uncounted,
        start=recording.start,
        p_waves=p_waves[~inside(p_waves, unanalysable)],
        beat_details=dict(zip(judge.details, calls["details"].T.copy(), strict=True))
        if judge.details
        else {},
    )
    return _qualified(
        judge, result, 0.0 if brief is None else float(lengths(brief).sum()), abnormal
    )


def _atrial_rate(calls: np.ndarray, decoded: Decoded) -> int | None:
    """The median over the beats in AF or flutter, if half of them have waves that give a rate."""
    if not (decoded.episodes or len(decoded.flutter)):
        return None
    in_flutter = inside(calls["time_s"], decoded.flutter)
    in_af = inside(calls["time_s"], np.array([episode[:2] for episode in decoded.episodes]))
    rates = np.where(in_flutter, calls["flutter_bpm"], calls["af_bpm"])[in_flutter | in_af]
    known = rates[rates > 0].astype(np.float32)
    return round(float(np.median(known))) if 2 * len(known) > len(rates) else None


def _qualified(judge: Judge, result: Result, brief_s: float, abnormal: bool) -> Result:
    """Say what would make a bare label mislead, and withhold a ``normal`` that it undoes."""
    notes, label, share = [], result.label, result.analysed_s / result.duration_s
    normal, other = map(judge.model.design.name_of, ("normal", "other"))
    if len(result.beats) > 3:
        bpm = 60 / np.median(np.diff(result.beats))
        if not _PLAUSIBLE_BPM[0] <= bpm <= _PLAUSIBLE_BPM[1]:
            notes.append(f"a heart rate of {bpm:.0f} bpm is implausible; check the sampling rate")
    if result.lead and (rate := clockwork_rate(result.beats)):
        notes.append(f"spikes at a fixed {rate:.0f} a minute may have been counted as beats")
    if 0 < share < _MOSTLY:
        notes.append(f"only {share:.0%} could be analysed; the rest is noise, gaps or a flat line")
        label = judge.label_of_unreadable(label) if label == normal else label
    elif 0 < share < 1 and len(result.intervals[1]) < _LEAST_WHOLE * len(result.beats):
        notes.append("gaps break most of its intervals, so little of its rhythm could be analysed")
        label = label if result.episodes or abnormal else judge.label_of_unreadable(label)
    if brief_s and not result.episodes:
        notes.append(
            f"AF was seen for {brief_s:.0f} s in all, too brief or broken up for an episode"
        )
        much = brief_s > _MUCH_BROKEN_AF * result.analysed_s and result.duration_s > LONGEST_WHOLE_S
        label = other if label == normal and much and other in judge.model.classes else label
    return replace(result, label=label, notes=(*result.notes, *notes)) if notes else result
