"""Scoring on a dask.distributed cluster. Workers read the files; only the client writes."""

import os
import tempfile
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from afgpu.analysis.memory import keep_freed_memory
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.scorer import Scorer
from afgpu.archive.entries import Entry, entry_of, scored_entries
from afgpu.errors import ReadError, UsageError
from afgpu.io.discover import Source, fingerprint
from afgpu.models.checkpoint import load, to_bytes

_TASK_FILES, _TASK_BYTES = 128, 2**23
_scorers: dict[tuple[bytes, ScoreOptions], Scorer] = {}
_loading = threading.Lock()


def _score_on_worker(
    checkpoint: bytes, options: ScoreOptions, sources: list[Source]
) -> list[Entry]:
    with _loading:
        if (checkpoint, options) not in _scorers:
            keep_freed_memory()
            _scorers.clear()
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "model")).write_bytes(checkpoint)
                _scorers[checkpoint, options] = Scorer(options, load(path, options.device))
        scorer = _scorers[checkpoint, options]
    return list(scored_entries(scorer, sources))


def _tasks(sources: Sequence[Source], beats: str | None) -> Iterator[list[Source]]:
    task, size = list[Source](), 0
    for record, path in sources:
        task.append(Source(record, os.path.abspath(path)))
        size += int(fingerprint(path, beats).partition(":")[0])
        if len(task) == _TASK_FILES or size > _TASK_BYTES:
            yield task
            task, size = [], 0
    if task:
        yield task


def entries_from_cluster(
    address: str, scorer: Scorer, sources: Sequence[Source]
) -> Iterator[Entry]:
    """Dask gives a lost worker's tasks to another. One that kills its workers gets error rows."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise UsageError("--scheduler needs dask: pip install 'afgpu[dask]'") from error
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no dask scheduler answers at {address}") from error
    options, paths = replace(scorer.options, workers=scorer.options.workers or 1), dict(sources)
    tasks, running = _tasks(sources, options.beats), dict[Any, list[Source]]()
    with client:
        # A task and not scattered data, so that it outlives the worker that first held it.
        checkpoint, finished = (
            client.submit(bytes, to_bytes(scorer.model)),
            as_completed(loop=client.loop),
        )

        def submit(task: list[Source]) -> None:
            future = client.submit(_score_on_worker, checkpoint, options, task, pure=False)
            running[future] = task
            finished.add(future)

        for task in islice(tasks, 2048):
            submit(task)
        for future in finished:
            task = running.pop(future)
            try:
                entries = future.result()
            except KilledWorker:
                cause = ReadError(f"{Path(task[0].path).name}: workers died while scoring it")
                entries = [entry_of(task[0], cause, scorer.model.name)] if len(task) == 1 else []
                for source in task if len(task) > 1 else []:
                    submit([source])
            yield from (entry | {"path": paths[entry["record"]]} for entry in entries)
            future.release()
            for task in islice(tasks, 1):
                submit(task)
