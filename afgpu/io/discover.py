"""From the paths that a user gives to the recordings in them, each with a unique name."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from afgpu.errors import ReadError, UsageError
from afgpu.io.formats.wfdb_header import is_beside, read_header

SUFFIXES = tuple(f".{s}" for s in "hea edf bdf ecg ishne npy npz mat xlsx csv tsv txt rr".split())


class Source(NamedTuple):
    """``path`` is a string, as a hundred thousand ``Path`` objects are slow and large."""

    record: str
    path: str


def locate(path: Path) -> Path:
    """The file to open for a path. A WFDB record may be named bare, or by any of its files."""
    suffix = path.suffix.lower()
    if not path.is_file():
        candidates = [Path(f"{path}{s}") for s in (".hea", ".HEA", *SUFFIXES)]
    elif suffix == ".mat" or suffix not in SUFFIXES:
        candidates = [path.with_suffix(".hea"), path.with_suffix(".HEA")]
    else:
        candidates = []
    return next((candidate for candidate in candidates if candidate.is_file()), path)


def _segments(header: str) -> list[str]:
    """The headers that are only parts of the record that this one describes."""
    try:
        with open(header, "rb") as file:
            if not re.search(rb"(?m)^[^#\s]+/\d+\s", file.read(4096)):
                return []
        return [f"{name}.hea" for name, _ in read_header(Path(header)).segments]
    except (OSError, ReadError):
        return []


def _recordings_in(folder: str, names: list[str], beats: str | None) -> list[str]:
    names = sorted(name for name in names if not name.startswith((".", "~$")))
    if beats:
        return [name for name in names if name.endswith(f".{beats}")]
    headers = [name for name in names if name.lower().endswith(".hea")]
    parts = {p for name in headers for p in _segments(os.path.join(folder, name)) if p != name}
    stems = {name[:-4] for name in headers}
    return [
        name
        for name in names
        if name.lower().endswith(SUFFIXES)
        and name not in parts
        and not (name.lower().endswith((".mat", ".ecg")) and name[:-4] in stems)
    ]


def _walk(top: Path, beats: str | None) -> Iterator[Source]:
    seen: set[str] = set()
    unreadable: list[OSError] = []
    for folder, below, names in os.walk(top, onerror=unreadable.append, followlinks=True):
        below[:] = sorted(name for name in below if not name.startswith((".", "__MACOSX")))
        if (real := os.path.realpath(folder)) in seen:
            below.clear()
            continue
        seen.add(real)
        if "run.json" in names and "journal.jsonl" in names:  # our own results
            names = [name for name in names if name not in ("records.csv", "episodes.csv")]
        prefix = Path(folder).relative_to(top).as_posix() + "/"
        for name in _recordings_in(folder, names, beats):
            record = prefix.removeprefix("./") + name.rpartition(".")[0]
            yield Source(record, os.path.join(folder, name))
    yield from (Source(Path(error.filename).name, str(error.filename)) for error in unreadable)


def _one_file(path: Path, beats: str | None) -> Source:
    found = locate(path)
    if beats and not found.is_file():
        found = Path(f"{path}.{beats}")
    if not found.exists():
        raise UsageError(f"{path}: no such file, folder or WFDB record")
    return Source(found.stem, str(found))


def find_sources(paths: Iterable[str | Path], beats: str | None = None) -> list[Source]:
    """Every recording in the files and folders, once, in a stable order.

    With ``beats``, a folder's recordings are its annotation files of that extension.
    Names that clash gain their file's suffix, and then a number.
    """
    found: dict[str, Source] = {}
    for given in map(Path, paths):
        for source in _walk(given, beats) if given.is_dir() else [_one_file(given, beats)]:
            found.setdefault(os.path.abspath(source.path), source)
    sources, taken = [], set[str]()
    counts = Counter(source.record for source in found.values())
    kinds = Counter(record + os.path.splitext(path)[1] for record, path in found.values())
    for record, path in found.values():
        suffixed = record + os.path.splitext(path)[1]
        base = name = suffixed if counts[record] > kinds[suffixed] else record
        number = 1
        while name in taken or (name != record and name in counts):
            number += 1
            name = f"{base}~{number}"
        taken.add(name)
        sources.append(Source(name, path))
    return sources


def _files_of(path: str, depth: int = 0) -> list[str]:
    """A recording's file and, for WFDB, its segments and signal files."""
    if not path.lower().endswith(".hea") or depth > 1:
        return [path]
    try:
        header = read_header(Path(path))
    except (OSError, ReadError):
        return [path]
    names = {signal.file for signal in header.signals} | {
        f"{name}.hea" for name, _ in header.segments
    }
    parts = (os.path.join(os.path.dirname(path), name) for name in sorted(names) if is_beside(name))
    return [path, *(file for part in parts for file in _files_of(part, depth + 1))]


def fingerprint(path: str, beats: str | None = None) -> str:
    """The total size of a recording's files, and a checksum of when each was last written."""
    stem = os.path.splitext(path)[0]
    files = [f"{stem}.{beats}", f"{stem}.hea"] if beats else _files_of(path)
    states = [os.stat(file) for file in files if os.path.isfile(file)]
    times = repr([(state.st_size, state.st_mtime_ns) for state in states])
    return f"{sum(state.st_size for state in states)}:{zlib.crc32(times.encode()):08x}"
