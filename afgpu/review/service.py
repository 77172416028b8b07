"""What the page can ask of one results folder. A recording is known to it only by its number."""

import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.analysis.corrected import corrected_result
from afgpu.analysis.events import SHORT_NAMES, spans_of
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.archive.corrected import CorrectedFolder
from afgpu.archive.folder import ResultsFolder
from afgpu.archive.rescoring import Scoring
from afgpu.archive.rows import Row
from afgpu.datasets.corrections import Corrections, painted
from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.io.discover import fingerprint
from afgpu.io.output import printable
from afgpu.io.record_names import RecordNames
from afgpu.io.recording import Channel, leads_of
from afgpu.io.spans import inside, overlaps, within
from afgpu.report.paper import PAPER_FS, paper_signal
from afgpu.report.twelve_leads import TALLEST_MV, sheet, standard_leads
from afgpu.review import beats, model_process, worklist
from afgpu.review.changes import correction_of
from afgpu.review.model_process import ModelProcess

_PAGE, _LONGEST_STRIP_S, _MOST_COLUMNS, _MOST_MM_PER_MV = 100, 60.0, 4000, 40
Answer = dict[str, Any]


@dataclass(frozen=True)
class _Opened:
    row: Row
    source: Path
    leads: list[Channel]
    called: Result
    warning: str


def _microvolts(signal: np.ndarray) -> list[int | None]:
    shown = 1000 * signal.clip(-TALLEST_MV, TALLEST_MV)
    return [round(value) if value == value else None for value in shown.tolist()]


class ReviewService:
    """The review of one results folder. One that lies in ``scratch`` is of a single recording."""

    def __init__(
        self,
        results: CorrectedFolder,
        options: ScoreOptions,
        model: ModelProcess,
        scratch: Path,
        reviewer: str,
    ) -> None:
        self.results, self.folder = results, results.folder
        self.model, self.scratch, self.reviewer = model, scratch, " ".join(reviewer.split())
        self.is_kept = not self.folder.path.is_relative_to(scratch)
        self.scoring = Scoring.of_run(results.run, options)
        self.records = self.folder.records()
        self._numbers = {printable(record): at for at, record in enumerate(self.records)}
        self._listings = [self._listing(row) for row in self.folder.rows(self.records)]
        self._opened, self._corrected = lru_cache(2)(self._open), lru_cache(1)(self._correct)
        self._lock = threading.RLock()
        # For each recording, its corrections before each change, and that change.
        self._undo = defaultdict[int, list[tuple[Corrections, Answer]]](list)

    def name_of(self, name: str) -> str:
        """Return the record that a name or a path means."""
        if len(found := RecordNames(self.results.sources()).find(name)) != 1:
            raise UsageError(
                f"{name} names {'several recordings' if found else 'no recording'} here"
            )
        return printable(found[0].record)

    def number_of(self, record: str) -> int:
        if record not in self._numbers:
            raise UsageError(f"there is no recording {record} here")
        return self._numbers[record]

    def _listing(self, row: Row, now: Result | None = None) -> Answer:
        corrections = self.results.corrections(row)
        now = now or (self.results.result(row) if corrections else None)
        cells = (
            {"label": now.label, "af_burden": now.af_burden, "events": now.events} if now else {}
        )
        listed = worklist.listing(row, row | cells, corrections)
        return listed | {"id": self._numbers[listed["record"]]}

    def _refresh(self) -> None:
        """Take in edits by hand. The changes before such an edit can no longer be undone."""
        for record in self.results.file.refresh():
            if (number := self._numbers.get(printable(record))) is not None:
                self._listings[number] = self._listing(self._row(number))
                self._undo.pop(number, None)

    def archive(self, offset: int, query: str, order: str = "doubt") -> Answer:
        with self._lock:
            self._refresh()
        found = worklist.found(self._listings, query, order)
        return {
            "total": len(self._listings),
            "matches": len(found),
            "recordings": found[offset : offset + _PAGE],
            "has_folder": self.is_kept,
            "event_names": SHORT_NAMES,
        }

    def _row(self, number: int) -> Row:
        if not 0 <= number < len(self.records):
            raise UsageError("there is no such recording")
        return next(self.folder.rows([self.records[number]]))

    def _open(self, number: int) -> _Opened:
        if (row := self._row(number))["status"] != "ok":
            raise ReadError(row["message"])
        source, called = self.folder.source_of(row, self.results.run), self.folder.result(row)
        leads, warning = list[Channel](), ""
        try:
            leads = [one for one in leads_of(self.scoring.open(source)) if isinstance(one, Channel)]
            size = fingerprint(str(source), self.scoring.options.beats).partition(":")[0]
            if size != row.get("fingerprint", size).partition(":")[0]:
                warning = "The file has changed since it was scored, so the calls may not fit it."
            if not self.folder.has_beats(row):
                row, called = self._with_beats(row, called, source, number)
        except AfgpuError as error:
            warning = printable(f"Not everything can be shown: {error}")
        return _Opened(row, source, leads, called, warning)

    def _with_beats(
        self, row: Row, called: Result, source: Path, number: int
    ) -> tuple[Row, Result]:
        """Find the beats again, for a folder that has none, as in format 1."""
        again = ResultsFolder(self.scratch / str(number))
        self.model.call(model_process.score_into, self.scoring, source, again.path)
        (new,) = again.rows(again.records())
        if new["status"] != "ok":
            raise ReadError(new["message"])
        found = again.result(new)
        of_beats = {name: getattr(found, name) for name in ("beats", "marked_types", "beat_p_af")}
        return row | {"nearly_af": new["nearly_af"]}, replace(called, **of_beats)

    def opened(self, number: int) -> _Opened:
        with self._lock:
            return self._opened(number)

    def _correct(self, number: int, corrections: Corrections) -> Result:
        return corrected_result(self.opened(number).called, corrections, self.results.options)

    def _now(self, number: int) -> Result:
        with self._lock:
            return self._corrected(number, self.results.corrections(self.opened(number).row))

    def recording(self, number: int) -> Answer:
        with self._lock:
            self._refresh()
            if (row := self._row(number))["status"] != "ok":
                return self._listings[number] | {"failure": printable(row["message"])}
            opened, now = self.opened(number), self._now(number)
            row, corrections = opened.row, self.results.corrections(opened.row)
        names = [printable(lead.name) for lead in opened.leads]
        items = worklist.with_added(worklist.items_of(row), corrections)
        verdicts = worklist.verdicts(items, corrections)
        return self._listings[number] | {
            "duration_s": row["duration_s"],
            "time_of_day_s": opened.leads[0].time_of_day_s if opened.leads else None,
            "leads": names,
            "has_twelve_leads": bool(standard_leads(opened.leads)),
            "lead": self._deciding_lead(opened),
            "notes": list(filter(None, [opened.warning, printable(now.message)])),
            "model_burden": row["af_burden"],
            "heart_rate_bpm": _mean_rate(now) if corrections else row["heart_rate_bpm"],
            "episodes": now.af_spans.round(3).tolist(),
            "event_rows": now.events,
            "corrections": [
                (one.start_s, min(one.end_s, row["duration_s"]), one.label, one.kind)
                for one in corrections
            ],
            "items": [
                item._asdict() | {"verdict": verdict}
                for item, verdict in zip(items, verdicts, strict=True)
            ],
            "can_undo": bool(self._undo.get(number)),
        }

    @staticmethod
    def _deciding_lead(opened: _Opened, time_s: float = -1.0) -> int:
        """Return the lead that a call was made on; without a time, the one that was used most."""
        names = [lead.name for lead in opened.leads]
        most = names.index(opened.row["lead"]) if opened.row["lead"] in names else 0
        since = [lead for from_s, lead in opened.row.get("lead_changes", ()) if from_s <= time_s]
        return since[-1] if since and since[-1] < len(names) else most

    def overview(self, number: int, start_s: float, end_s: float, columns: int) -> Answer:
        if not (start_s < end_s and 0 < columns <= _MOST_COLUMNS):
            raise UsageError("an overview has a length, and up to 4,000 columns")
        now, edges = self._now(number), np.linspace(start_s, end_s, columns + 1)
        noise = overlaps(np.column_stack([edges[:-1], edges[1:]]), now.unanalysable)
        return {
            "dots": beats.dots(now, start_s, end_s, columns),
            "rows": beats.ROWS,
            "longest_rr_s": beats.LONGEST_RR_S,
            "noise": (noise / np.diff(edges)).round(2).tolist(),
        }

    def _checked(self, number: int, leads: Sequence[int], start_s: float, end_s: float) -> _Opened:
        opened = self.opened(number)
        if not (
            0 <= start_s <= opened.row["duration_s"] and 0 <= end_s - start_s <= _LONGEST_STRIP_S
        ):
            raise UsageError("a strip starts within the recording, and lasts up to 60 s")
        if not set(leads) <= set(range(max(len(opened.leads), 1))):
            raise UsageError("there is no such lead")
        return opened

    def strip(self, number: int, leads: Sequence[int], start_s: float, end_s: float) -> Answer:
        opened, now = self._checked(number, leads, start_s, end_s), self._now(number)
        shown = [opened.leads[at] for at in leads] if opened.leads else []
        return {
            "fs": PAPER_FS,
            "signals": [_microvolts(paper_signal(lead, start_s, end_s)) for lead in shown],
            "beats": beats.beats_between(now, start_s, end_s),
            "p_waves": beats.times_between(now.p_waves, start_s, end_s),
            "noise": within(now.unanalysable, start_s, end_s).tolist(),
        }

    def twelve_leads(self, number: int, start_s: float, mm_per_mv: float) -> Answer:
        if not 0 < mm_per_mv <= _MOST_MM_PER_MV:
            raise UsageError(f"the gain is at most {_MOST_MM_PER_MV} mm/mV")
        leads = self._checked(number, [], start_s, start_s).leads
        if (found := sheet(leads, start_s, mm_per_mv)) is None:
            raise UsageError("this recording does not have twelve leads")
        return found

    def atrial(self, number: int, lead: int, start_s: float, end_s: float) -> Answer:
        source = self._checked(number, [lead], start_s, end_s).source
        signal = self.model.call(model_process.atrial, self.scoring, source, lead, start_s, end_s)
        return {"signal": _microvolts(signal)}

    def why(self, number: int, time_s: float) -> Answer:
        """Explain the run's call at a time, on the lead that it was made on."""
        opened = self._checked(number, [], time_s, time_s)
        lead = self._deciding_lead(opened, time_s)
        why = self.model.call(model_process.explanation, self.scoring, opened.source, lead, time_s)
        return why | {"run": _call_at(opened.called, time_s if why["beat_s"] is not None else None)}

    def correct(self, number: int, changes: Sequence[Mapping[str, Any]]) -> Answer:
        """Save some changes, which undo as one."""
        with self._lock:
            self._refresh()
            opened, now = self.opened(number), self._now(number)
            corrections = before = self.results.corrections(opened.row)
            for change in changes:
                new = correction_of(change, opened.called, now, corrections, self.reviewer)
                corrections = painted(corrections, new)
            if corrections != before:
                self._save(number, corrections)
                self._undo[number].append((before, dict(changes[-1])))
            return self.recording(number)

    def undo(self, number: int) -> Answer:
        """Undo this recording's last change, which the answer has as ``undone``."""
        with self._lock:
            self._refresh()
            if not self._undo.get(number):
                raise UsageError("there is nothing to undo in this recording")
            self._save(number, self._undo[number][-1][0])
            undone = self._undo[number].pop()[1]
            return self.recording(number) | {"undone": undone}

    def _save(self, number: int, corrections: Corrections) -> None:
        opened, folder = self.opened(number), self.folder.path if self.is_kept else None
        self.results.file.save(opened.row["record"], corrections, opened.source, folder)
        self._listings[number] = self._listing(opened.row, self._now(number))

    def write_tables(self) -> Answer:
        if not self.is_kept:
            raise UsageError("tables are written for a results folder; run afgpu score first")
        with self._lock:
            self._refresh()
            self.results.write()
        return {"folder": printable(str(self.results.out))}

    def overview_page(self) -> str:
        file, out = self.results.file.path, self.scratch / "overview.html"
        self.model.call(
            model_process.overview, self.folder.path, out, file if file.exists() else None
        )
        return out.read_text("utf-8")


def _call_at(called: Result, time_s: float | None) -> str:
    """Return what the run called a moment, or with None the whole of a recording."""
    if time_s is None:
        return called.label
    moment = np.array([time_s])
    if inside(moment, called.af_spans)[0]:
        return "af"
    if inside(moment, spans_of(called.events, "flutter"))[0]:
        return "flutter"
    return "noisy" if inside(moment, called.unanalysable)[0] else "not_af"


def _mean_rate(result: Result) -> int | None:
    """A result's own ``heart_rate_bpm`` would make the page wait for torch."""
    rr = result.intervals[1]
    return round(60 / float(rr.mean())) if len(rr) and result.label != "noisy" else None
