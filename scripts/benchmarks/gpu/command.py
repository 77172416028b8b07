"""The whole of ``afgpu score``, and what many calls of ``afgpu.score`` leave reserved."""

import csv
import os
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import CalledProcessError

import torch

import afgpu
from scripts.benchmarks.gpu.setting import ROOT, Figures, Setting, core_count
from scripts.benchmarks.processes import AFGPU, own_megabytes, seconds_of

_SAMPLING_S = 0.1


def _busy_share(device: torch.device, ended: threading.Event) -> float:
    """Return the mean share of time in which a kernel ran, as the driver reports it."""
    samples = []
    while not ended.wait(_SAMPLING_S):
        samples.append(torch.cuda.utilization(device))
    return statistics.mean(samples) / 100


def _scored(setting: Setting, archive: Path, device: torch.device) -> Figures:
    """Run the command once. The CPU is told to use every core; a GPU has the default readers."""
    out, ended = setting.scratch / "results", threading.Event()
    workers = ["--workers", str(core_count())] if device.type == "cpu" else []
    command = [*AFGPU, "score", archive, "--out", out, "--device", str(device), *workers]
    with ThreadPoolExecutor(1) as sampler:
        busy = sampler.submit(_busy_share, device, ended) if device.type == "cuda" else None
        try:
            seconds = seconds_of(command, cwd=ROOT)
        except CalledProcessError as error:
            said = error.stderr.decode(errors="replace").strip()
            raise RuntimeError(f"afgpu score ended with {error.returncode}: {said}") from error
        finally:
            ended.set()
    with (out / "records.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["status"] == "ok"]
    yield "files", len(rows)
    yield "s", seconds
    yield "h/s", sum(float(row["duration_s"]) for row in rows) / 3600 / seconds
    yield "passed", len(rows) == len(list(archive.glob("*.hea")))
    if busy:
        yield "GPU busy", busy.result()


def start_up(setting: Setting) -> Figures:
    """One recording of 10 s. This also brings the libraries into the page cache."""
    return _scored(setting, setting.archive(1, 10 / 3600), setting.device)


def whole(length: str, device: torch.device, setting: Setting) -> Figures:
    """The ``long`` or the ``10 s`` recordings, with start-up, reading and the tables."""
    sizes = setting.sizes
    long, short = (sizes.long_files, sizes.long_hours), (sizes.short_files, 10 / 3600)
    archive = setting.archive(*(long if length == "long" else short))
    on_gpu = setting.figures_of("command", f"{length}, cuda").get("s")
    for name, value in _scored(setting, archive, device):
        yield name, value
        if name == "s" and on_gpu:
            yield "time over the GPU's", value / on_gpu


def _megabytes(device: torch.device) -> float:
    is_gpu = device.type == "cuda"
    return torch.cuda.memory_reserved(device) / 2**20 if is_gpu else own_megabytes(os.getpid())


def repeated_calls(setting: Setting) -> Figures:
    """Score one array many times. On the CPU, the memory is the process's own."""
    recording = afgpu.read(setting.archive(1, setting.sizes.row_s / 3600) / "r0.hea")
    x, times, megabytes = recording.signal, [], []
    for _ in range(setting.sizes.score_calls):
        start = time.perf_counter()
        afgpu.score(x, recording.fs, device=setting.device)
        times.append(time.perf_counter() - start)
        megabytes.append(_megabytes(setting.device))
    yield "calls", len(times)
    yield "ms each", 1e3 * statistics.median(times)
    yield "MB after one", megabytes[0]
    yield "MB after all", megabytes[-1]
    yield "passed", megabytes[-1] <= 2 * megabytes[0]
