"""The time and memory of a command, with all the processes that it starts. For Linux."""

import io
import subprocess
import sys
import tarfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

AFGPU: list[Any] = [sys.executable, "-m", "afgpu"]
_SAMPLING_S, _RELEASES = 0.25, {"0.2": "bd69f77"}


def unpack_release(release: str, folder: Path) -> Path:
    """A command that is run in the folder uses that release. It needs a git checkout."""
    here = Path(__file__).parents[2]
    packed = subprocess.check_output(["git", "archive", _RELEASES[release]], cwd=here)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    return folder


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
