"""The tables of a run: of its recordings, their episodes, events and hours, and their patients."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.archive.patients import PATIENT_COLUMNS, RECURRENCE_COLUMNS, Patient
from afgpu.archive.rows import Row, hours_of
from afgpu.datasets.cohort import PATIENT, Cohort
from afgpu.datasets.corrections import labelled
from afgpu.io.output import write_table
from afgpu.io.spans import overlaps, union
from afgpu.io.starts import clock_time

Columns = dict[str, type]
NAMES = "records", "episodes", "events", "patients", "hours"
RECORD_COLUMNS: Columns = {
    **dict.fromkeys(("record", "path", "status", "message", "lead"), str),
    **dict.fromkeys(("fs_hz", "duration_s", "analysed_s"), float),
    "label": str,
    "p_af": float,
    "af_burden": float,
    "episodes": int,
    "heart_rate_bpm": int,
    "rate": str,
    "model": str,
    "brief_runs": int,
    "longest_episode_s": float,
    **dict.fromkeys(("af_heart_rate_bpm", "min_heart_rate_bpm", "max_heart_rate_bpm"), int),
    "longest_pause_s": float,
    "s_beats": int,
    "v_beats": int,
    "flutter_burden": float,
    "atrial_rate_bpm": int,
    "beat_count": int,
}
EPISODE_COLUMNS: Columns = {"record": str, "start_s": float, "end_s": float, "p_af": float}
EVENT_COLUMNS: Columns = {
    "record": str,
    "kind": str,
    "start_s": float,
    "end_s": float,
    "heart_rate_bpm": int,
}
HOUR_COLUMNS: Columns = {
    "record": str,
    "hour": int,
    **dict.fromkeys(("start_s", "end_s", "analysed_s", "af_burden"), float),
    "heart_rate_bpm": int,
}
_REVIEWED: Columns = {"reviewed_share": float}
_OF_REVIEW = _REVIEWED | {"af_reviewed_share": float, "model_label": str, "model_af_burden": float}
RESULT_COLUMNS = (*RECORD_COLUMNS, "start_time", *_OF_REVIEW)


def reviewed_share(row: Row, span: list[float], kind: str | None = None) -> float:
    """Return the share of a span that a reviewer labelled, as a rhythm or as an event of a kind."""
    if not (corrections := row.get("corrections")) or span[1] <= span[0]:
        return 0.0
    reviewed = union(labelled(corrections), labelled(corrections, kind=kind or "rhythm"))
    return round(float(overlaps(np.array([span]), reviewed)[0]) / (span[1] - span[0]), 5)


@dataclass
class Tables:
    """Makes every table in one pass: the others are filled as :meth:`records` is read.

    The tables of ``corrected`` rows also say how much of each row was reviewed.
    """

    cohort: Cohort = field(default_factory=Cohort)
    times: bool = False
    corrected: bool = False
    _spans: dict[str, list[list[Any]]] = field(default_factory=lambda: defaultdict(list))
    _patients: dict[str, Patient] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, Columns]:
        """Each table's columns. There is a table of patients only if they are known."""
        start: Columns = {"start_time": str} if self.times else {}
        clock = start | {"end_time": str} if self.times else {}
        reviewed, of_review = (_REVIEWED, _OF_REVIEW) if self.corrected else ({}, {})
        columns = {
            "records": RECORD_COLUMNS | start | of_review | self.cohort.columns,
            "episodes": EPISODE_COLUMNS | clock | reviewed,
            "events": EVENT_COLUMNS | clock | reviewed,
            "hours": HOUR_COLUMNS | clock | reviewed,
        }
        if PATIENT in self.cohort.columns:
            first: Columns = {"first_episode_time": str} if self.times else {}
            recurrence = {} if self.cohort.blanking_days is None else RECURRENCE_COLUMNS
            columns["patients"] = PATIENT_COLUMNS | first | recurrence | reviewed
        return columns

    def _add_spans(self, row: Row) -> None:
        hours: list[list[Any]] = [[number, *own] for number, own in enumerate(hours_of(row))]
        tables = (
            ("episodes", row["af"], 0),
            ("events", row.get("events", ()), 1),
            ("hours", hours, 1),
        )
        for name, own, first in tables:
            for cells in own:
                span, more = cells[first : first + 2], list[Any]()
                if self.times:
                    more += (clock_time(row.get("start_time"), at) for at in span)
                if self.corrected:
                    more.append(reviewed_share(row, span, cells[0] if name == "events" else None))
                self._spans[name].append([row["record"], *cells, *more])

    def records(self, rows: Iterable[Row]) -> Iterator[list[Any]]:
        own = [name for name in self.columns["records"] if name not in self.cohort.columns]
        for row in rows:
            self._add_spans(row)
            joined = self.cohort.cells.get(row["record"], {})
            if name := joined.get(PATIENT):
                self._patients.setdefault(name, Patient(name, self.cohort)).add(row)
            yield [*map(row.get, own), *map(joined.get, self.cohort.columns)]

    def cells(self, rows: Iterable[Row]) -> Iterator[tuple[str, Iterable[list[Any]]]]:
        """Yield each table's name and rows, which are to be read in turn."""
        yield "records", self.records(rows)
        for name in ("episodes", "events", "hours"):
            yield name, self._spans[name]
        if columns := self.columns.get("patients"):
            summed = (patient.cells() for patient in self._patients.values())
            yield "patients", (list(map(cells.get, columns)) for cells in summed)

    def write(self, folder: Path, rows: Iterable[Row], suffix: str) -> None:
        for name, cells in self.cells(rows):
            write_table(folder / f"{name}.{suffix}", self.columns[name], cells)
