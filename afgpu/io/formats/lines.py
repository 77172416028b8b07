"""A large text file's lines, read from any place in it without holding the rest."""

import io
from collections.abc import Iterator
from functools import partial
from typing import IO

from afgpu.io.cells import decode, read_text
from afgpu.io.containers import File, head_of

_BLOCK_BYTES = 2**22


class Lines:
    """A file's lines by byte offset. UTF-16 and bare returns are converted in memory."""

    def __init__(self, file: File, encoding: str | None) -> None:
        head, self._file = head_of(file, 2**20), file
        plain = b"\0" not in head and (b"\n" in head or b"\r" not in head)
        self._converted = None if plain else read_text(file, encoding).encode()
        self.decode = partial(decode, encoding=encoding if plain else "utf-8")

    def _open(self) -> IO[bytes]:
        return self._file.open("rb") if self._converted is None else io.BytesIO(self._converted)

    def blocks(self, start: int = 0) -> Iterator[tuple[int, bytes]]:
        """Runs of whole lines, each with its place. The last line is given an end."""
        with self._open() as stream:
            stream.seek(start)
            while block := stream.read(_BLOCK_BYTES) + stream.readline():
                yield start, block if block.endswith(b"\n") else block + b"\n"
                start += len(block)

    def head(self, count: int) -> list[bytes]:
        """The first lines with their ends, as many as fit in one block."""
        return io.BytesIO(next(self.blocks(), (0, b""))[1]).readlines()[:count]

    def text(self, spans: Iterator[tuple[int, int]]) -> str:
        with self._open() as stream:
            parts = []
            for start, end in spans:
                stream.seek(start)
                parts.append(stream.read(end - start))
        return self.decode(b"".join(parts))
