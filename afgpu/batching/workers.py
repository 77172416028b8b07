"""Spreading the analysis of many files over processes.

Each process claims files as it needs them, and reads them, batches them and sums them up. On the
CPU it also runs the model. A GPU belongs to the first process, to which the others hand their
batches. Each of them reads its next batch while the last is on the GPU.
"""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import wait
from typing import Any, TypeVar

import torch

from afgpu.analysis.blocks import Outcome, Pending
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.batching.batches import Batch, Budget
from afgpu.batching.connection import SharedConnection
from afgpu.batching.forking import reader_context
from afgpu.batching.process import become_helper
from afgpu.batching.scheduling import Executor, in_shared_batches
from afgpu.errors import AfgpuError
from afgpu.models.checkpoint import from_bytes, verified_bytes
from afgpu.models.model import Model

Item = TypeVar("Item")
_LEAST_FILES_EACH = 2  # on the CPU. With fewer, threads share out a recording's batches more evenly
_BYTES_A_SAMPLE = 5  # of shared memory: a float32, and room for padding and the rest of a batch
_GROUPS, _MOST_IN_A_GROUP = 200, 64
_FULLY_HOLDING = 8  # readers. More of them share the samples that so many may hold


def analyse_all(
    analyser: Analyser,
    items: Sequence[Item],
    analyse: Callable[[Any, Item], Pending[Outcome]],
) -> Iterator[list[Outcome]]:
    """Yield what ``analyse`` returns for each item, some at a time, and not quite in order."""
    serves, wanted = analyser.budget.served, analyser.options.workers or torch.get_num_threads()
    processes = min(wanted, len(items) if serves else len(items) // _LEAST_FILES_EACH)
    is_worthwhile = len(items) > 1 if serves else processes > 1
    if is_worthwhile and _may_start_processes(analyser):
        threads = 1 if serves else wanted // processes
        return _in_processes(analyser, _Task(type(analyser), items, analyse, threads), processes)
    analyses = (analyse(analyser, item) for item in items)
    return _in_threads(analyser, analyses, analyser.budget.streams if serves else wanted)


def analyse_in_order(
    analyser: Analyser,
    items: Sequence[Item],
    analyse: Callable[[Any, Item], Pending[Outcome]],
) -> Iterator[Outcome]:
    """Yield what ``analyse`` returns for each item, in the order of the items."""
    early, due = dict[int, Outcome](), 0
    for some in analyse_all(analyser, list(enumerate(items)), partial(_numbered, analyse)):
        early.update(some)
        while due in early:
            yield early.pop(due)
            due += 1


def _numbered(
    analyse: Callable[[Any, Item], Pending[Outcome]], analyser: Analyser, item: tuple[int, Item]
) -> Pending[tuple[int, Outcome]]:
    return item[0], (yield from analyse(analyser, item[1]))


def _may_start_processes(analyser: Analyser) -> bool:
    """Without fork, a new process runs the user's script again, so it must be asked for.

    A daemon, such as a dask worker, is one of a pool that already shares the cores out. It starts
    only the readers that were asked for to feed its GPU, as threads cannot read side by side.
    """
    asked = analyser.options.workers is not None
    if multiprocessing.current_process().daemon:
        return asked and analyser.budget.served
    return asked or sys.platform == "linux"


def _in_threads(
    analyser: Analyser, analyses: Iterator[Pending[Outcome]], count: int
) -> Iterator[list[Outcome]]:
    """A core does more with a batch of its own than with a share of each small operation."""
    if count == 1 or analyser.options.compile:
        yield from in_shared_batches(analyses, analyser.device())
        return
    with _thread_pool(count) as threads:
        device = Executor(
            lambda batch: threads.submit(analyser.decide, batch).result, analyser.budget, count + 1
        )
        yield from in_shared_batches(analyses, device)


@contextmanager
def _thread_pool(count: int) -> Iterator[ThreadPoolExecutor]:
    cores = torch.get_num_threads()
    share = max(1, cores // count)
    torch.set_num_threads(share)
    pool = ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(share,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)


@dataclass(frozen=True)
class _Task:
    analyser_class: type[Analyser]
    items: Sequence[Any]
    analyse: Callable[[Any, Any], Pending[Any]]
    threads: int


def _claimed(items: Sequence[Item], taken: Any) -> Iterator[Item]:
    """Many files are claimed in groups of neighbours, which shrink as the end nears."""
    while True:
        with taken.get_lock():
            at = taken.value
            taken.value = stop = at + min(1 + (len(items) - at) // _GROUPS, _MOST_IN_A_GROUP)
        if at >= len(items):
            return
        yield from items[at:stop]


def _work(
    model: Model | bytes,
    options: ScoreOptions,
    budget: Budget,
    task: _Task,
    taken: Any,
    connection: SharedConnection,
) -> None:
    become_helper()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    try:
        loaded = from_bytes(model) if isinstance(model, bytes) else model
        analyser = task.analyser_class(options, loaded)
        analyser.budget = budget
        analyses = map(partial(task.analyse, analyser), _claimed(task.items, taken))
        if budget.served:
            ended = in_shared_batches(analyses, Executor(connection.submit, budget))
        else:
            ended = _in_threads(analyser, analyses, task.threads)
        for outcomes in ended:
            connection.send(outcomes)
        connection.send(None)
    except Exception as error:
        with suppress(OSError):
            connection.send(error)


@contextmanager
def _not_a_daemon() -> Iterator[None]:
    """Python lets no daemon have children, lest they be orphaned. Ours end with their parent."""
    current = multiprocessing.current_process()
    was_daemon, current.daemon = current.daemon, False
    try:
        yield
    finally:
        current.daemon = was_daemon


def _started(analyser: Analyser, task: _Task, count: int) -> dict[Any, SharedConnection]:
    context, budget = reader_context(), analyser.budget
    # A forked process cannot use its parent's GPU.
    on_cpu = deepcopy(analyser.model).cpu() if budget.served else analyser.model
    model = on_cpu if context.get_start_method() == "fork" else verified_bytes(on_cpu)
    compiles = analyser.options.compile and not budget.served
    options = replace(analyser.options, device="cpu", compile=compiles)
    shared_bytes = _BYTES_A_SAMPLE * budget.batch if budget.served else 0
    if budget.served and count > _FULLY_HOLDING:
        budget = budget._replace(held=budget.held * _FULLY_HOLDING // count)
    taken, connections = context.Value("q", 0), {}
    for _ in range(count):
        ours, theirs = SharedConnection.pair(context, shared_bytes)
        arguments = model, options, budget, task, taken, theirs
        process = context.Process(target=_work, args=arguments, daemon=True)
        with _not_a_daemon():
            process.start()
        theirs.pipe.close()
        process.claims = taken  # a spawned process finds it only while it is kept
        connections[process] = ours
    return connections


def _in_processes(analyser: Analyser, task: _Task, count: int) -> Iterator[list[Any]]:
    connections = _started(analyser, task, count)
    working: dict[Any, SharedConnection] = {one.pipe: one for one in connections.values()}
    with _thread_pool(1 if analyser.options.compile else analyser.budget.streams) as streams:
        try:
            while working:
                for pipe in wait(list(working)):
                    message = _received(working[pipe])
                    if message is None:
                        del working[pipe]
                    elif isinstance(message, Batch):
                        streams.submit(working[pipe].answer, analyser.decide, message)
                    else:
                        yield message
        finally:  # before the pool is waited for, as a thread of it may be writing to a worker
            for process in connections:
                process.kill()
            for process in connections:
                process.join()
    for connection in connections.values():
        connection.pipe.close()


def _received(connection: SharedConnection) -> Any:
    try:
        message = connection.receive()
    except (EOFError, OSError):
        raise AfgpuError(
            "a worker process died, perhaps for want of memory. What was done is kept; to carry "
            "on, repeat the command, with fewer --workers if need be"
        ) from None
    if isinstance(message, Exception):
        raise message
    return message
