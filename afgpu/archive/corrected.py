"""A results folder as a reviewer corrected it, and its tables in ``corrected/``."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.analysis.corrected import corrected_result
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.archive.annotations import write_annotations
from afgpu.archive.folder import ResultsFolder
from afgpu.archive.rows import Row, cells_of
from afgpu.archive.tables import NAMES, Tables, reviewed_share
from afgpu.datasets.corrections import Corrections, CorrectionsFile, labelled
from afgpu.datasets.follow_up import Blanking
from afgpu.errors import ReadError, UsageError
from afgpu.io.atomic import replacing
from afgpu.io.output import relative_path
from afgpu.io.spans import lengths, overlaps

# A row whose beats were not stored keeps the model's figures for these.
_OF_BEATS = (
    "heart_rate_bpm rate min_heart_rate_bpm max_heart_rate_bpm longest_pause_s s_beats v_beats "
    "beat_count"
).split()


class CorrectedFolder:
    """A results folder with a corrections file, which by default is its ``corrections.csv``."""

    def __init__(self, path: Path, corrections: Path | None = None) -> None:
        self.folder, self.out = ResultsFolder(path), path / "corrected"
        self.run = self.folder.read_run()
        self.options = ScoreOptions().with_settings(self.run["options"])
        self.sources = cache(lambda: self.folder.sources(self.run))
        self.file = CorrectionsFile(corrections or path / "corrections.csv", self.sources)

    def check_corrections(self) -> None:
        """Raise if the file is missing, and warn if it corrects a record that is not here."""
        if not self.file.path.is_file():
            raise ReadError(f"{self.file.path}: no such file; afgpu review writes it")
        if strangers := sorted(set(self.file.by_record) - set(self.folder.records())):
            warnings.warn(
                f"{self.file.path} corrects {strangers[0]}, which is not in {self.folder.path}",
                stacklevel=4,
            )

    def row_of_file(self, path: Path) -> Row | None:
        """Return the row of a recording that was scored, found by its path."""
        wanted = path.resolve()
        for row in self.folder.rows(self.folder.records()):
            if (
                row["status"] == "ok"
                and Path(row["path"]).name == path.name
                and self.folder.source_of(row, self.run).resolve() == wanted
            ):
                return row
        return None

    def corrections(self, row: Row) -> Corrections:
        return self.file.by_record.get(row["record"], ()) if row["status"] == "ok" else ()

    def result(self, row: Row) -> Result:
        return corrected_result(self.folder.result(row), self.corrections(row), self.options)

    def row(self, row: Row) -> Row:
        """Return a row as it is corrected, with the model's call and the shares reviewed."""
        if row["status"] != "ok":
            return row
        about = {"model_label": row["label"], "model_af_burden": row["af_burden"]}
        if not (corrections := self.corrections(row)):
            return (
                row
                | about
                | {"reviewed_share": 0.0, "af_reviewed_share": 0.0 if row["af"] else None}
            )
        cells = cells_of(self.result(row), times=True)
        if not self.folder.has_beats(row):
            cells |= {name: row.get(name) for name in _OF_BEATS}
        row, af = (
            row | about | {"corrections": corrections},
            np.array(row["af"]).reshape(-1, 3)[:, :2],
        )
        af_share = (
            overlaps(af, labelled(corrections)).sum() / lengths(af).sum() if len(af) else None
        )
        cells["af_reviewed_share"] = af_share and round(float(af_share), 5)
        return row | cells | {"reviewed_share": reviewed_share(row, [0.0, row["duration_s"]])}

    def rows(self) -> Iterator[Row]:
        return map(self.row, self.folder.table_rows(self.folder.records()))

    def tables(self) -> Tables:
        return Tables(self.folder.cohort, bool(self.run["options"].get("times")), corrected=True)

    def _origin(self) -> dict[str, Any]:
        """What the corrected tables are made from."""
        return {
            "corrections": relative_path(self.file.path, self.out),
            "sha256": hashlib.sha256(self.file.content).hexdigest(),
        }

    def has_tables(self, current: bool = False) -> bool:
        """Whether ``corrected/`` is made from this file; if ``current``, from the file as it is."""
        stated, names = _stated_origin(self.out), ("corrections", "sha256")[: 1 + current]
        return all(stated.get(name) == self._origin()[name] for name in names)

    def write(self, blanking: Blanking | None = None, parquet: bool = False) -> None:
        """Write ``corrected/``, in each form that the folder itself or the last writing has."""
        stated = _stated_origin(self.out)
        if not self.run["complete"]:
            raise UsageError(f"{self.folder.path} is unfinished; repeat its score command first")
        if self.out.exists() and not stated and (self.out.is_file() or any(self.out.iterdir())):
            raise UsageError(f"{self.out} was not written by afgpu; move it out of the way")
        own = blanking or (Blanking(*stated["blanking"]) if stated.get("blanking") else None)
        table = self.folder.earlier_join()
        blanking = blanking or (table and own) or self.folder.earlier_blanking()
        with self.folder.locked():
            self.folder.join(dict(self.run), self.sources(), table, blanking)
            parquet |= any((at / "records.parquet").exists() for at in (self.out, self.out.parent))
            self._state(self._origin() | {"sha256": None, "blanking": own})
            for suffix in ("csv", "parquet")[: 1 + parquet]:
                for name in set(NAMES) - set(self.tables().columns):
                    (self.out / f"{name}.{suffix}").unlink(missing_ok=True)
                self.tables().write(self.out, self.rows(), suffix)
            if (self.folder.path / "annotations").is_dir():
                self._write_annotations()
            self._state(self._origin() | {"blanking": own})

    def _write_annotations(self) -> None:
        for row in self.folder.rows(self.folder.records()):
            if row["status"] == "ok":
                write_annotations(self.out / "annotations", self.row(row), self.result(row))

    def _state(self, origin: dict[str, Any]) -> None:
        with replacing(self.out / "origin.json") as partial:
            partial.write_text(json.dumps(origin, indent=2) + "\n", encoding="utf-8")


def _stated_origin(out: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((out / "origin.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def refresh_corrected(path: Path) -> None:
    """Bring a folder's corrected tables up to date with its results, if it has any."""
    if not (stated := _stated_origin(out := path / "corrected").get("corrections")):
        return
    if (corrections := Path(os.path.normpath(out.resolve() / stated))).is_file():
        CorrectedFolder(path, corrections).write()
    else:
        warnings.warn(f"{corrections} is gone, so {out} is out of date", stacklevel=4)
