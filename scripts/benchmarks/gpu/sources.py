"""The recordings that the benchmark repeats to size: a folder's longest, or simulated ones."""

from contextlib import suppress
from pathlib import Path

import afgpu
from afgpu.datasets.simulate import simulate
from afgpu.errors import ReadError, UsageError
from afgpu.io.discover import survey
from scripts.benchmarks.archives import FS, write_holter, write_record

_MOST_OPENED, _MOST_KEPT, _MOST_HOURS = 200, 8, 24


def real_sources(folder: Path, scratch: Path) -> list[Path]:
    """Copy the longest recordings of ``folder`` that have the rate of the very longest."""
    opened = {}
    for source in survey([folder]).sources[:_MOST_OPENED]:
        with suppress(ReadError):  # such as a table of labels
            opened[source.path] = afgpu.read(source.path)
    if not opened:
        raise UsageError(f"{folder} holds no ECG signal that can be read")
    longest = sorted(opened, key=lambda path: -opened[path].duration_s)
    kept = [path for path in longest if opened[path].fs == opened[longest[0]].fs][:_MOST_KEPT]
    return [
        write_holter(scratch / f"s{at}", [path], min(opened[path].duration_s / 3600, _MOST_HOURS))
        for at, path in enumerate(kept)
    ]


def simulated_sources(scratch: Path) -> list[Path]:
    """Write 20 minutes each of paroxysmal AF, and of sinus rhythm with some noise."""
    signals = (
        simulate(1200, FS, af=[(60, 200), (700, 1000)]).signal_mv,
        simulate(1200, FS, noise=[(100, 130)], seed=1).signal_mv,
    )
    return [write_record(scratch / f"s{at}", x[None], FS, len(x)) for at, x in enumerate(signals)]
