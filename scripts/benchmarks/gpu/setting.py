"""What every measurement is given: the device, the recordings, and how large to make its work."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from scripts.benchmarks.archives import write_archive

ROOT = Path(__file__).parents[3]
# A measurement yields each figure with its name as soon as it has it. A check yields "passed".
Figures = Iterator[tuple[str, Any]]


class Sizes(NamedTuple):
    """How much work each measurement does. A batch has ``rows`` of ``row_s`` seconds of ECG."""

    timed_s: float = 0.5  # for which each timed call is repeated
    row_s: float = 3600
    rows: tuple[int, ...] = (1, 4, 16, 64, 256)
    profiled_rows: int = 26  # as in a batch of afgpu score at 128 Hz
    peer_hours: tuple[float, ...] = (1, 4, 16)
    compared_hours: float = 2  # of each recording
    long_files: int = 64
    long_hours: float = 24
    short_files: int = 30_000
    score_calls: int = 200
    training_steps: int = 40
    training_rows: int = 32
    compiles: bool = True  # if not, torch.compile only traces, and TorchScript only interprets
    tests: str = "**/test_*.py"


SIZES = {
    "cuda": Sizes(),
    "cpu": Sizes(
        rows=(1, 2, 4), profiled_rows=2, peer_hours=(0.03, 0.1), long_files=4, short_files=4000
    ),
    "quick": Sizes(
        timed_s=0,
        row_s=120,
        rows=(2,),
        profiled_rows=2,
        peer_hours=(0.01,),
        compared_hours=0.1,
        long_files=2,
        long_hours=0.2,
        short_files=8,
        score_calls=4,
        training_steps=6,
        training_rows=4,
        compiles=False,
        tests="anfis/test_*.py",
    ),
}


@dataclass(frozen=True)
class Setting:
    """``sources`` are WFDB records of one rate. ``earlier`` has the figures measured so far."""

    device: torch.device
    sizes: Sizes
    sources: list[Path]
    scratch: Path
    earlier: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)

    def archive(self, count: int, hours_each: float) -> Path:
        """Return a folder of ``count`` records, each of which repeats one of the sources."""
        folder = self.scratch / f"{count} of {hours_each:g} h"
        return folder if folder.exists() else write_archive(folder, count, hours_each, self.sources)

    def figures_of(self, part: str, name: str) -> dict[str, Any]:
        """Return the figures of an earlier measurement, or none if it was not made."""
        return self.earlier.get(part, {}).get(name, {})

    def median_seconds(self, call: Callable[[], object]) -> float:
        """Time a call until the device has finished it, after two calls that warm it up."""
        times = list[float]()
        while len(times) < 5 or sum(times[2:]) < self.sizes.timed_s:
            start = time.perf_counter()
            call()
            synchronize(self.device)
            times.append(time.perf_counter() - start)
        return statistics.median(times[2:])


def synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def core_count() -> int:
    return len(os.sched_getaffinity(0))
