"""The Holter summary of one recording, as one self-contained HTML page."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.analysis.corrected import corrected_result
from afgpu.analysis.events import NAMES
from afgpu.analysis.explanation import Explanation, Focus, explanation_of, focus_on
from afgpu.analysis.holter import typical_moment
from afgpu.analysis.recording import Scorer
from afgpu.analysis.result import Result
from afgpu.archive.rescoring import WITHOUT_MODEL
from afgpu.batching.analyser import Analyser
from afgpu.datasets.corrections import Corrections, labelled
from afgpu.errors import ReadError
from afgpu.io.recording import AnyRecording, Channel, LeadOrBeats, leads_of
from afgpu.io.spans import between, lengths, overlaps, union
from afgpu.io.starts import seconds_after_midnight
from afgpu.models.description import rules_of
from afgpu.models.durations import WINDOW_S
from afgpu.report import drawing, sums
from afgpu.report.drawing import STRIP_S
from afgpu.report.page import write_page
from afgpu.report.twelve_leads import SHEET_S, sheet

_MOST_DETAILED, _MOST_EXPLAINED = 20, 1000
_EVENTS_WITH_STRIPS, _MOST_EVENTS = 3, 50  # of each kind
Section = dict[str, Any]


@dataclass(frozen=True)
class _Sections:
    """Makes the parts of the page that show ECG."""

    scorer: Scorer
    recording: AnyRecording
    result: Result
    explains: bool

    def lead_at(self, time_s: float) -> LeadOrBeats:
        """The lead that the decision at this time was made on."""
        earlier = (lead for start_s, lead in self.result.lead_changes if start_s <= time_s)
        return leads_of(self.recording)[[0, *earlier][-1]]

    def strips(
        self, title: str, middle_s: float, why: Explanation | None = None, count: int = 2
    ) -> list[Section]:
        """One strip around a time, of that lead and the next best; none without a signal."""
        if not isinstance(used := self.lead_at(middle_s), Channel):
            return []
        channels = (one for one in leads_of(self.recording) if isinstance(one, Channel))
        others = [one for one in channels if one is not used]
        start_s = max(min(middle_s - STRIP_S / 2, self.result.duration_s - STRIP_S), 0)
        shown = [used, *others][:count]
        return [drawing.strip(shown, start_s, self.result, why) | {"title": title}]

    def twelve_leads(self) -> Section | None:
        """From the start, or in a long recording from the middle of its longest episode."""
        spans, leads = self.result.af_spans, leads_of(self.recording)
        long = len(spans) and not self.result.is_short
        start_s = spans[lengths(spans).argmax()].mean() - SHEET_S / 2 if long else 0.0
        return sheet([one for one in leads if isinstance(one, Channel)], float(start_s))

    def why(self, start_s: float, end_s: float) -> Explanation | None:
        """Of a long recording, the decision at the most typical beat of a span's middle."""
        result, middle_s, focus = self.result, (start_s + end_s) / 2, Focus(start_s, end_s)
        lead = self.lead_at(middle_s)
        if not result.is_short:
            spare = max(end_s - start_s - WINDOW_S, 0) / 2
            window = Focus(start_s + spare, end_s - spare)
            first, last = np.searchsorted(result.beats, [window.start_s, window.end_s])
            by_p_af = result.beats[first + result.beat_p_af[first:last].argsort()]
            time_s = float(by_p_af[len(by_p_af) // 2]) if last > first else middle_s
            focus = focus_on(self.scorer.model, time_s, window)
        with suppress(ReadError):  # too brief, or flat: the strip still shows it
            if self.explains:
                return explanation_of(
                    self.scorer.model, lead, focus, leads_of(self.recording), True
                )
        return None

    def span(self, start_s: float, end_s: float, edges: bool, detailed: bool = True) -> Section:
        """A stretch's reasons, and its strips: all of a short recording, or else its middle."""
        why, strips = self.why(start_s, end_s), list[Section]()
        if detailed and self.result.is_short:
            for first_s in np.arange(start_s, end_s - 0.5, STRIP_S):
                strips += self.strips("", first_s + STRIP_S / 2, why)
        elif detailed:
            middle_s = why.beat_s if why and why.beat_s is not None else (start_s + end_s) / 2
            strips = self.strips("A typical stretch", middle_s, why, count=1)
            if edges:
                onset = "Onset" if start_s > 0 else "Under way at the start"
                over = end_s < self.result.duration_s - 0.01
                offset = "Offset" if over else "Still going at the end"
                strips = self.strips(onset, start_s) + self.strips(offset, end_s) + strips
        ends, rr = self.result.intervals
        own = rr[slice(*np.searchsorted(ends, [start_s, end_s], "right"))]
        return {
            "span": (start_s, end_s),
            "rate": 60 / float(own.mean()) if len(own) else None,
            "strips": strips,
            "why": why and self._account(why, self.lead_at((start_s + end_s) / 2)),
        }

    def _account(self, why: Explanation, lead: LeadOrBeats) -> Section:
        leads = sums.leads_text(self.scorer.model, lead, leads_of(self.recording))
        return sums.account(why, self.scorer, leads)

    def episodes(self) -> list[Section]:
        """The longest are shown in full."""
        spans = self.result.af_spans
        rank = (-lengths(spans)).argsort(kind="stable").argsort()
        return [
            self.span(start_s, end_s, edges=True, detailed=place < _MOST_DETAILED)
            | {"detailed": place < _MOST_DETAILED}
            if place < _MOST_EXPLAINED
            else {"span": (start_s, end_s), "rate": None, "why": None, "detailed": False}
            for (start_s, end_s), place in zip(spans.tolist(), rank.tolist(), strict=True)
        ]

    def events(self) -> list[Section]:
        """The longest few of each kind have strips; a long list keeps only the longest."""
        sections, ranks = [], Counter[str]()
        for event in sorted(self.result.events, key=lambda one: one.start_s - one.end_s):
            ranks[event.kind] += 1
            if ranks[event.kind] > _MOST_EVENTS:
                continue
            strips, (_, start_s, end_s, _) = list[Section](), event
            if ranks[event.kind] <= _EVENTS_WITH_STRIPS and end_s - start_s < STRIP_S - 1:
                strips = self.strips("", (start_s + end_s) / 2)
            elif ranks[event.kind] <= _EVENTS_WITH_STRIPS:
                strips = self.strips("Onset", start_s + 1.5) + self.strips("Offset", end_s - 1.5)
            sections.append({"event": event, "name": NAMES[event.kind], "strips": strips})
        return sorted(sections, key=lambda section: section["event"].start_s)

    def rates(self) -> list[Section]:
        summary = self.result.summary
        if self.result.is_short or summary.mean_rate is None:
            return []
        typical = typical_moment(*self.result.intervals, summary.mean_rate)
        moments = {
            "Lowest rate, {:.0f} bpm": summary.lowest_rate,
            "Mean rate, {:.0f} bpm": typical,
            "Highest rate, {:.0f} bpm": summary.highest_rate,
            "Longest pause, {:.2f} s": summary.longest_pause,
        }
        found = ((title.format(one.value), one.time_s) for title, one in moments.items() if one)
        return [strip for title, time_s in found for strip in self.strips(title, time_s, count=1)]

    def comparisons(self) -> dict[str, Section]:
        """The longest stretch without AF, and the longest that is not analysable."""
        result = self.result
        if result.is_short and not result.episodes:
            return {"The recording": self.span(0, result.duration_s, False)}
        eventful = np.array([event[1:3] for event in result.events])
        rest = between(union(result.af_spans, result.unanalysable, eventful), 0, result.duration_s)
        kinds = {"Without AF": rest, "Not analysable": result.unanalysable}
        longest = {name: own[lengths(own).argmax()] for name, own in kinds.items() if len(own)}
        return {name: self.span(float(a), float(b), False) for name, (a, b) in longest.items()}


def _with_calls(scored: Result, stored: Result | None) -> Result:
    """Put a folder's calls in a new result, which has what the folder does not keep."""
    if stored is None:
        return scored
    kept = "model label p_af episodes unanalysable events notes brief_runs uncounted".split()
    if len(stored.beats):
        kept += "beats", "marked_types", "beat_p_af", "false_pauses"
    return replace(scored, **{name: getattr(stored, name) for name in kept})


def recording_report(
    analyser: Analyser,
    recording: AnyRecording,
    out: Path,
    corrections: Corrections = (),
    stored: Result | None = None,
    explains: bool = True,
    note: str = "",
) -> Result:
    """Write a recording's page, and return the result that it shows.

    ``stored`` is what a results folder holds of the recording, whose calls are then shown. The
    page has rules only if the analyser's model made those calls, and so ``explains`` them.
    """
    scorer, note = analyser.scorer_for(recording), note if explains else WITHOUT_MODEL
    if stored is None or explains or not len(stored.beats):
        called = _with_calls(analyser.score([recording])[0], stored)
    else:
        called = stored
    result = corrected_result(called, corrections, analyser.options)
    explains = explains and scorer.model.has_anfis()
    sections = _Sections(scorer, recording, result, explains)
    time_of_day_s = seconds_after_midnight(recording.start)
    write_page(
        out,
        "recording.html",
        title=Path(str(recording.path)).name,
        note=note,
        result=result,
        called=called,
        corrections=corrections,
        reviewed=(
            2 * overlaps(result.af_spans, labelled(corrections)) > lengths(result.af_spans)
        ).tolist(),
        time_of_day_s=time_of_day_s,
        sheet=sections.twelve_leads(),
        rates=sections.rates(),
        days=[] if result.is_short else drawing.burden_by_day(result, time_of_day_s),
        episodes=sections.episodes(),
        events=sections.events(),
        comparisons=sections.comparisons(),
        rules=rules_of(scorer.model) if explains else [],
        timeline=drawing.timeline(result),
        poincare=drawing.poincare(result),
    )
    return result
