"""The page of a results folder: what was found, what failed, what is in doubt, and every row."""

import base64
import gzip
import heapq
import json
import math
import os
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from afgpu.analysis.options import ScoreOptions
from afgpu.archive.corrected import CorrectedFolder
from afgpu.archive.folder import ResultsFolder
from afgpu.archive.rows import Row
from afgpu.archive.tables import NAMES
from afgpu.archive.totals import cause_of
from afgpu.errors import ReadError
from afgpu.io.discover import passed_over_text
from afgpu.io.output import relative_path
from afgpu.io.reader import open_recording
from afgpu.io.recording import Recording
from afgpu.report.drawing import STRIP_S, trace
from afgpu.report.page import write_page

_COLUMNS = (
    "record status label p_af af_burden episodes duration_s analysed_s heart_rate_bpm message"
).split()
_BINS, _MOST_DOUBTFUL, _MOST_CAUSES = 10, 12, 12
_MOST_PLAIN_ROWS = 2000  # more are compressed, to a fifth of their size
_LEAST_ODDS = 1 / 20  # against those at the threshold, for a call to be in any doubt


def _marked(row: Row) -> Row:
    """A corrected row says so, and what the model had."""
    if "corrections" not in row:
        return row
    burden = row["model_af_burden"]
    was = "no burden" if burden is None else f"a burden of {burden:.1%}"
    note = f"corrected: the model had {row['model_label']}, and {was}"
    return row | {"status": "corrected", "message": "; ".join(filter(None, [note, row["message"]]))}


def _deciding_call(row: Row) -> list[float]:
    """The start, end and probability of what is most like AF, on which the label hangs."""
    whole = [0.0, row["duration_s"], row["p_af"]]
    return max(row["af"] or [whole, *row.get("nearly_af", ())], key=lambda call: call[2])


def _nearness(p_af: float, threshold: float) -> float:
    """The ratio of two probabilities' odds: 1 if they are the same, and less if they are not."""
    odds = p_af * (1 - threshold), threshold * (1 - p_af)
    return min(odds) / max(odds)


@dataclass
class _Summary:
    """What is kept of the rows as they go by. ``doubtful`` is a heap."""

    threshold: float
    cells: list[list[Any]] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    causes: Counter[tuple[str, str]] = field(default_factory=Counter)
    examples: dict[tuple[str, str], str] = field(default_factory=dict)
    doubtful: list[tuple[float, int, Row]] = field(default_factory=list)

    def add(self, row: Row) -> None:
        self.cells.append(list(map(row.get, _COLUMNS)))
        self.counts[row.get("label") or row["status"]] += 1
        if row["status"] in ("error", "skipped"):
            self.causes[cause := (row["status"], cause_of(row))] += 1
            self.examples.setdefault(cause, row["record"])
        elif row["status"] == "ok" and row["label"] != "noisy":
            nearness = _nearness(_deciding_call(row)[2], self.threshold)
            if nearness > _LEAST_ODDS:
                keep = heapq.heappushpop if len(self.doubtful) == _MOST_DOUBTFUL else heapq.heappush
                keep(self.doubtful, (nearness, -len(self.cells), row))

    def column(self, name: str) -> list[Any]:
        at = _COLUMNS.index(name)
        return [row[at] for row in self.cells if row[at] is not None]


def _histogram(shares: list[float]) -> list[tuple[int, float]]:
    """Each tenth's count, and its bar's height from 0 to 1 on a logarithmic scale."""
    counts = np.bincount((_BINS * np.array(shares)).astype(int).clip(0, _BINS - 1), None, _BINS)
    most = math.log1p(max(counts.max(), 1))
    return [(count, round(math.log1p(count) / most, 3)) for count in counts.tolist()]


def _doubtful(rows: list[Row], folder: ResultsFolder, run: dict[str, Any]) -> Iterator[Row]:
    """Each with a strip from the middle of its deciding call, if its file is still there."""
    options = ScoreOptions().with_settings(run["options"])
    for row in rows:
        (start_s, end_s, p_af), drawn = _deciding_call(row), None
        first_s = max(min((start_s + end_s - STRIP_S) / 2, row["duration_s"] - STRIP_S), 0)
        why = "It has no signal, only the times of its beats."
        try:
            found = row["lead"] and open_recording(
                folder.source_of(row, run), options.reading, options.beats
            )
            if isinstance(found, Recording):
                lead = next((own for own in found.leads if own.name == row["lead"]), found.leads[0])
                drawn = trace(lead, first_s, 0)
        except (ReadError, OSError):
            why = "Its file has moved or changed, so it has no strip."
        yield row | {"p_af": p_af, "start_s": first_s, "trace": drawn, "why_not": why}


def _packed(cells: list[list[Any]]) -> list[list[Any]] | str:
    if len(cells) <= _MOST_PLAIN_ROWS:
        return cells
    text = json.dumps(list(zip(*cells, strict=True)), separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


def folder_report(
    path: Path, out: Path, corrections: Path | None = None, served: bool = False
) -> None:
    """A page that is ``served`` by ``afgpu review`` links to its recordings there, not to files."""
    folder, of_tables = ResultsFolder(path), path
    run, rows = folder.read_run(), folder.rows(folder.records())
    if corrections:
        (results := CorrectedFolder(path, corrections)).check_corrections()
        rows, of_tables = map(_marked, map(results.row, rows)), results.out
    summary = _Summary(run["options"].get("threshold") or 0.5)
    for row in rows:
        summary.add(row)
    tables = [file for name in NAMES if (file := of_tables / f"{name}.csv").is_file()]
    if served or (corrections and not results.has_tables(current=True)):
        tables = []
    burdens, causes = summary.column("af_burden"), summary.causes.most_common(_MOST_CAUSES)
    write_page(
        out,
        "overview.html",
        title=path.resolve().name,
        run=run,
        corrected=summary.column("status").count("corrected") if corrections else None,
        has_corrections=(path / "corrections.csv").is_file(),
        review=None if served else shlex.join(["afgpu", "review", relative_path(path, out.parent)]),
        counts=summary.counts,
        hours=sum(summary.column("duration_s")) / 3600,
        links={file.name: quote(os.fsencode(relative_path(file, out.parent))) for file in tables},
        p_af=_histogram(summary.column("p_af")),
        burden=_histogram([share for share in burdens if share]),
        without_af=burdens.count(0),
        causes=[(*cause, count, summary.examples[cause]) for cause, count in causes],
        other_causes=summary.causes.total() - sum(count for _, count in causes),
        passed=passed_over_text(run.get("passed_over", {})),
        doubtful=list(_doubtful([row for *_, row in sorted(summary.doubtful)[::-1]], folder, run)),
        rows=_packed(summary.cells),
    )
