"""The one way in: any supported file to a :class:`Recording`."""

import re
from importlib import import_module
from pathlib import Path

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.discover import locate
from afgpu.io.formats import READERS
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.leads import choose_leads
from afgpu.io.recording import Beats, ReadOptions, Recording


def named_error(path: Path, error: Exception) -> ReadError:
    """The same fault, with the file's name in front."""
    kind = NotARecordingError if isinstance(error, NotARecordingError) else ReadError
    cause = (error.strerror if isinstance(error, OSError) else None) or str(error)
    named = re.match(rf"{re.escape(path.stem)}(\.\w+)*: ", cause)
    return kind(cause if named else f"{path.name}: {cause}")


def open_file(path: str | Path, options: ReadOptions) -> Recording | Beats:
    """The ECG leads in a file, or its beats if it is a list of RR intervals."""
    path = locate(Path(path))
    try:
        if not path.is_file():
            raise ReadError("it cannot be opened as a file" if path.exists() else "no such file")
        suffix = path.suffix.lower()
        if suffix == ".dat":
            raise ReadError(f"its header {path.stem}.hea is missing")
        if suffix not in READERS:
            raise ReadError(f"its suffix is none of {', '.join(READERS)}")
        if path.stat().st_size == 0:
            raise ReadError("it is empty")
        module, function = READERS[suffix]
        found = getattr(import_module(f"afgpu.io.formats.{module}"), function)(path, options)
        if isinstance(found, Beats):
            return found
        all_ecg = module in ("wfdb_record", "ishne")
        return Recording(path, *choose_leads(found, options, trust_order=all_ecg))
    except (ReadError, OSError) as error:
        raise named_error(path, error) from error


def open_beats(path: str | Path, extension: str, options: ReadOptions) -> Beats:
    """The beats in a WFDB record's annotation file. The record may be named by any of its files."""
    path = Path(path)
    record = path.with_suffix("") if path.is_file() else path
    notes = read_annotations(record, extension, options.fs)
    if len(notes.beats) < 3:
        raise ReadError(f"{record.name}.{extension}: it marks no beats; try another extension")
    return Beats(Path(f"{record}.{extension}"), notes.beats, notes.duration_s, notes.fs)


def read(
    path: str | Path, *, lead: str | None = None, fs: float | None = None, units: str | None = None
) -> Recording:
    """Open an ECG file. ``fs`` is for files that state no rate; ``units`` is V, mV or uV."""
    found = open_file(path, ReadOptions(None if lead is None else str(lead), fs, units))
    if isinstance(found, Beats):
        raise ReadError(f"{found.path.name}: it holds RR intervals, not an ECG")
    return found
