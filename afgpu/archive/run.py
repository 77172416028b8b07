"""Scoring an archive into a results folder, from wherever an earlier run got to."""

import os
import platform
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy
import torch

from afgpu import __version__
from afgpu.archive import cluster
from afgpu.archive.corrected import refresh_corrected
from afgpu.archive.folder import ResultsFolder, differences
from afgpu.archive.rows import Row
from afgpu.archive.scoring import analysed_row
from afgpu.archive.shards import parse_shard
from afgpu.batching.analyser import Analyser
from afgpu.batching.workers import analyse_all
from afgpu.datasets.follow_up import Blanking
from afgpu.errors import ReadError, UsageError
from afgpu.io.containers import resolve
from afgpu.io.discover import Source, Survey, fingerprint
from afgpu.io.formats import format_of
from afgpu.io.output import relative_path
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import model_hash

_ADVICE = "choose another --out, or pass --overwrite to discard them"


@dataclass(frozen=True)
class ArchiveOptions:
    """Where a run's results go, what else is written, and which machines do the work."""

    out: Path | None = None
    shard: str | None = None
    scheduler: str | None = None
    overwrite: bool = False
    parquet: bool = False
    annotations: bool = False
    devices: int = 1
    device: str | None = None  # of a cluster's workers
    join: Path | None = None
    blanking: Blanking | None = None

    def __post_init__(self) -> None:
        if self.scheduler and self.devices > 1:
            raise UsageError("--devices starts a cluster of its own; leave out --scheduler")

    @property
    def on_cluster(self) -> bool:
        return bool(self.scheduler) or self.devices > 1


@dataclass
class Resumed:
    """The records of a run, how many were done before, and whose files have since changed."""

    records: list[str]
    kept: int = 0
    changed: list[str] = field(default_factory=list)


def _describe(analyser: Analyser, options: ArchiveOptions) -> dict[str, Any]:
    versions = {"afgpu": __version__, "torch": str(torch.__version__), "numpy": numpy.__version__}
    own = "{}/{}".format(*parse_shard(options.shard)) if options.shard else None
    elsewhere = (options.device or "any").partition(":")[0]
    return {
        "versions": versions | {"python": platform.python_version()},
        "model": {"name": analyser.model.name, "sha256": model_hash(analyser.model)},
        "beats_alone": not analyser.model.design.needs_signal,
        "options": analyser.options.settings() | {"shard": own},
        "device": elsewhere if options.on_cluster else analyser.runner.device.type,
    }


def _with_stored_names(
    folder: ResultsFolder, sources: list[Source], reading: ReadOptions
) -> list[Source]:
    """A recording inside a file keeps the name that an earlier release gave it."""
    if not (folder.path / "run.json").is_file():
        return sources

    def own_name(path: str) -> tuple[str, str] | None:
        with suppress(ReadError, OSError):
            file, part = resolve(Path(path))
            if part and (own := format_of(file)):
                return os.path.realpath(str(file)), own.own_part(file, part, reading)
        return None

    records = {source.record for source in sources}
    stored = {
        own_name(one.path): one
        for one in folder.sources(folder.read_run())
        if one.record not in records
    }
    stored.pop(None, None)
    return [stored.get(own_name(one.path), one) for one in sources] if stored else sources


def _still_to_do(
    folder: ResultsFolder, sources: Sequence[Source], beats: str | None, beats_wanted: bool
) -> tuple[list[Source], list[str], list[Row]]:
    """Return the sources without a current result, the changed records, and rows to append.

    Those rows are of failed files that are now gone, and of results whose files have a new path.
    """
    paths, states, moved = dict(sources), dict[str, str](), dict[str, Row]()
    files = cache(lambda: {str(above) for path in paths.values() for above in Path(path).parents})
    run = folder.read_run() if (folder.path / "run.json").is_file() else {}
    for row in folder.scan():  # a record's last row wins
        record, status = row["record"], row["status"]
        # A folder of format 1 or 2 may have one row for a file of several exams.
        is_split = record not in paths and row.get("path") in files()
        if status == "removed" or is_split or (record not in paths and status != "ok"):
            states[record] = "removed" if status == "removed" else "gone"
            continue
        # Before format 4, a row has only the fingerprint's first two parts.
        same = record in paths and fingerprint(paths[record], beats).startswith(
            row.get("fingerprint", "?")
        )
        if not (
            same or (record in paths and _same_file(str(folder.source_of(row, run)), paths[record]))
        ):
            raise UsageError(
                f"{folder.path} holds results of other inputs ({row['path']}); {_ADVICE}"
            )
        lacks_beats = beats_wanted and status == "ok" and not folder.has_beats(row)
        lacking = status == "error" or lacks_beats
        changed = not same and status == "ok"
        states[record] = "changed" if changed else "done" if same and not lacking else "undone"
        moved.pop(record, None)
        if states[record] == "done" and row["path"] != paths[record]:
            moved[record] = row | {"path": paths[record]}
    waiting = [source for source in sources if states.get(source.record) != "done"]
    altered = sorted(record for record, state in states.items() if state == "changed")
    gone = [
        {"record": one, "status": "removed"} for one, state in states.items() if state == "gone"
    ]
    return waiting, altered, [*gone, *moved.values()]


def _same_file(one: str, other: str) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def scored_rows(
    analyser: Analyser, sources: Sequence[Source], options: ArchiveOptions
) -> Iterator[list[Row]]:
    """Yield the sources' rows a group at a time, from this machine or from a cluster."""
    if not (options.on_cluster and sources):
        return analyse_all(analyser, sources, analysed_row)
    if options.scheduler:
        return cluster.rows_from_cluster(options.scheduler, analyser, options.device, sources)
    return cluster.rows_from_devices(options.devices, analyser, options.device, sources)


def without_table(sources: list[Source], table: Path | None) -> list[Source]:
    """The table that is joined may lie among the recordings, and is none of them."""
    if table is None:
        return sources
    kept = [
        one
        for one in sources
        if not (one.path.endswith(table.name) and _same_file(one.path, str(table)))
    ]
    return kept or sources


def sources_of_shard(sources: list[Source], shard: str | None) -> list[Source]:
    """Return the sources that belong to the shard ``I/N``, by a checksum of their names."""
    index, count = parse_shard(shard) if shard else (0, 1)
    if count == 1:
        return sources
    return [one for one in sources if zlib.crc32(os.fsencode(one.record)) % count == index]


def _check_resumable(folder: ResultsFolder, run: dict[str, Any]) -> None:
    if not (folder.path / "run.json").is_file():
        raise UsageError(f"{folder.path} holds tables that afgpu did not write; {_ADVICE}")
    stored = folder.read_run()
    if stored["model"]["sha256"] != run["model"]["sha256"]:
        made_by = f"{stored['model']['name']}, under afgpu {stored['versions']['afgpu']}"
        raise UsageError(
            f"{folder.path} holds results of another model ({made_by}). To add to them, give that "
            "model's file as --model; --overwrite discards them"
        )
    if unlike := differences(stored, run):
        raise UsageError(f"{folder.path} holds results of another {', '.join(unlike)}; {_ADVICE}")


def score_archive(
    found: Survey,
    analyser: Analyser,
    options: ArchiveOptions,
    show_progress: Callable[..., Iterable[list[Row]]] = lambda groups, *_, **__: groups,
) -> tuple[ResultsFolder, Resumed]:
    """Score what the folder ``options.out`` lacks, and write its tables."""
    assert options.out is not None
    folder = ResultsFolder(options.out)
    table = options.join or (None if options.overwrite else folder.earlier_join())
    every = without_table(found.sources, table)
    every = (
        every if options.overwrite else _with_stored_names(folder, every, analyser.options.reading)
    )
    sources = sources_of_shard(every, options.shard)
    records, run = [source.record for source in sources], _describe(analyser, options)
    if not options.overwrite and (folder.path / "run.json").is_file():
        run["options"]["encoding"] = run["options"]["encoding"] or folder.read_run()["options"].get(
            "encoding"
        )
    run["passed_over"] = dict(found.passed.most_common())
    run["scored_from"] = relative_path(".", folder.path)
    blanking = options.blanking or (None if options.overwrite else folder.earlier_blanking())
    folder.join(run, every, table, blanking)
    with folder.locked():
        if options.overwrite:
            folder.clear()
        elif folder.holds_results():
            _check_resumable(folder, run)
        beats = analyser.options.beats
        waiting, changed, amended = _still_to_do(folder, sources, beats, options.annotations)
        folder.write_run(run, complete=False)
        folder.append([amended])
        groups = scored_rows(analyser, waiting, options)
        folder.append(show_progress(groups, len(waiting), size=len))
        folder.finish(run, records, options.parquet, options.annotations)
    refresh_corrected(folder.path)
    return folder, Resumed(records, len(sources) - len(waiting), changed)
