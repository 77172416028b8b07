"""What the page can ask of one results folder. A recording is known to it only by its number."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.analysis.options import ScoreOptions
from afgpu.archive.folder import ResultsFolder
from afgpu.archive.rows import STORED_BEAT, Row
from afgpu.datasets.corrections import Corrected, Corrections, Spans, corrected, painted
from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.io.discover import fingerprint
from afgpu.io.output import printable
from afgpu.io.recording import Channel, leads_of
from afgpu.io.spans import overlaps, within
from afgpu.report.paper import PAPER_FS, paper_signal
from afgpu.report.twelve_leads import sheet, standard_leads
from afgpu.review import beats, model_process, worklist
from afgpu.review.model_process import ModelProcess, Scoring

LABELS = "af", "not_af", "flutter", "noisy", "other"
_PAGE, _LONGEST_STRIP_S, _MOST_COLUMNS = 100, 60.0, 4000
Answer = dict[str, Any]


@dataclass(frozen=True)
class _Opened:
    row: Row
    source: Path
    leads: list[Channel]
    beats: beats.MapBeats
    warning: str


def _microvolts(signal: np.ndarray) -> list[int | None]:
    return [round(value) if value == value else None for value in (1000 * signal).tolist()]


class Desk:
    """``scratch`` takes the beats of recordings whose folder has none, as in format 1."""

    def __init__(
        self,
        folder: Path,
        corrections: Corrections,
        options: ScoreOptions,
        model: ModelProcess,
        scratch: Path,
    ) -> None:
        self.folder = ResultsFolder(folder)
        self.corrections = corrections
        self.model = model
        self.scratch = scratch
        self.run = self.folder.read_run()
        options = options.with_settings(self.run["options"])
        name, sha256 = self.run["model"]["name"], self.run["model"]["sha256"]
        self.scoring = Scoring(options, name, sha256, self.run.get("beats_alone", name == "rr"))
        if corrections.spans:
            corrections.rename(self.folder.sources(self.run))
        kept = (row for row in self.folder.scan() if row["status"] != "removed")
        latest = {row["record"]: self._listing(row) for row in kept}
        self.records = self.folder.records()
        numbered = enumerate(self.records)
        self._listings: list[Answer] = [latest[record] | {"id": at} for at, record in numbered]
        self._opened, self._lock = lru_cache(4)(self._open), threading.RLock()
        self._undo: list[tuple[int, Spans]] = []

    def _corrected(self, row: Row) -> Corrected:
        af = np.array([one[:2] for one in row["af"]])
        spans = self.corrections.spans.get(row["record"], ())
        return corrected(row["label"], af, np.array(row["unanalysable"]), row["duration_s"], spans)

    def _listing(self, row: Row) -> Answer:
        """A recording's line in the worklist. Its doubt is that of its worst unreviewed call."""
        items, spans = worklist.items_of(row), self.corrections.spans.get(row["record"], ())
        verdicts = worklist.verdicts(items, spans)
        left = [item for item, verdict in zip(items, verdicts, strict=True) if not verdict]
        now = self._corrected(row) if spans and row["status"] == "ok" else None
        return {
            "record": printable(row["record"]),
            "label": now.label if now else row.get("label", row["status"]),
            "burden": now.burden if now else row.get("af_burden"),
            "doubt": left[0].doubt if left else -1.0 - (row["status"] != "ok"),
            "left": len(left),
            "corrected": bool(spans),
        }

    def archive(self, offset: int, query: str) -> Answer:
        words = query.casefold()
        every = self._listings
        found = [one for one in every if words in one["record"].casefold() or words == one["label"]]
        found.sort(key=lambda one: -one["doubt"])
        return {
            "total": len(self._listings),
            "matches": len(found),
            "recordings": found[offset : offset + _PAGE],
            "file": printable(self.corrections.path.name),
        }

    def _open(self, number: int) -> _Opened:
        if not 0 <= number < len(self.records):
            raise UsageError("there is no such recording")
        (row,) = self.folder.rows([self.records[number]])
        if row["status"] != "ok":
            raise ReadError(row["message"])
        source, leads, warning = self.folder.source_of(row, self.run), list[Channel](), ""
        mapped: Any = partial(self.folder.beats, row)
        try:
            leads = [one for one in leads_of(self.scoring.open(source)) if isinstance(one, Channel)]
            size = fingerprint(str(source), self.scoring.options.beats).partition(":")[0]
            if size != row.get("fingerprint", size).partition(":")[0]:
                warning = "The file has changed since it was scored, so the calls may not fit it."
            if not self.folder.has_beats(row):
                row, mapped = self._with_beats(row, source, number)
        except AfgpuError as error:
            warning = printable(f"Not everything can be shown: {error}")
            mapped = mapped if self.folder.has_beats(row) else partial(np.empty, 0, STORED_BEAT)
        return _Opened(row, source, leads, mapped, warning)

    def _with_beats(self, row: Row, source: Path, number: int) -> tuple[Row, Any]:
        again = ResultsFolder(self.scratch / str(number))
        self.model.call(model_process.score_into, self.scoring, source, again.path)
        (new,) = again.rows(again.records())
        if new["status"] != "ok":
            raise ReadError(new["message"])
        return row | {name: new[name] for name in ("nearly_af", "events")}, partial(
            again.beats, new
        )

    def opened(self, number: int) -> _Opened:
        with self._lock:
            return self._opened(number)

    def recording(self, number: int) -> Answer:
        opened = self.opened(number)
        row, names = opened.row, [printable(lead.name) for lead in opened.leads]
        spans, now = self.corrections.spans.get(row["record"], ()), self._corrected(row)
        items = worklist.with_added(worklist.items_of(row), spans)
        verdicts = worklist.verdicts(items, spans)
        return self._listings[number] | {
            "duration_s": row["duration_s"],
            "time_of_day_s": opened.leads[0].time_of_day_s if opened.leads else None,
            "leads": names,
            "has_twelve_leads": bool(standard_leads(opened.leads)),
            "lead": names.index(row["lead"]) if row["lead"] in names else 0,
            "notes": list(filter(None, [opened.warning, printable(row["message"])])),
            "model_burden": row["af_burden"],
            "heart_rate_bpm": row["heart_rate_bpm"],
            "episodes": now.af.round(3).tolist(),
            "events": row.get("events", []),
            "corrections": [(a, min(b, row["duration_s"]), label) for a, b, label in spans],
            "items": [
                item._asdict() | {"verdict": verdict}
                for item, verdict in zip(items, verdicts, strict=True)
            ],
            "can_undo": bool(self._undo),
        }

    def overview(self, number: int, start_s: float, end_s: float, columns: int) -> Answer:
        if not (start_s < end_s and 0 < columns <= _MOST_COLUMNS):
            raise UsageError("an overview has a length, and up to 4,000 columns")
        opened, edges = self.opened(number), np.linspace(start_s, end_s, columns + 1)
        periods = np.column_stack([edges[:-1], edges[1:]])
        noise = overlaps(periods, self._corrected(opened.row).unanalysable)
        return {
            "dots": beats.dots(opened.beats, start_s, end_s, columns),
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
        opened = self._checked(number, leads, start_s, end_s)
        shown = [opened.leads[at] for at in leads] if opened.leads else []
        return {
            "fs": PAPER_FS,
            "signals": [_microvolts(paper_signal(lead, start_s, end_s)) for lead in shown],
            "beats": beats.beats_between(opened.beats, start_s, end_s),
            "p_waves": beats.times_between(
                self.folder.beats(opened.row, "p_waves"), start_s, end_s
            ),
            "noise": within(self._corrected(opened.row).unanalysable, start_s, end_s).tolist(),
        }

    def twelve_leads(self, number: int, start_s: float) -> Answer:
        if (found := sheet(self._checked(number, [], start_s, start_s).leads, start_s)) is None:
            raise UsageError("this recording does not have twelve leads")
        return found

    def atrial(self, number: int, lead: int, start_s: float, end_s: float) -> Answer:
        source = self._checked(number, [lead], start_s, end_s).source
        signal = self.model.call(model_process.atrial, self.scoring, source, lead, start_s, end_s)
        return {"signal": _microvolts(signal)}

    def why(self, number: int, lead: int, time_s: float) -> Answer:
        source = self._checked(number, [lead], time_s, time_s).source
        return self.model.call(model_process.explanation, self.scoring, source, lead, time_s)

    def correct(self, number: int, changes: Sequence[Sequence[Any]]) -> Answer:
        """Each change is a start, an end and a label, or None to unlabel. They undo as one."""
        with self._lock:
            row = self.opened(number).row
            spans = before = self.corrections.spans.get(row["record"], ())
            for start_s, end_s, label in changes:
                start_s = round(max(float(start_s), 0), 3)
                end_s = round(min(float(end_s), row["duration_s"]), 3)
                if not start_s < end_s or label not in (*LABELS, None):
                    raise UsageError(
                        f"a correction has a length, and one of the labels {', '.join(LABELS)}"
                    )
                spans = painted(spans, start_s, end_s, label)
            if spans != before:
                self._save(number, spans)
                self._undo.append((number, before))
            return self.recording(number)

    def undo(self) -> Answer:
        with self._lock:
            if not self._undo:
                raise UsageError("there is nothing to undo")
            self._save(*self._undo[-1])
            return self.recording(self._undo.pop()[0])

    def _save(self, number: int, spans: Spans) -> None:
        opened = self.opened(number)
        self.corrections.save(opened.row["record"], opened.source, spans)
        self._listings[number] = self._listing(opened.row) | {"id": number}
