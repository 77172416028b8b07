"""Made signals in one memory-mapped file, which loader workers and ranks share.

``arrays.bin`` holds the arrays end to end, and ``index.jsonl`` has a line for each recording.
Both only grow. A recording whose files, labels or options change gets a new line.
"""

import hashlib
import json
import mmap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from filelock import FileLock

from afgpu import __version__
from afgpu.datasets.labelled import Labelled
from afgpu.io.discover import fingerprint
from afgpu.io.recording import Beats, leads_of

Made = TypeVar("Made")
_READS_KEPT = 64  # after so many, the pages that were touched are left to the page cache
_maps: dict[str, mmap.mmap] = {}
_reads = 0


def _mapped(file: str, size: int) -> mmap.mmap:
    global _reads
    if len(_maps.get(file, b"")) < size:
        with open(file, "rb") as stream:
            _maps[file] = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    _reads += 1
    if _reads % _READS_KEPT == 0 and hasattr(mmap, "MADV_DONTNEED"):
        _maps[file].madvise(mmap.MADV_DONTNEED)
    return _maps[file]


@dataclass(frozen=True, slots=True)
class Stored:
    """An array in the cache. A slice of it is a copy, and it is pickled as its place alone."""

    file: str
    offset: int
    length: int
    dtype: str

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, part: slice) -> np.ndarray:
        if not self.length:
            return np.empty(0, self.dtype)
        whole = _mapped(self.file, self.offset + self.length * np.dtype(self.dtype).itemsize)
        return np.frombuffer(whole, self.dtype, self.length, self.offset)[part].copy()


def state_of(item: Labelled) -> list[Any]:
    """What changes when a recording's samples or labels do."""
    files = [fingerprint(str(item.path)), fingerprint(str(item.path), "atr")]
    for lead in leads_of(item.recording) if item.recording else ():
        values = lead.times if isinstance(lead, Beats) else lead.read(0, lead.length)
        files += [str(lead.fs), hashlib.sha256(values.tobytes()).hexdigest()]
    return [item.record, item.label, item.spans, files]


class Cache:
    """A folder of prepared signals, which is added to under a lock."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._lines = folder, dict[str, int]()
        self._arrays, self._index = folder.absolute() / "arrays.bin", folder / "index.jsonl"

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the lock. One process prepares at a time, and the others then find it done."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock"):
            self._forget_map()
            self._arrays.touch()
            self._scan()
            yield

    def _scan(self) -> None:
        """Forget the lines from the first that a kill cut short, or whose arrays were lost."""
        self._lines, held, size = {}, self._arrays.stat().st_size, 0
        with self._index.open("a+b") as index:
            index.seek(0)
            for line in index:
                key, _, end = line[:100].partition(b" ")
                if not line.endswith(b"\n") or int(end.partition(b" ")[0]) > held:
                    break
                self._lines[key.decode()], size = size, size + len(line)
            index.truncate(size)

    def prepared(
        self,
        item: Labelled,
        settings: object,
        kind: Any,
        make: Callable[[Labelled], Iterable[Made]],
    ) -> list[Made]:
        """What ``make`` gives, which are dataclasses of one ``kind``, with their arrays stored."""
        about = __version__, item.path.absolute(), item.patient, settings
        key = hashlib.sha256(repr([about, state_of(item)]).encode()).hexdigest()
        if key not in self._lines:
            with self._arrays.open("ab") as arrays:
                names = [part.name for part in fields(kind)]
                rows = [
                    [_store(getattr(one, name), arrays) for name in names] for one in make(item)
                ]
                end = arrays.tell()
            with self._index.open("ab") as index:
                self._lines[key] = index.tell()
                index.write(f"{key} {end} {json.dumps(rows)}\n".encode())
        with self._index.open("rb") as index:
            index.seek(self._lines[key])
            rows = json.loads(index.readline().split(b" ", 2)[2])
        file = str(self._arrays)
        mapped = ([Stored(file, **v) if isinstance(v, dict) else v for v in row] for row in rows)
        return [kind(*row) for row in mapped]

    def _forget_map(self) -> None:
        if (mapped := _maps.pop(str(self._arrays), None)) is not None:
            mapped.close()

    def delete(self) -> None:
        self._forget_map()
        for name in ("index.jsonl", "arrays.bin", ".lock"):
            (self.folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()


def _store(value: Any, arrays: Any) -> Any:
    if not isinstance(value, np.ndarray | torch.Tensor):
        return value
    array = np.ascontiguousarray(value.numpy() if isinstance(value, torch.Tensor) else value)
    place = {"offset": arrays.tell(), "length": len(array), "dtype": array.dtype.str}
    arrays.write(array.tobytes() + bytes(-array.nbytes % 8))
    return place
