"""A recording's result, from what was decoded of it. The text of its notes is made here, last."""

from collections.abc import Iterator

import numpy as np

from afgpu.analysis.doubts import clockwork_rate
from afgpu.analysis.events import spans_of
from afgpu.analysis.outputs import DecodedRow
from afgpu.analysis.result import Result
from afgpu.io.leads import told_apart
from afgpu.io.recording import AnyRecording, Recording
from afgpu.io.spans import lengths
from afgpu.models.durations import LONGEST_WHOLE_S
from afgpu.models.flags import Flag
from afgpu.models.model import Model


def result_of(
    model: Model,
    details: list[str],
    recording: AnyRecording,
    row: DecodedRow,
    lead_changes: list[tuple[float, int]],
) -> Result:
    """Make a recording's result of its decoded row. ``details`` names the columns to keep."""
    probabilities = dict(zip(model.classes, row.probabilities, strict=True))
    if not any(row.probabilities):  # the model has no class for what cannot be read
        probabilities["noisy"] = 1.0
    lead, of_leads = _leads_used(recording, lead_changes)
    notes = [*recording.notes, *(_flagged(row, recording) if row.flags else ()), *of_leads]
    if isinstance(recording, Recording) and (rate := clockwork_rate(row.beats)):
        notes.append(f"spikes at a fixed {rate:.0f} a minute may have been counted as beats")
    result = Result(
        model.name,
        model.classes[row.label] if row.label < len(model.classes) else "noisy",
        row.p_af,
        probabilities,
        row.episodes,
        recording.duration_s,
        recording.leads[lead].name if isinstance(recording, Recording) else "",
        recording.fs,
        tuple(notes),
        row.unanalysable.clip(max=recording.duration_s)
        if len(row.unanalysable)
        else row.unanalysable,
        row.beats,
        marked_types=row.types,
        beat_p_af=row.beat_p_af,
        brief_runs=sum(event.kind == "af_run" for event in row.events),
        false_pauses=tuple(row.false_pauses[1:].nonzero()[0].tolist()),
        events=row.events,
        p_flutter=row.p_flutter if "flutter" in model.outcomes else None,
        atrial_rate_bpm=round(row.atrial_rate) if row.atrial_rate > 0 else None,
        uncounted=row.beatless,
        start=recording.start,
        beat_details=dict(zip(details, row.details.T, strict=True)) if details else {},
        p_waves=row.p_waves,
        flags=Flag(row.flags),
        lead_changes=tuple(lead_changes),
        highest_threshold=row.highest_threshold,
    )
    vars(result)["sums"] = row.summary  # its batch has them already
    return result


def _leads_used(recording: AnyRecording, changes: list[tuple[float, int]]) -> tuple[int, list[str]]:
    """The number of the lead that was used most, and words for the others."""
    if not isinstance(recording, Recording) or not any(lead for _, lead in changes):
        return 0, []
    if recording.duration_s <= LONGEST_WHOLE_S:
        return changes[0][1], [f"{told_apart(recording, 0)} is unusable"]
    times, leads = zip(*changes, strict=True)
    seconds = np.bincount(leads, np.diff(times, append=recording.duration_s))
    most = int(seconds.argmax())
    others = ((at, used) for at, used in enumerate(seconds) if used >= 0.5 and at != most)
    return most, [f"{told_apart(recording, at)} was used for {used:.0f} s" for at, used in others]


def _longest(spans: np.ndarray) -> str:
    start_s, end_s = spans[lengths(spans).argmax()]
    return f"{end_s - start_s:.1f} s from {start_s:.0f} s"


def _flagged(row: DecodedRow, recording: AnyRecording) -> Iterator[str]:
    flags, has_signal = Flag(row.flags), isinstance(recording, Recording)
    if Flag.VENTRICULAR in flags:
        spans = spans_of(row.events, "ventricular")
        more = f" {len(spans)} times, at longest" if len(spans) > 1 else ""
        named = "ventricular tachycardia, flutter or fibrillation"
        yield f"{named} is suspected{more} for {_longest(spans)}"
    if Flag.PAUSE in flags:
        spans = spans_of(row.events, "pause")
        named = f"{len(spans)} pauses, the longest" if len(spans) > 1 else "a pause"
        doubt = "a lost contact, as it shows no wave" if has_signal else "beats that were missed"
        yield f"{named} of {_longest(spans)}" + (
            f", or else {doubt}" if Flag.BLANK_PAUSE in flags else ""
        )
    if Flag.FLUTTER in flags:
        yield f"atrial flutter for {lengths(spans_of(row.events, 'flutter')).sum():.0f} s"
    if Flag.IMPLAUSIBLE_RATE in flags:
        bpm = 60 / np.median(np.diff(row.beats))
        yield f"a heart rate of {bpm:.0f} bpm is extreme; if implausible, check the sampling rate"
    if Flag.MOSTLY_UNREADABLE in flags:
        share = 1 - lengths(row.unanalysable).sum() / recording.duration_s
        yield f"only {share:.0%} could be analysed; the rest is noise, gaps or a flat line"
    if Flag.BROKEN_INTERVALS in flags:
        yield "gaps break most of its intervals, so little of its rhythm could be analysed"
    if Flag.BRIEF_AF in flags:
        seconds = lengths(spans_of(row.events, "af_run")).sum()
        yield f"AF was seen for {seconds:.0f} s in all, too brief or broken up for an episode"
    if Flag.AF_OR_FLUTTER in flags:
        yield "it is probably AF or atrial flutter, but it is unclear which"
    if Flag.NO_HEARTBEAT in flags and has_signal:
        yield "no heartbeat was found: it is noise, a lost contact or an arrest"
