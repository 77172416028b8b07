"""Making each measurement in a process of its own, so that a crash or a hang ends only that one."""

import json
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from multiprocessing.connection import Connection
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NamedTuple

import torch

from afgpu.batching.process import become_helper
from afgpu.errors import first_line
from afgpu.io.atomic import replacing
from scripts.benchmarks.gpu.setting import Figures, Setting, core_count


class Measurement(NamedTuple):
    """``measure`` is stopped after ``limit_s`` seconds. If it ``is_timed``, it runs alone."""

    part: str
    name: str
    limit_s: float
    measure: Callable[[Setting], Figures]
    is_timed: bool = True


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


def _isolated(measurement: Measurement, setting: Setting, left_s: float) -> Figures:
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


def verdict(figures: dict[str, Any]) -> str:
    """Return FAILED or passed, or nothing for a measurement that ended and has no check."""
    if "error" in figures or not figures.get("passed", True):
        return "FAILED"
    return "passed" if "passed" in figures else ""


def run(
    plan: Sequence[Measurement], setting: Setting, about: dict[str, Any], out: Path, limit_s: float
) -> None:
    """Fill in ``setting.earlier``, and write ``out`` again whenever a figure comes."""
    deadline, writing = time.monotonic() + limit_s, threading.Lock()
    for part, name, *_ in plan:
        setting.earlier.setdefault(part, {})[name] = {}

    def make(measurement: Measurement) -> None:
        start, figures = time.monotonic(), setting.earlier[measurement.part][measurement.name]
        with tempfile.TemporaryDirectory(dir=setting.scratch, ignore_cleanup_errors=True) as own:
            with writing:
                given = replace(deepcopy(setting), scratch=Path(own))
            for name, value in _isolated(measurement, given, deadline - start):
                with writing, replacing(out) as unfinished:
                    figures[name] = value
                    unfinished.write_text(json.dumps(about | setting.earlier, indent=1), "utf-8")
        took = f"{time.monotonic() - start:.0f} s"
        print(f"{measurement.part}: {measurement.name}, {took}", verdict(figures), file=sys.stderr)

    with ThreadPool(max(core_count() // 4, 1)) as pool:
        pool.map(make, [one for one in plan if not one.is_timed], chunksize=1)
    for measurement in (one for one in plan if one.is_timed):
        make(measurement)
