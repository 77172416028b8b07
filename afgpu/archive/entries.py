"""What a results folder keeps of each recording, and the tables that are made from it."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.atomic import replacing
from afgpu.io.discover import Source
from afgpu.io.formats.wfdb_annotations import encode_rhythms
from afgpu.io.output import write_table

if TYPE_CHECKING:
    from afgpu.analysis.result import Result
    from afgpu.analysis.scorer import Scorer

Entry = dict[str, Any]
RECORD_COLUMNS: dict[str, type] = {
    **dict.fromkeys(("record", "path", "status", "message", "lead"), str),
    **dict.fromkeys(("fs_hz", "duration_s", "analysed_s"), float),
    "label": str,
    "p_af": float,
    "af_burden": float,
    "episodes": int,
    "heart_rate_bpm": int,
    "rate": str,
    "model": str,
}
EPISODE_COLUMNS: dict[str, type] = {"record": str, "start_s": float, "end_s": float, "p_af": float}


def entry_of(source: Source, outcome: "Result | ReadError", model: str) -> Entry:
    """A row of records.csv, with the recording's AF and unanalysable spans."""
    entry: Entry = {"record": source.record, "path": source.path, "model": model}
    if isinstance(outcome, ReadError):
        status = "skipped" if isinstance(outcome, NotARecordingError) else "error"
        return entry | {"status": status, "message": str(outcome), "af": [], "unanalysable": []}
    burden = outcome.af_burden
    return entry | {
        "model": outcome.model,
        "status": "ok",
        "message": "; ".join(outcome.notes),
        "lead": outcome.lead,
        "fs_hz": outcome.fs_hz and round(outcome.fs_hz, 4),
        "duration_s": round(outcome.duration_s, 3),
        "analysed_s": round(outcome.analysed_s, 3),
        "label": outcome.label,
        "p_af": round(outcome.p_af, 4),
        "af_burden": burden and round(burden, 5),
        "episodes": len(outcome.episodes),
        "heart_rate_bpm": outcome.heart_rate_bpm,
        "rate": outcome.rate,
        "af": [[round(a, 3), round(b, 3), round(p, 4)] for a, b, p in outcome.episodes],
        "unanalysable": outcome.unanalysable.round(3).tolist(),
    }


def scored_entries(scorer: "Scorer", sources: Iterable[Source]) -> Iterator[Entry]:
    return (entry_of(*outcome, scorer.model.name) for outcome in scorer.score_files(sources))


def write_tables(folder: Path, entries: Callable[[], Iterable[Entry]], suffix: str) -> None:
    episodes = ([entry["record"], *span] for entry in entries() for span in entry["af"])
    write_table(folder / f"episodes.{suffix}", EPISODE_COLUMNS, episodes)
    records = ([entry.get(name) for name in RECORD_COLUMNS] for entry in entries())
    write_table(folder / f"records.{suffix}", RECORD_COLUMNS, records)


def write_annotations(folder: Path, entry: Entry) -> None:
    """WFDB rhythm changes: ``(AFIB``, ``(NOISE`` where not analysable, and otherwise ``(N``."""
    spans = [(a, b, "AFIB") for a, b, _ in entry["af"]]
    spans += [(a, b, "NOISE") for a, b in entry["unanalysable"]]
    changes = (
        {0.0: "N"} | {end: "N" for _, end, _ in spans} | {start: name for start, _, name in spans}
    )
    inside = sorted(change for change in changes.items() if change[0] < entry["duration_s"])
    path = folder / f"{entry['record']}.af"
    if not Path(os.path.abspath(path)).is_relative_to(os.path.abspath(folder)):
        raise ReadError(f"{folder.parent}: a record's name points outside the results folder")
    with replacing(path) as partial:
        partial.write_bytes(encode_rhythms(inside, entry["fs_hz"] or 1000.0))
