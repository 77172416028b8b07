"""Spreading the analysis of many files over processes.

Each process claims files as it needs them, and reads them, batches them and sums them up. On the
CPU it also runs the model. A GPU belongs to the first process, to which the others hand their
batches through shared memory.
"""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import numpy as np
import torch

from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.recording import Analysis, Outcome
from afgpu.batching.analyser import Analyser
from afgpu.batching.batches import Batch, Budget
from afgpu.batching.inference import Outputs
from afgpu.batching.process import become_helper
from afgpu.batching.scheduling import in_shared_batches
from afgpu.errors import AfgpuError
from afgpu.models.checkpoint import from_bytes, verified_bytes
from afgpu.models.model import Model

Item = TypeVar("Item")
_MOST_GPU_READERS = 8
_LEAST_FILES_EACH = 2  # with fewer, threads share out a recording's batches more evenly


def analyse_all(
    analyser: Analyser,
    items: Sequence[Item],
    analyse: Callable[[Analyser, Item], Analysis[Outcome]],
) -> Iterator[list[Outcome]]:
    """What ``analyse`` returns for each item, some at a time, and not quite in order."""
    serves = analyser.budget.served
    cores = torch.get_num_threads()
    wanted = analyser.options.workers or (min(cores, _MOST_GPU_READERS) if serves else cores)
    processes = min(wanted, len(items) // _LEAST_FILES_EACH)
    if processes > 1 - serves and _may_start_processes(analyser.options):
        threads = 1 if serves else wanted // processes
        return _in_processes(analyser, _Task(items, analyse, threads), processes)
    analyses = (analyse(analyser, item) for item in items)
    return _in_threads(analyser, analyses, analyser.budget.streams if serves else wanted)


def _may_start_processes(options: ScoreOptions) -> bool:
    """Without fork, a new process runs the user's script again, so it must be asked for."""
    asked = sys.platform == "linux" or options.workers is not None
    return asked and not multiprocessing.current_process().daemon


def _in_threads(
    analyser: Analyser, analyses: Iterator[Analysis[Outcome]], count: int
) -> Iterator[list[Outcome]]:
    """A core does more with a batch of its own than with a share of each small operation."""
    if count == 1:
        yield from in_shared_batches(analyses, analyser.device())
        return
    with _thread_pool(count) as threads:
        device = analyser.device()._replace(threads=threads, depth=count + 1)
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
    items: Sequence[Any]
    analyse: Callable[[Analyser, Any], Analysis[Any]]
    threads: int


@dataclass(frozen=True)
class _Line:
    """One end of the pipe between two processes, and the memory in which samples cross."""

    pipe: Connection
    memory: Any

    def ask(self, batch: Batch) -> list[Outputs]:
        """In a reader: have the first process decide a batch."""
        shape, values = None, batch.values
        if batch.fs and values.size <= len(self.memory):
            shape, self._shared(values.shape)[:], values = values.shape, values, np.empty(0)
        self.pipe.send((batch._replace(values=values), shape))
        if isinstance(answer := self.pipe.recv(), Exception):
            raise answer
        return answer

    def answer(self, analyser: Analyser, batch: Batch, shape: tuple[int, ...] | None) -> None:
        with suppress(OSError):  # the run has stopped
            try:
                values = self._shared(shape) if shape else batch.values
                self.pipe.send(analyser.decide(batch._replace(values=values)))
            except Exception as error:
                self.pipe.send(error if isinstance(error, AfgpuError) else RuntimeError(str(error)))

    def _shared(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.ndarray(shape, np.float32, self.memory)


def _claimed(items: Sequence[Item], taken: Any) -> Iterator[Item]:
    while True:
        with taken.get_lock():
            at, taken.value = taken.value, taken.value + 1
        if at >= len(items):
            return
        yield items[at]


def _work(
    model: Model | bytes,
    options: ScoreOptions,
    budget: Budget,
    task: _Task,
    taken: Any,
    line: _Line,
) -> None:
    become_helper()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    try:
        analyser = Analyser(options, from_bytes(model) if isinstance(model, bytes) else model)
        analyser.budget = budget
        analyses = map(partial(task.analyse, analyser), _claimed(task.items, taken))
        if budget.served:
            ended = in_shared_batches(analyses, analyser.device()._replace(decide=line.ask))
        else:
            ended = _in_threads(analyser, analyses, task.threads)
        for outcomes in ended:
            line.pipe.send(outcomes)
        line.pipe.send(None)
    except Exception as error:
        with suppress(OSError):
            line.pipe.send(error)


def _started(analyser: Analyser, task: _Task, count: int) -> dict[Any, _Line]:
    forks, budget = sys.platform == "linux", analyser.budget
    context: Any = multiprocessing.get_context("fork" if forks else "spawn")
    # A forked process cannot use its parent's GPU.
    on_cpu = deepcopy(analyser.model).cpu() if budget.served else analyser.model
    model = on_cpu if forks else verified_bytes(on_cpu)
    compiles = analyser.options.compile and not budget.served
    options = replace(analyser.options, device="cpu", compile=compiles)
    taken, lines = context.Value("q", 0), {}
    for _ in range(count):
        (ours, theirs), memory = context.Pipe(), context.RawArray("f", budget.batch * budget.served)
        arguments = model, options, budget, task, taken, _Line(theirs, memory)
        process = context.Process(target=_work, args=arguments, daemon=True)
        with warnings.catch_warnings():  # of forking beside threads, as a DataLoader does too
            warnings.simplefilter("ignore", DeprecationWarning)
            process.start()
        theirs.close()
        process.claims = taken  # a spawned process finds it only while it is kept
        lines[process] = _Line(ours, memory)
    return lines


def _in_processes(analyser: Analyser, task: _Task, count: int) -> Iterator[list[Any]]:
    lines = _started(analyser, task, count)
    working: dict[Any, _Line] = {line.pipe: line for line in lines.values()}
    try:
        with _thread_pool(analyser.budget.streams) as streams:
            while working:
                for pipe in wait(list(working)):
                    message = _received(pipe)
                    if message is None:
                        del working[pipe]
                    elif isinstance(message, tuple):
                        streams.submit(working[pipe].answer, analyser, *message)
                    else:
                        yield message
    finally:
        for process, line in lines.items():
            process.kill()
            process.join()
            line.pipe.close()


def _received(pipe: Any) -> Any:
    try:
        message = pipe.recv()
    except (EOFError, OSError):
        raise AfgpuError(
            "a worker process died, perhaps for want of memory. What was done is kept; to carry "
            "on, repeat the command, with fewer --workers if need be"
        ) from None
    if isinstance(message, Exception):
        raise message
    return message
