"""Making each measurement in a process of its own, so that a crash or a hang ends only that one."""

import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NamedTuple

import torch

from afgpu.batching.process import become_helper
from afgpu.errors import first_line
from scripts.benchmarks.gpu.setting import Figures, Setting


class Measurement(NamedTuple):
    """``measure`` is stopped after ``limit_s`` seconds."""

    part: str
    name: str
    limit_s: float
    measure: Callable[[Setting], Figures]


def _measure(measurement: Measurement, setting: Setting, pipe: Connection) -> None:
    os.setsid()  # so that the processes which it starts can be stopped with it
    become_helper()
    multiprocessing.set_start_method(None, force=True)
    try:
        if setting.device.index is not None:
            torch.cuda.set_device(setting.device)
        for figure in measurement.measure(setting):
            pipe.send(figure)
    except Exception as error:
        pipe.send(("error", f"{type(error).__name__}: {first_line(error)}"))
        pipe.send(("traceback", traceback.format_exc().splitlines()))
    pipe.send(None)


def isolated(measurement: Measurement, setting: Setting, left_s: float) -> Figures:
    """Yield the figures as they come, and last an ``error`` if there is one.

    ``left_s`` is the time that the whole run has left.
    """
    if (limit_s := min(measurement.limit_s, left_s)) <= 0:
        yield "error", "no time was left for it"
        return
    # The server has imported torch but has not touched CUDA, so its forks start quickly and may.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_measure, args=(measurement, setting, theirs))
    deadline = time.monotonic() + limit_s
    with theirs:
        process.start()
    assert process.pid
    try:
        while ours.poll(max(deadline - time.monotonic(), 0)):
            if (figure := ours.recv()) is None:
                return
            yield figure
        yield "error", f"it was stopped after {limit_s:.0f} s"
    except EOFError:
        process.join()
        yield "error", f"its process ended with status {process.exitcode}"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()
        ours.close()
