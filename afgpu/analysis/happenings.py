"""A recording's events, and what they change: the time that was analysed, its label, its notes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from afgpu.analysis.events import PAUSE_S, Event, ectopic_runs, spans_of, with_rates
from afgpu.analysis.holter import is_analysable
from afgpu.analysis.judge import Decoded
from afgpu.analysis.marked_events import blocked_p_waves, without_calm_ends
from afgpu.analysis.silences import Pause, pauses_in, silences
from afgpu.io.recording import AnyRecording, Beats
from afgpu.io.spans import inside, lengths, overlaps, union, without
from afgpu.models.decoding import NO_BEATS_S, STEP_S

_LONGEST_BLANK_S = 60.0  # a longer pause without any wave is more likely a lead that came off
_BESIDE_S = 0.2  # of a beat, which stays analysed when the silence after or before it is not
_SLOWEST_VENTRICULAR_S = 0.6
_VENTRICULAR = "ventricular tachycardia, flutter or fibrillation"


class Happenings(NamedTuple):
    """``uncounted`` is ``unanalysable``, and the ventricular rhythms in which no beats are known.

    ``calls`` are the beats, less the waves within pauses. The events are ``abnormal`` if they
    rule out a label of normal or noisy.
    """

    calls: np.ndarray
    events: tuple[Event, ...]
    unanalysable: np.ndarray
    uncounted: np.ndarray
    notes: tuple[str, ...]
    abnormal: bool


def happenings(
    recording: AnyRecording, calls: np.ndarray, p_waves: np.ndarray, decoded: Decoded
) -> Happenings:
    unread = decoded.unanalysable
    if decoded.heard is None:
        return Happenings(calls, (), unread, unread, (), False)
    ventricular = without_calm_ends(decoded.ventricular, calls, _SLOWEST_VENTRICULAR_S)
    silent, pauses, sure = silences(calls["time_s"], recording.duration_s), list[Pause](), False
    if isinstance(recording, Beats):
        between_beats = silent[(silent[:, 0] > 0) & (silent[:, 1] < recording.duration_s)]
        between_beats = between_beats[~inside(between_beats.mean(1), recording.gaps)]
        pauses = [Pause(a, b, False) for a, b in between_beats.tolist() if b - a <= NO_BEATS_S]
    elif len(silent):
        # A ventricular rhythm's end is known only to a step, within which a pause may begin.
        unheard = _without_others(silent, ventricular - [0, STEP_S], decoded.heard)
        pauses = pauses_in(unheard, recording.leads, calls["time_s"][calls["type"] != b"Q"])
        calls = calls[~inside(calls["time_s"], _spans(pauses) + np.array([1e-6, -1e-6]))]
        ventricular = without(ventricular, _spans(pauses))
        unread = _unread(unread, silent, pauses, calls["time_s"])
        sure = any(map(_is_sure, pauses))
    beats = calls["time_s"].copy()
    af = np.array([episode[:2] for episode in decoded.episodes]).reshape(-1, 2)
    events = [Event("pause", *one[:2]) for one in pauses]
    events += with_rates("flutter", decoded.flutter, beats, PAUSE_S)
    events += with_rates("ventricular", ventricular, beats, _SLOWEST_VENTRICULAR_S)
    atrial = union(af, decoded.flutter) if len(decoded.flutter) else af
    types = calls["type"].astype("U1")
    events += ectopic_runs(beats, types, is_analysable(beats, unread), atrial, ventricular)
    events += blocked_p_waves(
        p_waves, calls, union(atrial, ventricular, unread), recording.duration_s
    )
    events.sort(key=lambda event: event.start_s)
    rateless = [event[1:3] for event in events if event.kind == "ventricular" and not event[3]]
    uncounted = union(unread, np.array(rateless)) if rateless else unread
    notes = tuple(_notes(events, pauses, isinstance(recording, Beats)))
    abnormal = bool(sure or len(ventricular) or len(decoded.flutter))
    return Happenings(
        calls, tuple(events), without(unread, ventricular), uncounted, notes, abnormal
    )


def _spans(pauses: Iterable[Pause]) -> np.ndarray:
    return np.array([one[:2] for one in pauses]).reshape(-1, 2)


def _is_sure(pause: Pause) -> bool:
    return pause.waves or pause.end_s - pause.start_s <= _LONGEST_BLANK_S


def _unread(
    unread: np.ndarray, silent: np.ndarray, pauses: list[Pause], beats: np.ndarray
) -> np.ndarray:
    """A silence is analysed time if it is surely a pause. If not, it may hide beats."""
    unexplained = without(silent, unread)
    hiding = union(unexplained[lengths(unexplained) >= PAUSE_S], _spans(pauses))
    hiding += np.isin(hiding, beats) * np.array([_BESIDE_S, -_BESIDE_S])
    return without(union(unread, hiding), _spans(filter(_is_sure, pauses)))


def _without_others(silent: np.ndarray, ventricular: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """Less the ventricular rhythms, and the beats that were found but were too noisy to count."""
    others = union(ventricular, heard)
    touched = overlaps(silent, others) > 0
    parts = [silent[~touched], *(without(one[None], others) for one in silent[touched])]
    spans = np.concatenate(parts)
    return spans[spans[:, 0].argsort()]


def _longest(spans: np.ndarray) -> str:
    start_s, end_s = spans[lengths(spans).argmax()]
    return f"{end_s - start_s:.1f} s from {start_s:.0f} s"


def _notes(events: Sequence[Event], pauses: Sequence[Pause], beats_alone: bool) -> Iterator[str]:
    if len(spans := spans_of(events, "ventricular")):
        more = f" {len(spans)} times, at longest" * (len(spans) > 1)
        yield f"{_VENTRICULAR} is suspected{more} for {_longest(spans)}"
    if len(spans := spans_of(events, "pause")):
        named = f"{len(spans)} pauses, the longest" if len(spans) > 1 else "a pause"
        doubt = "beats that were missed" if beats_alone else "a lost contact, as it shows no wave"
        blank = not pauses[int(lengths(spans).argmax())].waves
        yield f"{named} of {_longest(spans)}" + f", or else {doubt}" * blank
    if len(spans := spans_of(events, "flutter")):
        yield f"atrial flutter for {lengths(spans).sum():.0f} s"
