"""``afgpu.score_files``: many files to a table, and to a results folder if one is named."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afgpu.analysis.options import ScoreOptions
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.archive.rows import EPISODE_COLUMNS, EVENT_COLUMNS, RECORD_COLUMNS, Row
from afgpu.archive.run import ArchiveOptions, score_archive, scored_rows, sources_of_shard
from afgpu.batching.analyser import Analyser
from afgpu.errors import UsageError
from afgpu.io.discover import survey
from afgpu.io.given import is_path
from afgpu.io.recording import ReadOptions

if TYPE_CHECKING:
    from pandas import DataFrame

Paths = str | Path | Iterable[str | Path]


def listed(paths: Any) -> list[str | Path]:
    return [paths] if is_path(paths) else list(paths)


def frame_of(columns: Mapping[str, type], rows: Iterable[Sequence[Any]]) -> "DataFrame":
    """Whole numbers stay whole where some are missing."""
    from pandas import DataFrame

    numbers = {name: kind for name, kind in columns.items() if kind is not str}
    kinds = {name: "Int64" if kind is int else kind for name, kind in numbers.items()}
    return DataFrame(list(rows), columns=list(columns)).astype(kinds)


def analyser_of_run(model: ModelGiven, scoring: ScoreOptions, archive: ArchiveOptions) -> Analyser:
    """On a cluster, the device is the workers'. Here the model is only described and sent."""
    return analyser_for(model, replace(scoring, device="cpu") if archive.on_cluster else scoring)


def score_files(
    paths: Paths,
    out: str | Path | None = None,
    *,
    model: ModelGiven = None,
    lead: str | int | None = None,
    fs: float | None = None,
    units: str | None = None,
    beats: str | None = None,
    min_episode: float = 30.0,
    device: str | None = None,
    devices: int = 1,
    workers: int | None = None,
    compile: bool = False,
    shard: str | None = None,
    scheduler: str | None = None,
    parquet: bool = False,
    annotations: bool = False,
    overwrite: bool = False,
    with_episodes: bool = False,
    with_events: bool = False,
    flutter: str = "other",
    signals: str | None = None,
) -> "DataFrame | tuple[DataFrame, ...]":
    """Score files and folders. The options are the flags of ``afgpu score``.

    Args:
        out: A results folder to write, or to resume. Without it, nothing is written.
        with_episodes: Return the table of ``episodes.csv`` too, as the second of a pair.
        with_events: Return that of ``events.csv`` too, as the last.

    Returns:
        The table of ``records.csv``. A file that cannot be read has the ``status`` ``error``.

    >>> records = afgpu.score_files(["recordings", "night.edf"]).set_index("record")
    >>> records.label["night"], records.status["labels"]
    ('af', 'skipped')
    """
    if out is None and (parquet or annotations or overwrite):
        raise UsageError("parquet, annotations and overwrite go with out")
    folder = None if out is None else Path(out)
    outputs = overwrite, parquet, annotations
    archive = ArchiveOptions(folder, shard, scheduler, *outputs, devices, device)
    reading = ReadOptions.given(lead, fs, units, signals)
    scoring = ScoreOptions(
        None, reading, beats, min_episode, device, workers, compile, flutter=flutter
    )
    rows = _rows(listed(paths), analyser_of_run(model, scoring, archive), archive)
    records = frame_of(RECORD_COLUMNS, (list(map(row.get, RECORD_COLUMNS)) for row in rows))
    tables = [records]
    for wanted, key, columns in (
        (with_episodes, "af", EPISODE_COLUMNS),
        (with_events, "events", EVENT_COLUMNS),
    ):
        if wanted:
            cells = ([row["record"], *one] for row in rows for one in row.get(key, ()))
            tables.append(frame_of(columns, cells))
    return tuple(tables) if tables[1:] else records


def _rows(paths: list[str | Path], analyser: Analyser, archive: ArchiveOptions) -> list[Row]:
    found = survey(paths, analyser.options.beats, analyser.options.reading)
    if archive.out:
        folder, resumed = score_archive(found, analyser, archive)
        return list(folder.rows(resumed.records))
    sources = sources_of_shard(found.sources, archive.shard)
    groups = scored_rows(analyser, sources, archive)
    by_record = {row["record"]: row | {"beats": None} for group in groups for row in group}
    return [by_record[source.record] for source in sources]
