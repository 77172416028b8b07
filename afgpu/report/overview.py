"""The page of a results folder: one sortable table."""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from afgpu.archive.folder import ResultsFolder
from afgpu.archive.rows import Row
from afgpu.datasets.corrections import Corrections, Spans, corrected
from afgpu.report.page import write_page

_COLUMNS = (
    "record status label p_af af_burden episodes duration_s analysed_s heart_rate_bpm message"
)


def _corrected_row(row: Row, spans: Spans) -> Row:
    af = np.array([episode[:2] for episode in row["af"]])
    now = corrected(row["label"], af, np.array(row["unanalysable"]), row["duration_s"], spans)
    was = "no burden" if row["af_burden"] is None else f"a burden of {row['af_burden']:.1%}"
    note = f"corrected: the model had {row['label']}, and {was}"
    message = "; ".join(filter(None, [note, row["message"]]))
    cells = {"label": now.label, "af_burden": now.burden, "episodes": len(now.af)}
    return row | cells | {"status": "corrected", "analysed_s": now.analysed_s, "message": message}


def folder_report(path: Path, out: Path, corrections: Path | None = None) -> None:
    folder, spans = ResultsFolder(path), Corrections(corrections, True).spans if corrections else {}
    run, records = folder.read_run(), folder.records()
    if strangers := sorted(set(spans) - set(records)):
        warnings.warn(
            f"{corrections} corrects {strangers[0]}, which is not in {path}", stacklevel=3
        )
    rows = list(folder.rows(records))
    for row in rows:
        if row["status"] == "ok" and row["record"] in spans:
            row |= _corrected_row(row, spans[row["record"]])
    write_page(
        out,
        "overview.html",
        title=path.resolve().name,
        run=run,
        corrected=sum(row["status"] == "corrected" for row in rows) if corrections else None,
        counts=Counter(row.get("label") or row["status"] for row in rows),
        hours=sum(row.get("duration_s", 0) for row in rows) / 3600,
        rows=[list(map(row.get, _COLUMNS.split())) for row in rows],
    )
