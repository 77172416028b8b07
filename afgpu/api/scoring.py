"""``afgpu.score_files``: many files to a table, and to a results folder if one is named."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afgpu.analysis.options import ScoreOptions
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.api.tables import frames_of
from afgpu.archive.rows import STORED_ARRAYS, Row
from afgpu.archive.run import (
    ArchiveOptions,
    score_archive,
    scored_rows,
    sources_of_shard,
    without_table,
)
from afgpu.archive.tables import RESULT_COLUMNS, Tables
from afgpu.batching.analyser import Analyser
from afgpu.checks import checked, described
from afgpu.datasets.cohort import Cohort, cohort_of
from afgpu.datasets.follow_up import Blanking
from afgpu.errors import UsageError
from afgpu.io.discover import survey
from afgpu.io.given import is_path
from afgpu.io.recording import ReadOptions
from afgpu.models.devices import Device, named_device

if TYPE_CHECKING:
    from pandas import DataFrame

Paths = str | Path | Iterable[str | Path]


def listed(paths: Any) -> list[str | Path]:
    """Return one path or several as a list, and refuse anything else."""
    every = [paths] if is_path(paths) else list(paths)
    if wrong := [one for one in every if not is_path(one)]:
        raise UsageError(
            f"paths must be files or folders; not {described(wrong[0])}. afgpu.score takes arrays"
        )
    return every


def analyser_of_run(model: ModelGiven, scoring: ScoreOptions, archive: ArchiveOptions) -> Analyser:
    """Return a run's analyser. For a cluster it stays on the CPU, as it only sends the model."""
    return analyser_for(model, replace(scoring, device="cpu") if archive.on_cluster else scoring)


@checked()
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
    device: Device = None,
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
    encoding: str | None = None,
    keep_ids: bool = False,
    threshold: float | None = None,
    times: bool = False,
    join: str | Path | None = None,
    with_patients: bool = False,
    with_hours: bool = False,
    blanking: int | None = None,
    blanking_from: str | None = None,
) -> "DataFrame | tuple[DataFrame, ...]":
    """Score files and folders. The options are the flags of ``afgpu score``.

    Args:
        out: A results folder to write, or to resume. Without it, nothing is written.
        with_episodes: Return the table of ``episodes.csv`` too, as the second of a pair.
        with_events: Return that of ``events.csv`` too, after those.
        with_patients: Return that of ``patients.csv`` too, after those.
        with_hours: Return that of ``hours.csv`` too, as the last.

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
    table = None if join is None else Path(join)
    named = str(named_device(device)) if device else None
    archive = ArchiveOptions(
        folder,
        shard,
        scheduler,
        *outputs,
        devices,
        named,
        table,
        Blanking.given(blanking, blanking_from),
    )
    reading = ReadOptions.given(
        lead, fs, units, signals=signals, encoding=encoding, keep_ids=keep_ids
    )
    scoring = ScoreOptions(
        None,
        reading,
        beats,
        min_episode,
        device,
        workers,
        compile,
        flutter=flutter,
        threshold=threshold,
        times=times,
    )
    rows, cohort = _rows(listed(paths), analyser_of_run(model, scoring, archive), archive)
    if cohort.unmatched:
        count, first = len(cohort.unmatched), cohort.unmatched[0]
        warnings.warn(
            f"{cohort.table}: {count:,} rows were not joined, such as {first}", stacklevel=2
        )
    wanted = {"episodes": with_episodes, "events": with_events, "patients": with_patients}
    return frames_of(Tables(cohort, times), rows, **wanted, hours=with_hours)


def _rows(
    paths: list[str | Path], analyser: Analyser, archive: ArchiveOptions
) -> tuple[Iterable[Row], Cohort]:
    found = survey(paths, analyser.options.beats, analyser.options.reading)
    if archive.out:
        folder, resumed = score_archive(found, analyser, archive)
        return folder.table_rows(resumed.records), folder.cohort
    every = without_table(found.sources, archive.join)
    cohort = cohort_of(every, archive.join, RESULT_COLUMNS, analyser.reading.encoding).with_dates(
        archive.blanking, analyser.options.times
    )
    sources = sources_of_shard(every, archive.shard)
    groups = scored_rows(analyser, sources, archive)
    by_record = {
        row["record"]: row | dict.fromkeys(STORED_ARRAYS) for group in groups for row in group
    }
    return [by_record[source.record] for source in sources], cohort
