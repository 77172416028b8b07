"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from afgpu.errors import UsageError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of ``path`` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_output(out: Path, *inputs: str | Path) -> None:
    """Refuse, before any work, a file to write that is a folder, an input, or below a file."""
    if out.is_dir():
        raise UsageError(f"{out} is a folder; --out names a file")
    if out.exists() and any(os.path.exists(path) and out.samefile(path) for path in inputs):
        raise UsageError(f"{out} is also an input; choose another --out")
    if above := next((folder for folder in out.parents if folder.is_file()), None):
        raise UsageError(f"{out} cannot be written, as {above} is a file")
