"""How the verdicts on a recording's segments add up to its result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from afgpu.analysis.episodes import BRIEF_GAP_S, Decoded, Episode, decode_beats
from afgpu.analysis.holter import is_analysable
from afgpu.analysis.pauses import false_pauses
from afgpu.analysis.result import Result
from afgpu.analysis.segments import Segment
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import BEAT, Verdicts
from afgpu.analysis.windowed_episodes import decode_windows
from afgpu.io.leads import lead_text
from afgpu.io.recording import Beats, Recording, leads_of
from afgpu.io.spans import between, lengths, union
from afgpu.models.model import Model

_PLAUSIBLE_BPM = 35, 190
# Shares of a recording. With less analysed than the first, nothing is said of it but for its
# episodes; with less than the second, it is not called normal.
_LEAST_ANALYSED, _MOSTLY = 0.1, 0.5
_LEAST_WHOLE = 0.3  # of the intervals
_MUCH_BROKEN_AF = 0.1  # of the analysed time


def decode(model: Model, timeline: Timeline, duration_s: float, min_episode_s: float) -> Decoded:
    if not model.design.by_beat:
        return decode_windows(model, timeline, duration_s, min_episode_s)
    return decode_beats(timeline.calls, timeline.unreadable(duration_s), duration_s, min_episode_s)


def _result(
    model: Model,
    recording: Recording | Beats,
    lead: int,
    label: str,
    probabilities: dict[str, float],
    decoded: Decoded,
    calls: np.ndarray,
) -> Result:
    result = Result(
        model.name,
        label,
        max((episode.p_af for episode in decoded.episodes), default=probabilities["af"]),
        probabilities,
        tuple(decoded.episodes),
        recording.duration_s,
        "" if isinstance(recording, Beats) else recording.leads[lead].name,
        recording.fs,
        recording.notes,
        decoded.unanalysable,
        calls["time_s"].copy(),
        None,
        calls["type"].astype("U1"),
        calls["p_af"].copy(),
        len(decoded.brief_runs) if model.design.by_beat else None,
        tuple(
            false_pauses(
                leads_of(recording)[lead:],
                calls["time_s"],
                is_analysable(calls["time_s"], decoded.unanalysable),
            )
        ),
    )
    return _qualified(model, result, float(lengths(decoded.brief_runs).sum()))


def _qualified(model: Model, result: Result, brief_s: float) -> Result:
    """Say what would make a bare label mislead, and withhold a ``normal`` that it undoes."""
    notes, label, share = [], result.label, result.analysed_s / result.duration_s
    if len(result.beats) > 3:
        bpm = 60 / np.median(np.diff(result.beats))
        if not _PLAUSIBLE_BPM[0] <= bpm <= _PLAUSIBLE_BPM[1]:
            notes.append(f"a heart rate of {bpm:.0f} bpm is implausible; check the sampling rate")
    if 0 < share < _MOSTLY:
        notes.append(f"only {share:.0%} could be analysed; the rest is noise, gaps or a flat line")
        label = "noisy" if label == "normal" and model.design.by_beat else label
    elif 0 < share < 1 and len(result.intervals[1]) < _LEAST_WHOLE * len(result.beats):
        notes.append("gaps break most of its intervals, so little of its rhythm could be analysed")
        label = "noisy" if not result.episodes and model.design.by_beat else label
    if brief_s and not result.episodes:
        notes.append(
            f"AF was seen for {brief_s:.0f} s in all, too brief or broken up for an episode"
        )
        much = brief_s > _MUCH_BROKEN_AF * result.analysed_s and result.duration_s > 64
        label = "other" if label == "normal" and much and "other" in model.classes else label
    return replace(result, label=label, notes=(*result.notes, *notes)) if notes else result


def whole_result(
    model: Model,
    recording: Recording | Beats,
    lead: int,
    segments: Sequence[Segment],
    said: Sequence[Verdicts],
) -> Result:
    """A short recording: the mean over its readable stretches, weighted by their lengths."""
    judged = list(zip(segments, said, strict=True))
    readable = [pair for pair in judged if pair[1].usable(model.classes)[0]]
    counted = readable or [pair for pair in judged if pair[1].has_beats[0]]
    probabilities = dict.fromkeys(model.classes, 0.0) | {"noisy": 1.0}
    if counted:
        weights = np.array([segment.recorded_s for segment, _ in counted])
        mean = weights @ np.array([one.probabilities[0] for _, one in counted]) / weights.sum()
        probabilities = dict(zip(model.classes, np.nan_to_num(mean).tolist(), strict=True))
    label = max(probabilities, key=probabilities.__getitem__) if readable else "noisy"

    for segment, verdicts in judged:
        verdicts.beats["time_s"] = segment.start_s + verdicts.beats["time_s"] * segment.clock
    calls = np.concatenate([np.empty(0, BEAT), *(verdicts.beats for _, verdicts in judged)])
    spans = np.array([(segment.start_s, segment.end_s) for segment, _ in readable]).reshape(-1, 2)
    unanalysable = between(spans, 0, recording.duration_s)
    if gaps := [segment.start_s + own.gaps for segment, own in readable if len(own.gaps)]:
        unanalysable = union(unanalysable, *gaps)

    decoded = Decoded([], np.empty((0, 2)), unanalysable)
    if label == "af":
        joined = _bridged(spans) if model.design.by_beat else spans
        decoded.episodes.extend(Episode(a, b, probabilities["af"]) for a, b in joined.tolist())
    elif label != "noisy" and model.design.by_beat and calls["p_af"].max(initial=0) > 0.5:
        decoded = decode_beats(
            calls[calls["type"] != b"Q"] if model.design.needs_signal else calls,
            unanalysable,
            recording.duration_s,
            np.inf,
        )
    result = _result(model, recording, lead, label, probabilities, decoded, calls)
    if lead and isinstance(recording, Recording):
        return replace(result, notes=(*result.notes, f"{lead_text(recording.lead)} is unusable"))
    return result


def _bridged(spans: np.ndarray) -> np.ndarray:
    breaks = spans.ravel()[1:-1].reshape(-1, 2)
    return union(spans, breaks[lengths(breaks) <= BRIEF_GAP_S]) if len(breaks) else spans


def long_result(
    model: Model, recording: Recording | Beats, timeline: Timeline, min_episode_s: float
) -> Result:
    """``p_af`` is that of the surest episode, or the mean over the analysable time if none."""
    decoded, readable = (
        decode(model, timeline, recording.duration_s, min_episode_s),
        timeline.lead >= 0,
    )
    mean = timeline.probabilities.sum(0, dtype=float) / max(readable.sum(), 1)
    probabilities = dict(zip(model.classes, mean.tolist(), strict=True))
    if decoded.episodes:
        label = "af"
    elif lengths(decoded.unanalysable).sum() > (1 - _LEAST_ANALYSED) * recording.duration_s:
        label = "noisy"
    else:
        rest = (name for name in model.classes if name not in ("af", "noisy"))
        label = max(rest, key=probabilities.__getitem__)
    seconds = np.bincount(timeline.lead[readable], minlength=1) * timeline.step_s
    lead = int(seconds.argmax())
    notes = [
        f"{lead_text(recording.leads[other].name)} was used for {used:.0f} s"
        for other, used in enumerate(seconds)
        if used and other != lead and isinstance(recording, Recording)
    ]
    result = _result(model, recording, lead, label, probabilities, decoded, timeline.calls)
    return replace(result, timeline=timeline, notes=(*result.notes, *notes))
