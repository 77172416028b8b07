"""The tables of a run: of its recordings, their episodes and events, and their patients."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from afgpu.archive.rows import Row
from afgpu.datasets.cohort import PATIENT, Cohort
from afgpu.io.output import write_table
from afgpu.io.starts import clock_time

Columns = dict[str, type]
NAMES = "records", "episodes", "events", "patients"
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
}
EPISODE_COLUMNS: Columns = {"record": str, "start_s": float, "end_s": float, "p_af": float}
EVENT_COLUMNS: Columns = {
    "record": str,
    "kind": str,
    "start_s": float,
    "end_s": float,
    "heart_rate_bpm": int,
}
PATIENT_COLUMNS: Columns = {
    PATIENT: str,
    **dict.fromkeys(("recordings", "analysed_recordings", "af_recordings"), int),
    "analysed_s": float,
    "any_af": int,
    "af_burden": float,
    "longest_episode_s": float,
}
RESULT_COLUMNS = (*RECORD_COLUMNS, "start_time")


@dataclass
class _Patient:
    """Only the recordings that have a burden are summed: not those that failed, or are noisy."""

    recordings: int = 0
    analysed: int = 0
    with_af: int = 0
    analysed_s: float = 0.0
    af_s: float = 0.0
    longest_s: float = 0.0

    def add(self, row: Row) -> None:
        self.recordings += 1
        if row.get("af_burden") is not None:
            self.analysed += 1
            self.with_af += row["label"] == "af"
            self.analysed_s += row["analysed_s"]
            self.af_s += row["af_burden"] * row["analysed_s"]
            self.longest_s = max([self.longest_s, *(end - start for start, end, _ in row["af"])])

    def cells(self) -> list[Any]:
        counts = [self.recordings, self.analysed, self.with_af, round(self.analysed_s, 3)]
        if not self.analysed_s:
            return [*counts, None, None, None]
        burden = round(self.af_s / self.analysed_s, 5)
        return [*counts, int(self.with_af > 0), burden, round(self.longest_s, 3)]


@dataclass
class Tables:
    """Makes every table in one pass: the others are filled as :meth:`records` is read."""

    cohort: Cohort = field(default_factory=Cohort)
    times: bool = False
    episodes: list[list[Any]] = field(default_factory=list)
    events: list[list[Any]] = field(default_factory=list)
    _patients: dict[str, _Patient] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, Columns]:
        """Those of each table. There is one of patients only if they are known."""
        start: Columns = {"start_time": str} if self.times else {}
        clock = start | {"end_time": str} if self.times else {}
        return {
            "records": RECORD_COLUMNS | start | self.cohort.columns,
            "episodes": EPISODE_COLUMNS | clock,
            "events": EVENT_COLUMNS | clock,
        } | ({"patients": PATIENT_COLUMNS} if PATIENT in self.cohort.columns else {})

    def _clock(self, row: Row, span: list[float]) -> list[str | None]:
        return [clock_time(row.get("start_time"), at) for at in span] if self.times else []

    def records(self, rows: Iterable[Row]) -> Iterator[list[Any]]:
        own = [name for name in self.columns["records"] if name not in self.cohort.columns]
        for row in rows:
            record, joined = row["record"], self.cohort.cells.get(row["record"], {})
            self.episodes += ([record, *one, *self._clock(row, one[:2])] for one in row["af"])
            events = row.get("events", ())
            self.events += ([record, *one, *self._clock(row, one[1:3])] for one in events)
            if patient := joined.get(PATIENT):
                self._patients.setdefault(patient, _Patient()).add(row)
            yield [*map(row.get, own), *map(joined.get, self.cohort.columns)]

    def cells(self, rows: Iterable[Row]) -> Iterator[tuple[str, Iterable[list[Any]]]]:
        """Each table's name and rows, which are to be read in turn."""
        yield "records", self.records(rows)
        yield "episodes", self.episodes
        yield "events", self.events
        if "patients" in self.columns:
            yield "patients", ([name, *one.cells()] for name, one in self._patients.items())

    def write(self, folder: Path, rows: Iterable[Row], suffix: str) -> None:
        for name, cells in self.cells(rows):
            write_table(folder / f"{name}.{suffix}", self.columns[name], cells)
