"""From the paths that a user gives to the recordings in them, each with a unique name."""

import os
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from afgpu.errors import ReadError, UsageError
from afgpu.io.containers import File, Member, head_of, members, resolve, unwrapped
from afgpu.io.formats import SUFFIXES, SUFFIXES_WITH_PARTS, format_of
from afgpu.io.formats.bids import sidecar_of
from afgpu.io.recording import ReadOptions

_CONTAINERS = ".zip", ".gz"
# Of release 0.1. Their records keep their names if a file of a newer format has the same.
_FIRST_SUFFIXES = tuple(
    f".{s}" for s in "hea edf bdf ecg ishne npy npz mat xlsx csv tsv txt rr".split()
)
_READ = {*SUFFIXES, ".zip"}
_BESIDE_A_RECORD = set(SUFFIXES) - {".mat", ".ecg"}  # what is not one of a WFDB record's files
_MULTI_SEGMENT = re.compile(rb"[^#\s]+/\d+\s")
_OWN_RESULTS = re.compile(
    r"(records|episodes|events|patients|hours)\.(csv|parquet)|unmatched\.txt|run\.json|journal\.jsonl|beats\.bin"
)
_WITH_COMPANIONS = re.compile(r"(?i)(\.vhdr|\.set|^unisens\.xml)$")
_BLOCK_BYTES, _BLOCKS = 2**14, 15
_APPLE_INDEX = re.compile(r"(?i)export(_cda)?\.xml")  # gigabytes of steps and pulses, and no ECG


class Source(NamedTuple):
    """A record's name and its path, which is a string as many ``Path`` objects are slow."""

    record: str
    path: str


class _Search(NamedTuple):
    """How files are to be read, and a count by suffix of those that are in no known format."""

    reading: ReadOptions
    passed: Counter[str]


class _Folder(NamedTuple):
    """A folder on disk or in a ``container``, whose ``path`` ends in a slash."""

    path: str
    container: File | None = None

    def file(self, name: str) -> File:
        path = self.path + name
        return Member(self.container, path) if self.container else Path(path)

    def head(self, name: str, size: int = 4096) -> bytes:
        """On disk by bare system calls, as every header of an archive is looked at."""
        if self.container:
            return head_of(self.file(name), size)
        descriptor = os.open(self.path + name, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))
        try:
            return os.read(descriptor, size)
        finally:
            os.close(descriptor)


def locate(path: Path) -> Path:
    """The file to open for a path. A WFDB record may be named bare, or by any of its files."""
    suffix = path.suffix.lower()
    if not path.is_file():
        candidates = [Path(f"{path}{s}") for s in (".hea", ".HEA", *SUFFIXES)]
    elif suffix == ".mat" or suffix not in (*SUFFIXES, *_CONTAINERS):
        candidates = [path.with_suffix(".hea"), path.with_suffix(".HEA")]
    else:
        candidates = []
    return next((candidate for candidate in candidates if candidate.is_file()), path)


def _companions(name: str, folder: _Folder) -> list[str]:
    """Return the files that are only parts of the recording that this one describes."""
    with suppress(OSError, ReadError):
        if name.lower().endswith(".hea"):  # only one with segments is parsed
            head = folder.head(name)
            if not _MULTI_SEGMENT.match(head) and not (head[:1] in b"# \r\n" and b"/" in head):
                return []
        elif not _WITH_COMPANIONS.search(name):
            return []
        return [one.name for one in _files_of(folder.file(name))[1:] if one.name != name]
    return []


def _suffix(name: str) -> str:
    """That of what a .gz file holds."""
    stem, dot, suffix = name.lower().removesuffix(".gz").rpartition(".")
    return dot + suffix if stem else ""


def _stem(name: str) -> str:
    """A DICOM file's name may be numbers and dots, none of which is a suffix."""
    name = name[:-3] if name.lower().endswith(".gz") else name
    return name.rpartition(".")[0] if _suffix(name) in _READ else name


def _is_recording(name: str, folder: _Folder) -> bool:
    if _suffix(name) in _READ and _suffix(name) != ".json":
        return not _APPLE_INDEX.fullmatch(name)
    try:
        if name == "DICOMDIR" or not (file := folder.file(name)).is_file():
            return False
        if _suffix(name) == ".json":  # most are settings
            return bool(re.search(rb'SampledData"|"Samples"', head_of(unwrapped(file), 2**20)))
        return bool(format_of(unwrapped(file)))
    except (OSError, ReadError):
        return False


def _recordings_among(names: list[str], folder: _Folder, passed: Counter[str]) -> list[str]:
    """Of the files of one folder. What is no recording, nor part of one, is counted as passed."""
    names = sorted(name for name in names if not name.startswith((".", "~$")))
    headers = [name for name in names if name.lower().endswith(".hea")]
    parts = {part for name in names for part in _companions(name, folder)}
    stems, found = {name[:-4] for name in headers}, []
    for name in names:
        of_a_record = name.rpartition(".")[0] in stems
        companion = of_a_record and _suffix(name) not in _BESIDE_A_RECORD
        if name in parts or companion or name.endswith("_physio.json"):
            continue
        if _is_recording(name, folder):
            found.append(name)
        else:
            ending = _suffix(name)
            passed[ending if ending[1:].isalnum() and len(ending) < 10 else ""] += 1
    return found


def _may_hold_many(suffix: str, search: _Search) -> bool:
    return suffix in SUFFIXES_WITH_PARTS or suffix == ".zip" or search.reading.signals == "exams"


def _inside(record: str, path: str, file: File, search: _Search) -> list[Source]:
    """A file's recordings. One that cannot be listed is one source, whose row will say why."""
    try:
        if not file.is_file():  # such as a named pipe, whose opening would wait for ever
            return [Source(record, path)]
        file = unwrapped(file)
        if file.suffix.lower() == ".zip":
            return list(_in_zip(record, path, file, search)) or [Source(record, path)]
        if _may_hold_many(file.suffix.lower(), search) and (own := format_of(file)):
            parts = own.parts(file, search.reading)
            within = [Source(f"{record}/{part}", f"{path}/{part}") for part in parts]
            return within or [Source(record, path)]
    except (OSError, ReadError):
        pass
    return [Source(record, path)]


def _in_zip(record: str, path: str, file: File, search: _Search) -> Iterator[Source]:
    folders = defaultdict(list)
    for name in members(file):
        folder, slash, own = name.rpartition("/")
        if not re.search(r"(^|/)(\.(?!\./)|__MACOSX)", folder + slash):
            folders[folder + slash].append(own)
    for folder in sorted(folders):
        inner = _Folder(folder, file)
        safe = "".join(f"{part}/" for part in folder.split("/") if part not in ("", ".."))
        for name in _recordings_among(folders[folder], inner, search.passed):
            member = f"{record}/{safe}{_stem(name)}"
            yield from _inside(member, f"{path}/{folder}{name}", inner.file(name), search)


def _walk(top: Path, beats: str | None, search: _Search) -> Iterator[Source]:
    seen: set[str] = set()
    unreadable: list[OSError] = []
    for folder, below, names in os.walk(top, onerror=unreadable.append, followlinks=True):
        below[:] = sorted(name for name in below if not name.startswith((".", "__MACOSX")))
        if (real := os.path.realpath(folder)) in seen:
            below.clear()
            continue
        seen.add(real)
        if "run.json" in names and "journal.jsonl" in names:
            names = [name for name in names if not _OWN_RESULTS.fullmatch(name)]
            below[:] = [name for name in below if name not in ("annotations", "corrected")]
        prefix = (Path(folder).relative_to(top).as_posix() + "/").removeprefix("./")
        here = _Folder(os.path.join(folder, ""))
        if beats:
            own = sorted(name for name in names if name.endswith(f".{beats}") and name[0] != ".")
            for name in own:
                yield Source(prefix + name.rpartition(".")[0], os.path.join(folder, name))
            continue
        for name in _recordings_among(names, here, search.passed):
            source = Source(prefix + _stem(name), here.path + name)
            holds_many = _may_hold_many(_suffix(name), search)
            yield from _inside(*source, here.file(name), search) if holds_many else [source]
    yield from (Source(Path(error.filename).name, str(error.filename)) for error in unreadable)


def sources_in_file(
    path: Path, reading: ReadOptions, passed: Counter[str] | None = None
) -> list[Source]:
    known = path.name.lower().endswith((*SUFFIXES, *_CONTAINERS))
    record = _stem(path.name) if known or not path.suffix[1:].isalpha() else path.stem
    return _inside(
        record, str(path), path, _Search(reading, Counter() if passed is None else passed)
    )


def _given_file(path: Path, beats: str | None, search: _Search) -> list[Source]:
    found = locate(path)
    if beats and not found.is_file():
        found = Path(f"{path}.{beats}")
    if not found.exists() and not any(above.is_file() for above in found.parents):
        raise UsageError(f"{path}: no such file, folder or WFDB record")
    if beats or not found.exists():
        return [Source(found.stem, str(found))]
    return sources_in_file(found, *search)


def find_sources(
    paths: Iterable[str | Path],
    beats: str | None = None,
    passed: Counter[str] | None = None,
    reading: ReadOptions | None = None,
) -> list[Source]:
    """Every recording in the files, folders and containers, once, in a stable order.

    With ``beats``, a folder's recordings are its annotation files of that extension. Names that
    clash gain their file's suffix, and then a number. Other files are counted in ``passed``.
    """
    found: dict[str, Source] = {}
    search = _Search(reading or ReadOptions(), Counter() if passed is None else passed)
    paths = list(paths)
    alone = len(paths) == 1
    for given in map(Path, paths):
        for source in (_walk if given.is_dir() else _given_file)(given, beats, search):
            found.setdefault(source.path if alone else os.path.abspath(source.path), source)
    sources, taken = [], set[str]()
    counts = Counter(source.record for source in found.values())
    if len(counts) == len(found):
        return list(found.values())
    kinds = Counter(record + os.path.splitext(path)[1] for record, path in found.values())
    preferred = (pair for pair in found.values() if pair[1].lower().endswith(_FIRST_SUFFIXES))
    first = Counter(record for record, _ in preferred)
    for record, path in found.values():
        suffixed = record + os.path.splitext(path)[1]
        rivals = first if path.lower().endswith(_FIRST_SUFFIXES) else counts
        base = name = suffixed if rivals[record] > kinds[suffixed] else record
        number = 1
        while name in taken or (name != record and name in counts):
            number += 1
            name = f"{base}~{number}"
        taken.add(name)
        sources.append(Source(name, path))
    return sources


def passed_over_text(counts: Mapping[str, int]) -> str:
    commonest = sorted(counts.items(), key=lambda pair: -pair[1])
    named = [f"{count:,} {suffix or 'without a suffix'}" for suffix, count in commonest[:8]]
    return ", ".join(named) + (" and others" if len(commonest) > 8 else "")


class Survey(NamedTuple):
    """The recordings that some paths lead to, and a count of the other files by suffix."""

    sources: list[Source]
    passed: Counter[str]


def survey(
    paths: Sequence[str | Path], beats: str | None = None, reading: ReadOptions | None = None
) -> Survey:
    """Find the recordings under some paths, count what is passed over, and refuse to find none."""
    passed = Counter[str]()
    if not (sources := find_sources(paths, beats, passed, reading)):
        others = f"; passed over {passed_over_text(passed)}" if passed else ""
        raise UsageError(f"{', '.join(map(str, paths))}: no recordings found{others}")
    return Survey(sources, passed)


def _files_of(file: File) -> list[File]:
    """Return a recording's file, and the others that it is read from."""
    if file.is_file() and (_WITH_COMPANIONS.search(file.name) or file.suffix.lower() == ".hea"):
        with suppress(OSError, ReadError):
            return [file, *(own.companions(file) if (own := format_of(file)) else ())]
    return [file, *filter(None, [sidecar_of(file)])]


def _state(file: File) -> tuple[int, int, int]:
    """Return a file's size; its time, or in a zip its checksum; and a digest of its content."""
    if not isinstance(file, Path):
        is_gzip = file.container.suffix.lower() == ".gz"
        return _state(file.container) if is_gzip else (file.info.file_size, file.info.CRC, 0)
    state, digest = file.stat(), 0
    with file.open("rb", buffering=0) as stream:  # all of a small file, and samples of a large one
        last = max(state.st_size - _BLOCK_BYTES, 0)
        for start in (*range(0, last, max(_BLOCK_BYTES, last // _BLOCKS)), last):
            stream.seek(start)
            digest = zlib.crc32(stream.read(_BLOCK_BYTES), digest)
    return state.st_size, state.st_mtime_ns, digest


def fingerprint(path: str, beats: str | None = None) -> str:
    """Return the total size of a recording's files, and checksums of their times and content."""
    stem, states = os.path.splitext(path)[0], []
    with suppress(OSError, ReadError):
        annotations = [Path(f"{stem}.{beats}"), Path(f"{stem}.hea")]
        files = annotations if beats else _files_of(resolve(Path(path))[0])
        states = [_state(file) for file in files if file.is_file()]
    times, content = (
        zlib.crc32(repr([one[part] for one in states]).encode()) for part in (slice(2), 2)
    )
    return f"{sum(one[0] for one in states)}:{times:08x}:{content:08x}"
