"""A recording's result with a reviewer's corrections. Every page and table gets it from here."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from afgpu.analysis.events import Event, ectopic_runs, spans_of, with_rates
from afgpu.analysis.holter import is_analysable
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Episode, Result
from afgpu.datasets.corrections import BEAT_S, SLIVER_S, Corrections, labelled
from afgpu.io.spans import between, lengths, nearest, overlaps, union, within, without
from afgpu.models.durations import BRIEF_GAP_S, LEAST_ANALYSED, PAUSE_S

_SAME_EDGE_S = 0.25
_NEARLY_ALL = 0.9
_RUNS = "s_run", "v_run"
_ABNORMAL = {"flutter", "pause", "ventricular"}  # the events that make a recording "other"


def corrected_result(called: Result, corrections: Corrections, options: ScoreOptions) -> Result:
    """Return what the model ``called`` under ``options``, with the corrections in its place."""
    if not corrections:
        return called

    def spans(*labels: str) -> np.ndarray:
        return within(labelled(corrections, *labels), 0, called.duration_s)

    unanalysable = union(without(called.unanalysable, spans()), spans("noisy"))
    result = replace(
        _with_beats(called, corrections),
        unanalysable=unanalysable[lengths(unanalysable) >= SLIVER_S],
        uncounted=called.beatless,  # a label cannot bring back the beats that were not found
    )
    least_s = min(options.min_episode_s, result.analysed_s / 2)
    accepted = spans("af", "flutter") if options.flutter == "af" else spans("af")
    af, brief = _rhythm(called.af_spans, accepted, spans(), spans("noisy"), least_s)
    flutter, _ = _rhythm(
        spans_of(called.events, "flutter"), spans("flutter"), spans(), spans("noisy"), least_s
    )
    result = replace(result, episodes=_episodes(called, af))
    events = _events(called, result, flutter, brief, corrections)
    more_runs = len(spans_of(events, "af_run")) - len(spans_of(called.events, "af_run"))
    changed = (result.episodes, events) != (called.episodes, called.events)
    result = replace(
        result,
        events=events,
        false_pauses=_false_pauses(called, result.beats, spans_of(events, "pause")),
        brief_runs=None if called.brief_runs is None else called.brief_runs + more_runs,
        p_flutter=0.0 if called.p_flutter is None and len(flutter) else called.p_flutter,
        atrial_rate_bpm=called.atrial_rate_bpm if len(af) or len(flutter) else None,
        notes=tuple(f"before review, {note}" if changed else note for note in called.notes),
    )
    return replace(result, label=_label(called, result, spans("normal"), spans("other")))


def _with_beats(called: Result, corrections: Corrections) -> Result:
    """Retype beats, and remove those that are none."""
    own = [one for one in corrections if one.kind == "beat"]
    if not (own and len(called.beats)):
        return called
    times = np.array([one[:2] for one in own]).mean(1)
    at, types = nearest(times, called.beats), called.marked_types.copy()
    found = np.abs(called.beats[at] - times) <= BEAT_S
    types[at[found]] = np.array([one.label.replace("none", "") for one in own])[found]
    kept = types != ""
    beats, p_af = called.beats[kept], called.beat_p_af[kept]
    return replace(called, beats=beats, marked_types=types[kept], beat_p_af=p_af, beat_details={})


def _rhythm(
    called: np.ndarray,
    accepted: np.ndarray,
    reviewed: np.ndarray,
    noise: np.ndarray,
    least_s: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spans of AF or of flutter, and the remnants that were too short to keep.

    As in scoring, a span carries on across brief noise. What the reviewer accepted counts however
    short it is, but what a correction leaves of the model's span must still last ``least_s``.
    """
    spans = union(without(called, reviewed), accepted)
    spans = spans[lengths(spans) >= SLIVER_S]
    gaps = spans.ravel()[1:-1].reshape(-1, 2)
    is_noise = overlaps(gaps, noise) > lengths(gaps) - SLIVER_S
    spans = union(spans, gaps[is_noise & (lengths(gaps) <= BRIEF_GAP_S)])
    was_cut = overlaps(spans, called[overlaps(called, reviewed) >= SLIVER_S]) > 0
    remnant = was_cut & (lengths(spans) < least_s) & (overlaps(spans, accepted) < SLIVER_S)
    return spans[~remnant], spans[remnant & (lengths(spans) >= PAUSE_S)]


def _episodes(called: Result, af: np.ndarray) -> tuple[Episode, ...]:
    """``p_af`` stays the model's: that of an unchanged episode, or else the mean of its beats."""
    unchanged = {(round(a, 3), round(b, 3)): p_af for a, b, p_af in called.episodes}

    def p_af(start_s: float, end_s: float) -> float:
        if (kept := unchanged.get((round(start_s, 3), round(end_s, 3)))) is not None:
            return kept
        own = called.beat_p_af[slice(*called.beats.searchsorted([start_s, end_s]))]
        return float(np.nan_to_num(own).mean()) if len(own) else called.p_af

    return tuple(Episode(start_s, end_s, p_af(start_s, end_s)) for start_s, end_s in af.tolist())


def _spans(events: Sequence[Event]) -> np.ndarray:
    return np.array([event[1:3] for event in events]).reshape(-1, 2)


def _events(
    called: Result, result: Result, flutter: np.ndarray, brief: np.ndarray, corrections: Corrections
) -> tuple[Event, ...]:
    """The model's events, with those that follow from the new rhythms and beats."""
    atrial = union(result.af_spans, flutter)
    joined = is_analysable(result.beats, result.beatless)
    events = [event for event in called.events if event.kind != "flutter"]
    if called.brief_runs is not None:  # a stored row may be of a model that gave no events
        touched = union(labelled(corrections), labelled(corrections, kind="beat"))
        ventricular = spans_of(events, "ventricular")
        runs = ectopic_runs(result.beats, result.marked_types, joined, atrial, ventricular)
        old_runs = _spans([event for event in events if event.kind in _RUNS])
        touched = union(touched, *(s[overlaps(s, touched) > 0] for s in (old_runs, _spans(runs))))
        events = _outside(events, _RUNS, touched)
        events += [run for run in runs if run not in _outside([run], _RUNS, touched)]
        intervals = np.stack([result.beats[:-1], result.beats[1:]], -1)
        pauses = intervals[joined & (lengths(intervals) >= PAUSE_S)]
        pauses = pauses[overlaps(pauses, labelled(corrections, "none", kind="beat")) > 0]
        events = _outside(events, ("pause",), pauses)
        events += [Event("pause", start_s, end_s) for start_s, end_s in pauses.tolist()]
    events = _outside(events, ("blocked_p",), atrial)
    events = _standing(events, corrections, called.duration_s)
    events = _outside(events, ("af_run",), labelled(corrections))
    events += with_rates("af_run", brief, result.beats, PAUSE_S)
    events += with_rates("flutter", flutter, result.beats, PAUSE_S)
    return tuple(sorted(events, key=lambda event: event.start_s))


def _outside(events: list[Event], kinds: tuple[str, ...], spans: np.ndarray) -> list[Event]:
    """Leave out the events of some kinds that overlap the spans."""
    inside = overlaps(_spans(events), spans) >= SLIVER_S
    return [e for e, own in zip(events, inside, strict=True) if not (own and e.kind in kinds)]


def _standing(events: list[Event], corrections: Corrections, duration_s: float) -> list[Event]:
    """Leave out the events that were rejected, or are mostly in time labelled noise or normal.

    Rejecting AF says nothing of the events in it, so ``not_af`` rejects only an event that has
    the very same edges, and is not the whole recording.
    """
    spans, kinds = _spans(events), np.array([event.kind for event in events])

    def mostly_in(others: np.ndarray) -> np.ndarray:
        return 2 * overlaps(spans, others) > lengths(spans)

    gone = mostly_in(labelled(corrections, "noisy", "normal"))
    not_af = labelled(corrections, "not_af")
    if len(not_af := not_af[lengths(not_af) < duration_s - _SAME_EDGE_S]):
        partners = not_af[nearest(spans[:, 0], not_af[:, 0])]
        gone |= np.abs(partners - spans).max(1) <= _SAME_EDGE_S
    for kind in set(kinds.tolist()):
        gone |= (kinds == kind) & mostly_in(labelled(corrections, "rejected", kind=kind))
        gone &= ~((kinds == kind) & mostly_in(labelled(corrections, "confirmed", kind=kind)))
    return [event for event, own in zip(events, gone, strict=True) if not own]


def _false_pauses(called: Result, beats: np.ndarray, pauses: np.ndarray) -> tuple[int, ...]:
    """Number the intervals that the model did not believe, and those of pauses that are gone."""
    middles = called.beats[np.array(called.false_pauses, int)[:, None] + [0, 1]].mean(1)
    gone = spans_of(called.events, "pause")
    at = beats.searchsorted(np.append(middles, gone[overlaps(gone, pauses) == 0].mean(1))) - 1
    return tuple(np.unique(at[(at >= 0) & (at < len(beats) - 1)]).tolist())


def _label(called: Result, result: Result, normal: np.ndarray, other: np.ndarray) -> str:
    """``not_af`` stands where the model's reason for its label is gone, and none was given."""
    was, now = ({event.kind for event in one.events} & _ABNORMAL for one in (called, result))
    if result.episodes:
        return "af"
    if result.analysed_s < LEAST_ANALYSED * result.duration_s:
        return "noisy"
    if len(other) or now - was or (now and called.label == "af"):
        return "other"
    readable = between(result.unanalysable, 0, result.duration_s)
    if not now and overlaps(readable, normal).sum() >= _NEARLY_ALL * result.analysed_s:
        return "normal"
    is_read = called.label == "noisy" and result.analysed_s > called.analysed_s + SLIVER_S
    lost_its_reason = called.label == "other" and was and not now
    return "not_af" if called.label == "af" or is_read or lost_its_reason else called.label
