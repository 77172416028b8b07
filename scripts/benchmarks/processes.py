"""The time and memory of a command, with all the processes that it starts. For Linux."""

import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

AFGPU: list[Any] = [sys.executable, "-m", "afgpu"]
_SAMPLING_S = 0.25


def own_megabytes(pid: int) -> float:
    """Of a process and its descendants. Shared pages count once, and the page cache not at all."""
    with suppress(OSError):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        own = sum(int(line.split()[1]) for line in lines if line.startswith("Pss_Anon")) / 1024
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        return own + sum(
            own_megabytes(int(one)) for ids in lists for one in ids.read_text().split()
        )
    return 0.0


def seconds_of(command: Sequence[str | Path], **options: Any) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, **options)
    return time.perf_counter() - start


def peak_megabytes(command: Sequence[str | Path]) -> float:
    """Of :func:`own_megabytes`. Watching slows the command, so it is timed in other runs."""
    ended, sizes = threading.Event(), [0.0]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def sample() -> None:
        while not ended.wait(_SAMPLING_S):
            sizes.append(own_megabytes(process.pid))

    threading.Thread(target=sample).start()
    status = process.wait()
    ended.set()
    if status:
        raise subprocess.CalledProcessError(status, command)
    return max(sizes)
