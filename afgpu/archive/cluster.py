"""Scoring on a dask.distributed cluster. Workers read the files; only the client writes."""

import logging
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, nullcontext, suppress
from copy import copy
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import torch

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.archive.rows import Row, row_of
from afgpu.archive.scoring import analysed_row
from afgpu.batching.analyser import Analyser
from afgpu.batching.process import keep_freed_memory
from afgpu.batching.workers import analyse_all
from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.io.discover import Source
from afgpu.models.checkpoint import from_bytes, verified_bytes
from afgpu.models.devices import Device, choose_device, choose_devices

# A task holds files up to either limit. A GPU needs many to fill its batches.
_TASK_LIMITS = {"cpu": (128, 2**23), "cuda": (16_384, 2**31)}
_MOST_TASKS, _POLL_S, _CONNECT_S, _WORKERLESS_S = 2048, 2, 15, 600
_CARRY_ON = "What was done is kept; repeat the command to carry on"
_analysers: dict[tuple[bytes, ScoreOptions], Analyser] = {}
_loading, _whole_worker = threading.Lock(), threading.Lock()


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise UsageError(
            "--scheduler and --devices need dask: pip install 'afgpu[dask]'"
        ) from error
    return distributed


def _check_version(theirs: object, ours: str) -> None:
    if theirs != ours:
        has = f"afgpu {theirs}" if isinstance(theirs, str) else "no afgpu"
        raise UsageError(f"a dask worker has {has}, and this is {ours}; install the same on all")


def _readers(addresses: Sequence[str]) -> int:
    """On a worker with a GPU, its share of the cores. ``addresses`` are those of all workers."""
    from dask.system import CPU_COUNT  # torch would say 1, as dask limits its workers' threads

    hosts = Counter(urlsplit(address).hostname for address in addresses)
    sharing = max(hosts[urlsplit(_distributed().get_worker().address).hostname], 1)
    return max(min(CPU_COUNT, (os.cpu_count() or 1) // sharing), 1)


def _score_on_worker(
    version: str,
    checkpoint: bytes,
    options: ScoreOptions,
    addresses: Sequence[str],
    sources: list[Source],
) -> list[Row]:
    _check_version(afgpu.__version__, version)
    with _loading:
        if (checkpoint, options) not in _analysers:
            keep_freed_memory()
            _analysers.clear()
            try:
                model = from_bytes(checkpoint, options.device)
            except UsageError as error:
                raise UsageError(f"on a dask worker: {error}") from error
            _analysers[checkpoint, options] = Analyser(options, model)
        analyser = copy(_analysers[checkpoint, options])
    serves = analyser.budget.served
    workers = options.workers or (_readers(addresses) if serves else 1)
    analyser.options = replace(options, workers=workers)
    # One task's readers take all of a worker's cores, and torch compiles on one thread only.
    with _whole_worker if serves or options.compile else nullcontext():
        return [row for group in analyse_all(analyser, sources, analysed_row) for row in group]


def _size(path: str) -> int:
    """Near enough to share out the work: of a WFDB record, that of its usual signal file."""
    for candidate in (f"{path.removesuffix('.hea')}.dat", path):
        with suppress(OSError):
            return os.path.getsize(candidate)
    return 0


def _own_kind() -> str:
    """On a worker, the kind of device that it takes if none is named."""
    return choose_device(None).type


def _kind_for_tasks(client: Any, device: Device) -> str:
    """Any worker may get any task, and one without a GPU would take long over a GPU's."""
    kinds = [str(device)] if device else client.run(_own_kind, on_error="ignore").values()
    return "cuda" if kinds and all("cuda" in kind for kind in kinds) else "cpu"


def _tasks(sources: Sequence[Source], kind: str, workers: int) -> Iterator[list[Source]]:
    most_files, most_bytes = _TASK_LIMITS[kind]
    most_files = min(most_files, -(-len(sources) // max(workers, 1)))
    task, size = list[Source](), 0
    for record, path in sources:
        task.append(Source(record, os.path.abspath(path)))
        size += _size(path)
        if len(task) == most_files or size > most_bytes:
            yield task
            task, size = [], 0
    if task:
        yield task


class _Watch:
    """Checks each worker that joins, and that some are there."""

    def __init__(self, client: Any) -> None:
        self.client, self.workers, self.alone_since = client, set[str](), 0.0

    def look(self) -> int:
        """The number of workers."""
        if self.client.status != "running":
            raise ConnectionError
        workers = set(self.client.nthreads())
        if new := sorted(workers - self.workers):
            found = self.client.run(
                lambda: __import__("afgpu").__version__, workers=new, on_error="return"
            )
            for version in (one for one in found.values() if not isinstance(one, OSError)):
                _check_version(version, afgpu.__version__)
        self.workers = workers
        if workers:
            self.alone_since = 0.0
        elif not self.alone_since:
            self.alone_since = time.monotonic()
            print(
                "The dask scheduler has no workers; waiting for one.", file=sys.stderr, flush=True
            )
        elif time.monotonic() - self.alone_since > _WORKERLESS_S:
            raise AfgpuError(f"the dask scheduler had no workers for ten minutes. {_CARRY_ON}")
        return len(workers)


def _run_tasks(
    client: Any, checkpoint: bytes, options: ScoreOptions, sources: Sequence[Source], name: str
) -> Iterator[list[Row]]:
    """Dask gives a lost worker's tasks to another. One that kills its workers gets error rows."""
    distributed, watch, running = _distributed(), _Watch(client), dict[Any, list[Source]]()
    while not (workers := watch.look()):
        time.sleep(_POLL_S / 10)
    tasks = _tasks(sources, _kind_for_tasks(client, options.device), workers)
    # A task and not scattered data, so that it outlives the worker that first held it.
    held = client.submit(bytes, checkpoint)

    def submit(task: list[Source]) -> None:
        arguments = afgpu.__version__, held, options, sorted(watch.workers), task
        running[client.submit(_score_on_worker, *arguments, pure=False)] = task

    while True:
        for task in islice(tasks, max(_MOST_TASKS - len(running), 0)):
            submit(task)
        if not running:
            return
        try:
            with client.as_current():
                done = distributed.wait(list(running), _POLL_S, "FIRST_COMPLETED").done
        except TimeoutError:
            watch.look()
            continue
        for future in done:
            task = running.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:
                cause = ReadError(f"{Path(task[0].path).name}: workers died while scoring it")
                if len(task) == 1:
                    yield [row_of(task[0], cause, name)]
                for source in task if len(task) > 1 else ():
                    submit([source])
            future.release()


def rows_from_cluster(
    address: str,
    analyser: Analyser,
    device: str | None,
    sources: Sequence[Source],
    workers: int | None = None,
) -> Iterator[list[Row]]:
    """Yield the sources' rows from a dask scheduler, whose workers use ``device``."""
    distributed, paths, model = _distributed(), dict(sources), analyser.model
    for name in ("distributed", "distributed.client"):  # our errors say it in one line
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no dask scheduler answers at {address}") from error
    options = replace(analyser.options, device=device, workers=analyser.options.workers or workers)
    with closing(client):
        try:
            for group in _run_tasks(client, verified_bytes(model), options, sources, model.name):
                yield [row | {"path": paths[row["record"]]} for row in group]
        except AfgpuError:
            raise
        except Exception as error:
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise AfgpuError(f"the dask scheduler at {address} was lost. {_CARRY_ON}") from error


def _visible_as_first(gpu: torch.device) -> dict[str, str]:
    """The setting under which a process sees only this GPU."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return {"CUDA_VISIBLE_DEVICES": visible.split(",")[gpu.index] if visible else str(gpu.index)}


def rows_from_devices(
    count: int, analyser: Analyser, device: str | None, sources: Sequence[Source]
) -> Iterator[list[Row]]:
    """Yield the sources' rows from a local cluster of ``count`` GPUs or CPU processes."""
    distributed, devices = _distributed(), choose_devices(device, count)
    import dask

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    each = local | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    environments = [_visible_as_first(own) if own.type == "cuda" else {} for own in devices]
    nannies = ({"cls": distributed.Nanny, "options": each | {"env": own}} for own in environments)
    workers = dict(enumerate(nannies))
    scheduler = {"cls": distributed.Scheduler, "options": local | {"port": 0, "dashboard": False}}
    with (
        dask.config.set({"distributed.worker.daemon": False}),  # workers start their own readers
        distributed.SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster,
    ):
        readers = max(1, torch.get_num_threads() // count)
        address, kind = cluster.scheduler_address, devices[0].type
        yield from rows_from_cluster(address, analyser, kind, sources, readers)
