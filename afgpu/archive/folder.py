"""A results folder: its lock, its run.json, and the journal from which a run resumes.

Each finished recording is one appended line of the journal. The tables are made from the
journal when the run ends, so a run that is killed can neither lose a row nor double one.
Beats are too many for the journal. They go first to beats.bin, and the line says where.
"""

import json
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from afgpu.analysis.result import Result
from afgpu.archive.annotations import write_annotations
from afgpu.archive.rows import (
    STORED_ARRAYS,
    STORED_BEAT,
    Row,
    cells_of,
    result_of,
)
from afgpu.archive.tables import NAMES, RESULT_COLUMNS, Tables
from afgpu.archive.totals import Totals
from afgpu.datasets.cohort import Cohort, cohort_of
from afgpu.datasets.follow_up import Blanking
from afgpu.errors import ReadError, UsageError
from afgpu.io.atomic import replacing
from afgpu.io.containers import head_of
from afgpu.io.discover import Source
from afgpu.io.output import relative_path

# Format 3 had no P waves. Format 2 had no events, nor a column after v_beats. Format 1 had no
# beats.bin, and fewer still.
FORMAT_VERSION = 4
_SUFFIXES = "csv", "parquet"
# Tables of these names may well be the user's own, which are never replaced. Ours begin so.
_COMMON_NAMES = {"patients": b"patient,recordings,analysed_", "hours": b"record,hour,start_s,"}
_TABLES = [f"{name}.{end}" for name in NAMES if name not in _COMMON_NAMES for end in _SUFFIXES]
_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """What makes the results of two runs unlike."""
    options = [key for key, value in new["options"].items() if old["options"].get(key) != value]
    options = [key for key in options if key != "encoding"]  # it may be needed only for a join
    model = ["--model"] if old["model"]["sha256"] != new["model"]["sha256"] else []
    return model + ["--" + key.replace("_", "-") for key in options]


def _line(row: Row) -> bytes:
    return _encode(row).encode() + b"\n"


class ResultsFolder:
    """The files of a run of ``afgpu score``, which are read, added to and summed up here."""

    def __init__(self, path: Path) -> None:
        self.path, self._journal = path, path / "journal.jsonl"
        self._beats = path / "beats.bin"
        self._offsets: dict[str, int] = {}
        self._size, self._beats_end = 0, 0
        self.totals = Totals()  # of the tables, once they are written
        self.cohort = Cohort()

    @contextmanager
    def locked(self) -> Iterator[None]:
        if self.path.exists() and not self.path.is_dir():
            raise UsageError(f"{self.path} is a file; --out names a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(self.path / ".lock", timeout=0):
                yield
        except Timeout as error:
            raise UsageError(f"{self.path} is in use by another run") from error

    def holds_results(self) -> bool:
        return any((self.path / name).exists() for name in ("run.json", "journal.jsonl", *_TABLES))

    def read_run(self) -> dict[str, Any]:
        try:
            run = json.loads((self.path / "run.json").read_bytes())
            newer = run["format_version"] > FORMAT_VERSION
            if not newer and not {"model", "options", "complete"} <= set(run):
                raise KeyError
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise UsageError(
                f"{self.path}: its run.json is missing, damaged or not afgpu's"
            ) from error
        if newer:
            raise UsageError(
                f"{self.path}: its format is newer than this afgpu reads; upgrade afgpu"
            )
        return run

    def write_run(self, run: dict[str, Any], complete: bool) -> None:
        whole = {**run, "format_version": FORMAT_VERSION, "complete": complete}
        with replacing(self.path / "run.json") as partial:
            partial.write_text(json.dumps(whole, indent=2) + "\n", encoding="utf-8")

    def _is_users_own(self, name: str) -> bool:
        path = self.path / f"{name}.csv"
        return path.exists() and not head_of(path, 30).startswith(_COMMON_NAMES[name])

    def _remove_common_names(self) -> None:
        for name in _COMMON_NAMES:
            if (self.path / f"{name}.csv").exists() and not self._is_users_own(name):
                for suffix in _SUFFIXES:
                    (self.path / f"{name}.{suffix}").unlink(missing_ok=True)

    def earlier_join(self) -> Path | None:
        """The table that the last run joined, which is kept up to date as long as it is there."""
        stated = self.read_run().get("joined") if (self.path / "run.json").is_file() else None
        table = Path(os.path.normpath(self.path.resolve() / stated)) if stated else None
        if table and not table.is_file():
            warnings.warn(f"{table} is gone, so its columns are left out; see --join", stacklevel=4)
            return None
        return table

    def earlier_blanking(self) -> Blanking | None:
        """Return the last run's blanking period, which is kept as long as its joined table is."""
        stated = self.read_run().get("blanking") if (self.path / "run.json").is_file() else None
        return Blanking(*stated) if stated and self.earlier_join() else None

    def join(
        self,
        run: dict[str, Any],
        sources: Sequence[Source],
        table: Path | None,
        blanking: Blanking | None,
    ) -> None:
        """Learn what a table, or their database, says of the recordings."""
        times = bool(run["options"].get("times"))
        self.cohort = cohort_of(
            sources, table, RESULT_COLUMNS, run["options"].get("encoding")
        ).with_dates(blanking, times)
        run["joined"], run["blanking"] = table and relative_path(table, self.path), blanking
        for name in _COMMON_NAMES:
            if name in Tables(self.cohort).columns and self._is_users_own(name):
                raise UsageError(f"{self.path} has a {name}.csv of its own; choose another --out")

    def clear(self) -> None:
        """Remove only what a run writes. run.json goes last, as it explains the rest."""
        self._remove_common_names()
        for name in (*_TABLES, "unmatched.txt", "journal.jsonl", "beats.bin"):
            (self.path / name).unlink(missing_ok=True)
        for file in (self.path / "annotations").rglob("*.af"):
            for suffix in (".qrs", ".pwave"):
                file.with_suffix(suffix).unlink(missing_ok=True)
            file.unlink()
        (self.path / "run.json").unlink(missing_ok=True)
        self._offsets, self._size, self._beats_end = {}, 0, 0

    def scan(self) -> Iterator[Row]:
        """Every whole line of the journal. A later line for a record replaces an earlier one."""
        self._offsets, self._size = {}, 0
        if not self._journal.is_file():
            return
        with self._journal.open("rb") as file:
            for line in (line for line in file if line.endswith(b"\n")):
                offset, self._size = self._size, self._size + len(line)
                try:
                    row = json.loads(line)
                    self._offsets[row["record"]] = offset
                    start, count = max(row.get(name, [0, 0]) for name in STORED_ARRAYS)
                    self._beats_end = max(self._beats_end, start + count * STORED_BEAT.itemsize)
                except (ValueError, LookupError, TypeError):
                    continue  # a damaged line's recording is scored again
                yield row

    def records(self) -> list[str]:
        """Return the records' names in order, without failed files that were since removed."""
        found = {row["record"]: row["status"] for row in self.scan()}
        return sorted(record for record, status in found.items() if status != "removed")

    def append(self, groups: Iterable[Iterable[Row]]) -> None:
        """Add lines after the last whole one that :meth:`scan` found, a group at a time."""
        if self._beats_end > (self._beats.stat().st_size if self._beats.is_file() else 0):
            self._forget_lost_beats()
        with self._journal.open("ab") as journal, self._beats.open("ab") as beats:
            journal.truncate(self._size)
            end = beats.tell()
            for group in groups:
                lines = []
                for row in group:
                    for name in (name for name in STORED_ARRAYS if type(row.get(name)) is bytes):
                        place = [end, len(row[name]) // STORED_BEAT.itemsize]
                        end += beats.write(row[name])
                        row[name] = place
                    lines.append(_line(row))
                    self._offsets[row["record"]] = self._size
                    self._size += len(lines[-1])
                beats.flush()
                journal.write(b"".join(lines))
                journal.flush()
            os.fsync(beats.fileno())
            os.fsync(journal.fileno())

    def _forget_lost_beats(self) -> None:
        """Or new beats would be written where old lines point."""
        with replacing(self._journal) as partial, partial.open("wb") as file:
            for row in self.scan():
                for name in () if self.has_beats(row) else STORED_ARRAYS:
                    row.pop(name, None)
                file.write(_line(row))
        self._beats_end = 0
        self.records()

    def rows(self, records: Iterable[str]) -> Iterator[Row]:
        try:
            with self._journal.open("rb") as file:
                for record in records:
                    file.seek(self._offsets[record])
                    yield json.loads(file.readline().decode())
        except FileNotFoundError as error:
            raise ReadError(f"{self._journal}: no such file") from error

    def has_beats(self, row: Row) -> bool:
        """Return whether a row's beats are stored. Format 1 has none, and beats.bin may be lost."""
        if "beats" not in row or not self._beats.is_file():
            return False
        offset, count = max(row.get(name, [0, 0]) for name in STORED_ARRAYS)
        return offset + count * STORED_BEAT.itemsize <= self._beats.stat().st_size

    def beats(self, row: Row, name: str = "beats") -> np.ndarray | None:
        """Return a row's beats or P waves, which are read only where they are looked at."""
        if not (name in row and self.has_beats(row)):
            return None
        offset, count = row[name]
        if not count:
            return np.empty(0, STORED_BEAT)
        return np.memmap(self._beats, STORED_BEAT, "r", offset, count)

    def result(self, row: Row) -> Result:
        return result_of(row, self.beats(row), self.beats(row, "p_waves"))

    def table_rows(self, records: Iterable[str]) -> Iterator[Row]:
        """Yield rows with the hours and the count of beats, which earlier formats did not store."""
        for row in self.rows(records):
            if row["status"] == "ok" and "beat_count" not in row:
                cells = cells_of(self.result(row), times=True)
                row["beat_count"] = cells["beat_count"] if self.has_beats(row) else None
                row |= {"hours": cells["hours"]} if "hours" in cells else {}
            yield row

    def source_of(self, row: Row, run: dict[str, Any]) -> Path:
        """Return where a row's recording is now. Its stored path may be relative."""
        scored_from = self.path.resolve() / run.get("scored_from", ".")
        tried = [Path(os.path.normpath(scored_from / row["path"]))]
        tried += [Path(row["path"]), self.path.resolve().parent / row["path"]]
        there = (path for path in tried if any(own.is_file() for own in (path, *path.parents)))
        return next(there, tried[0]).absolute()

    def sources(self, run: dict[str, Any]) -> list[Source]:
        """The recordings, with the paths that they had when they were scored."""
        scored_from = os.path.join(self.path.resolve(), run.get("scored_from", "."))
        rows = self.rows(records) if (records := self.records()) else ()
        return [
            Source(row["record"], os.path.normpath(os.path.join(scored_from, row["path"])))
            for row in rows
        ]

    def whole_rows(self, records: Iterable[str]) -> Iterator[Row]:
        """Yield rows with their beats in them, as another folder takes them."""
        for row in self.rows(records):
            arrays = {name: self.beats(row, name) for name in STORED_ARRAYS}
            kept = {name: value for name, value in row.items() if name not in arrays}
            yield kept | {name: own.tobytes() for name, own in arrays.items() if own is not None}

    def _write_unmatched(self) -> None:
        (path := self.path / "unmatched.txt").unlink(missing_ok=True)
        if self.cohort.unmatched:
            with replacing(path) as partial:
                partial.write_text("".join(f"{row}\n" for row in self.cohort.unmatched), "utf-8")

    def finish(
        self, run: dict[str, Any], records: list[str], parquet: bool, annotations: bool
    ) -> None:
        """Write the tables. What an earlier run was asked for is kept up to date too."""
        self.totals, times = Totals(self.cohort.matched), bool(run["options"].get("times"))
        self._remove_common_names()
        counted = map(self.totals.add, self.table_rows(records))
        Tables(self.cohort, times).write(self.path, counted, "csv")
        self._write_unmatched()
        if parquet or (self.path / "records.parquet").exists():
            Tables(self.cohort, times).write(self.path, self.table_rows(records), "parquet")
        if annotations or any((self.path / "annotations").rglob("*.af")):
            for row in (row for row in self.rows(records) if row["status"] == "ok"):
                write_annotations(self.path / "annotations", row, self.result(row))
        self.write_run(run, complete=True)
