"""Files inside zip and gzip files, which readers use as they use paths.

A member's path is its container's, then a slash and its name: ``export.zip/ecgs/a.csv``.
Nothing is unpacked under its folders' names, so no name can lead outside the container.
"""

import gzip
import io
import mmap
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Concatenate, NamedTuple, ParamSpec, TypeVar

from afgpu.errors import ReadError

MAX_DEPTH = 3  # containers within each other, as a .gz in a zip in a zip
MAX_UNPACKED_BYTES, MAX_RATIO = 2**35, 100
_SMALL_BYTES = 2**25  # up to this, a member may have any ratio, and is unpacked into memory
_DAMAGE = zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, ValueError, OSError
LEADS_OUT = re.compile(r"^[/\\]|:|\x00|(^|[/\\])\.\.([/\\]|$)")
Made = TypeVar("Made")
More = ParamSpec("More")


class _Size(NamedTuple):
    st_size: int


class _Window(io.RawIOBase):
    """Reads shared bytes from a position of its own, so that threads need no lock."""

    def __init__(self, data: mmap.mmap) -> None:
        self._data, self._at = data, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(offset + (0, self._at, len(self._data))[whence], 0)
        return self._at

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        part = self._data[self._at : self._at + len(buffer)]
        buffer[: len(part)], self._at = part, self._at + len(part)
        return len(part)


def _most_bytes(packed: int) -> int:
    return min(max(MAX_RATIO * packed, _SMALL_BYTES), MAX_UNPACKED_BYTES)


def _too_large() -> ReadError:
    return ReadError(f"it unpacks past the limit of {MAX_RATIO} times its size, or 32 GiB")


def _unpack(stream: IO[bytes], most: int) -> tuple[bytes | mmap.mmap, bool]:
    """The bytes, in memory or in a file without a name, and whether they end too soon."""
    with tempfile.SpooledTemporaryFile(_SMALL_BYTES) as file:
        cut_short = False
        try:
            while part := stream.read1(2**20):  # type: ignore[attr-defined]
                file.write(part)
                if file.tell() > most:
                    raise _too_large()
        except EOFError:
            cut_short = True
        size = file.tell()
        file.seek(0)
        if size <= _SMALL_BYTES:
            return file.read(), cut_short
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), cut_short


class Member:
    """The part of ``Path`` that readers need. It is unpacked when first read whole."""

    def __init__(self, container: "File", inner: str) -> None:
        self.container, self.inner = container, PurePosixPath(inner)
        self.depth: int = getattr(container, "depth", 0) + 1
        self.name, self.stem, self.suffix = self.inner.name, self.inner.stem, self.inner.suffix

    def __str__(self) -> str:
        return str(self.container) if self._gzipped else f"{self.container}/{self.inner}"

    @property
    def _gzipped(self) -> bool:
        return self.container.suffix.lower() == ".gz"

    def beside(self, name: str) -> "File":
        if self._gzipped:
            return beside(self.container, name)
        return Member(self.container, str(self.inner.parent / name))

    def is_file(self) -> bool:
        return self._gzipped or str(self.inner) in members(self.container)

    def stat(self) -> _Size:
        return _Size(len(self._unpacked[0]) if self._gzipped else self.info.file_size)

    @property
    def info(self) -> zipfile.ZipInfo:
        return members(self.container)[str(self.inner)]

    @property
    def cut_short(self) -> bool:
        return self._gzipped and self._unpacked[1]

    def open(self, _: str = "rb") -> IO[bytes]:
        data = self._unpacked[0]
        return io.BytesIO(data) if isinstance(data, bytes) else io.BufferedReader(_Window(data))

    def read_bytes(self) -> bytes:
        return self._unpacked[0][:]

    def head(self, size: int) -> bytes:
        """The first bytes, without unpacking the rest."""
        with self._stream() as stream:
            try:
                return stream.read(size)
            except EOFError:
                return self._unpacked[0][:size]

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes]]:
        if self.depth > MAX_DEPTH:
            raise ReadError(f"it nests containers past the limit of {MAX_DEPTH} deep")
        try:
            if self._gzipped:
                with self.container.open("rb") as file, gzip.open(file) as stream:
                    yield stream  # type: ignore[misc]
                return
            self._check_entry()
            with zip_of(self.container).open(self.info) as entry:
                yield entry
        except ReadError:
            raise
        except NotImplementedError as error:
            raise ReadError("it is packed by a method that is not read; unpack it first") from error
        except _DAMAGE as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise ReadError("its packed data is damaged") from error

    def _check_entry(self) -> None:
        if self.inner.is_absolute() or ".." in self.inner.parts:
            raise ReadError("its name points outside the zip file")
        if self.info.flag_bits & 1:
            raise ReadError("it is encrypted; unpack it first")
        # zipfile limits what one read of these may unpack to only for deflate.
        if self.info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise NotImplementedError

    @cached_property
    def _unpacked(self) -> tuple[bytes | mmap.mmap, bool]:
        packed = self.container.stat().st_size
        if not self._gzipped and self.info.file_size > _most_bytes(
            min(self.info.compress_size, packed)
        ):
            raise _too_large()
        with self._stream() as stream:
            return _unpack(stream, _most_bytes(packed))


class Extract(Member):
    """Bytes that were taken out of a file, as a sheet is out of a workbook."""

    def __init__(self, container: "File", inner: str, data: bytes) -> None:
        super().__init__(container, inner)
        self._unpacked = data, False

    def is_file(self) -> bool:
        return True

    def stat(self) -> _Size:
        return _Size(len(self._unpacked[0]))

    def head(self, size: int) -> bytes:
        return self._unpacked[0][:size]


File = Path | Member


def _on_disk(file: File) -> Path:
    return file if isinstance(file, Path) else _on_disk(file.container)


class _Identity:
    """A file as the key of a cache: the same path, not written since, in the same process.

    A forked process would share its parent's place in an open file.
    """

    def __init__(self, file: File) -> None:
        state = os.stat(_on_disk(file))
        self.file = file
        self._key = str(file), state.st_ino, state.st_mtime_ns, state.st_ctime_ns, os.getpid()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._key == other._key


def remembered(
    make: Callable[Concatenate[File, More], Made], files: int = 4
) -> Callable[Concatenate[File, More], Made]:
    """Cache a function of a file, for what is slow to learn of one with many recordings."""
    cached = lru_cache(files)(lambda identity, *more: make(identity.file, *more))  # type: ignore[call-arg]
    return lambda file, /, *more, **_: cached(_Identity(file), *more)


@remembered
def _opened(file: File) -> tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo]]:
    try:
        archive = zipfile.ZipFile(file if isinstance(file, Path) else file.open())
    except (*_DAMAGE, NotImplementedError) as error:
        if isinstance(error, ReadError | PermissionError):
            raise
        raise ReadError("it is damaged or truncated, or is not a zip file") from error
    files = (info for info in archive.infolist() if info.filename and not info.is_dir())
    return archive, {str(PurePosixPath(info.filename.replace("\\", "/"))): info for info in files}


def zip_of(file: File) -> zipfile.ZipFile:
    """Return a zip file, which stays open, as listing it for each member would take hours."""
    return _opened(file)[0]


def members(file: File) -> dict[str, zipfile.ZipInfo]:
    """A zip file's files, by their names with forward slashes."""
    return _opened(file)[1]


def beside(file: File, name: str) -> File:
    return file.parent / name if isinstance(file, Path) else file.beside(name)


def linked(file: File, name: str) -> File:
    """Return a file that another names, which must be in that one's folder or below it.

    Old headers name the folder that they were made in; the file is then looked for beside.
    """
    inside = [own for own in (name, re.split(r"[/\\]", name)[-1]) if not LEADS_OUT.search(own)]
    found = [beside(file, own) for own in inside if not re.search(r"\.\.[/\\]|://", name)]
    there = next((own for own in found if own.is_file()), None)
    if there is None and (name not in inside or not found):
        raise ReadError("the header names a file outside its own folder")
    return there or found[0]


def head_of(file: File, size: int) -> bytes:
    if isinstance(file, Member):
        return file.head(size)
    with file.open("rb") as stream:
        return stream.read(size)


def unwrapped(file: File) -> File:
    """What a .gz file holds, or any other file itself."""
    while file.suffix.lower() == ".gz":
        file = Member(file, file.stem)
    return file


def resolve(path: Path) -> tuple[File, str | None]:
    """The file that a path leads to, through any containers, and the part of it that is named."""
    outer = next((own for own in (path, *path.parents) if own.exists()), path)
    if outer == path or not outer.is_file():
        return path, None
    file, rest = unwrapped(outer), path.relative_to(outer).parts
    while rest and file.suffix.lower() == ".zip":
        names = members(file)
        depths = range(1, len(rest) + 1)
        starts = ((root + "/".join(rest[:n]), n) for n in depths for root in ("", "/"))
        name, used = next((start for start in starts if start[0] in names), ("", 0))
        if not used:
            raise ReadError("the zip file holds no such file")
        file, rest = unwrapped(Member(file, name)), rest[used:]
    return file, "/".join(rest) or None


@contextmanager
def real_path(file: File, *companions: File) -> Iterator[Path]:
    """Give a file a path on disk, for a library that takes nothing else."""
    if isinstance(file, Path):
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        for own in (own for own in (file, *companions) if own.is_file()):
            Path(folder, own.name).write_bytes(own.read_bytes())
        yield Path(folder, file.name)
