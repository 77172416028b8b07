"""The one way in: any supported file to a :class:`Recording`."""

import re
from dataclasses import replace
from pathlib import Path

from afgpu.checks import checked
from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.containers import File, Member, members, resolve, unwrapped
from afgpu.io.discover import locate, sources_in_file
from afgpu.io.formats import SUFFIXES, Format, format_of
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.formats.wfdb_header import read_header
from afgpu.io.leads import choose_leads
from afgpu.io.left_out import left_out_notes, unused_leads
from afgpu.io.recording import Beats, Contents, ReadOptions, Recording, Start
from afgpu.io.starts import seconds_after_midnight


def _shown(path: File) -> str:
    """A file's name; for what is inside a container or a stack, with the name of that."""
    if isinstance(path, Member) or path.exists():
        return path.name
    outer = next((own for own in path.parents if own.is_file()), None)
    return path.relative_to(outer.parent).as_posix() if outer else path.name


def named_error(path: File, error: Exception) -> ReadError:
    """The same fault, with the file's name in front."""
    kind = NotARecordingError if isinstance(error, NotARecordingError) else ReadError
    cause = (error.strerror if isinstance(error, OSError) else None) or str(error)
    named = re.match(rf"({re.escape(path.stem)}(\.\w+)*|{re.escape(_shown(path))}): ", cause)
    return kind(cause if named else f"{_shown(path)}: {cause}")


def _only_recording(path: Path, options: ReadOptions) -> Path:
    """The one recording that a container or a stack holds."""
    inside = [Path(source.path) for source in sources_in_file(path, reading=options)]
    if len(inside) > 1:
        raise ReadError(
            f"it holds {len(inside):,} recordings; name one, such as {inside[0]}, "
            "or use afgpu score"
        )
    if not inside:
        raise NotARecordingError("it holds no recordings")
    return inside[0]


def _read(file: File, options: ReadOptions) -> tuple[Contents, Format]:
    if not file.is_file():
        exists = isinstance(file, Path) and file.exists()
        raise ReadError("it cannot be opened as a file" if exists else "no such file")
    if file.suffix.lower() == ".zip":
        members(file)  # raises the reason why it could not be listed
        raise NotARecordingError("it holds no recordings")
    if file.suffix.lower() == ".dat":
        raise ReadError(f"its header {file.stem}.hea is missing")
    if not (chosen := format_of(file)):
        raise ReadError(f"its suffix is none of {', '.join(SUFFIXES)}, .zip and .gz")
    if file.stat().st_size == 0:
        raise ReadError("it is empty")
    return chosen.read(file, options), chosen


def _said(contents: Contents, notes: list[str], unused: list[str]) -> tuple[str, ...]:
    every = *contents.notes, *notes, *left_out_notes([*unused, *contents.unread])
    return tuple(filter(None, dict.fromkeys(every)))


def _recording(
    path: Path, contents: Contents, options: ReadOptions, all_ecg: bool
) -> Recording | Beats:
    if isinstance(found := contents.found, Beats):
        notes = _said(contents, list(found.notes), [])
        return replace(found, path=path, notes=notes, start=contents.start)
    leads, assumed, unused, strangers = choose_leads(found, options, trust_order=all_ecg)
    phrases = unused_leads(unused, leads[0], "which --lead can name")
    phrases += unused_leads(strangers, leads[0], "whose beats differ (see --signals exams)")
    if began := seconds_after_midnight(contents.start):
        leads = tuple(replace(lead, time_of_day_s=began) for lead in leads)
    return Recording(path, leads, _said(contents, assumed, phrases), contents.start)


def open_file(path: str | Path, options: ReadOptions) -> Recording | Beats:
    """The ECG leads in a file, or its beats if it is a list of RR intervals."""
    path = locate(Path(path))
    try:
        file, part = resolve(_only_recording(path, options) if path.is_file() else path)
        file = unwrapped(file)
        contents, chosen = _read(file, replace(options, part=part) if part else options)
        if getattr(file, "cut_short", False):
            contents = contents.besides(notes=["it is cut short"])
        return _recording(path, contents, options, chosen.all_ecg)
    except (ReadError, OSError) as error:
        raise named_error(path, error) from error.__cause__


def _header_start(record: Path) -> Start:
    try:
        return read_header(Path(f"{record}.hea")).start
    except (ReadError, OSError):
        return None


def open_beats(path: str | Path, extension: str, options: ReadOptions) -> Beats:
    """The beats in a WFDB record's annotation file. The record may be named by any of its files."""
    path = Path(path)
    record = path.with_suffix("") if path.is_file() else path
    notes = read_annotations(record, extension, options.fs)
    if len(notes.beats) < 3:
        raise ReadError(f"{record.name}.{extension}: it marks no beats; try another extension")
    file = Path(f"{record}.{extension}")
    return Beats(file, notes.beats, notes.duration_s, notes.fs, start=_header_start(record))


def open_recording(path: str | Path, options: ReadOptions, beats: str | None) -> Recording | Beats:
    """Open a file's signal, or else its annotation file with the extension ``beats``."""
    return open_beats(path, beats, options) if beats else open_file(path, options)


@checked()
def read(
    path: str | Path,
    *,
    lead: str | int | None = None,
    fs: float | None = None,
    units: str | None = None,
    signals: str | None = None,
    encoding: str | None = None,
) -> Recording:
    """Open an ECG file, in any format that is read. Samples are read only when asked for.

    Args:
        path: A file, a WFDB record, or one recording inside a zip file or a stack.
        lead: A lead's name, or its position from 0. Without it, every ECG lead, best first.
        fs: The sampling rate in Hz, for a file that states none.
        units: ``V``, ``mV`` or ``uV``, for a file that states none or a wrong one.
        signals: ``leads`` or ``exams``, for unnamed signals whose beats do not say which they are.
        encoding: That of a text file that is too short for it to be detected.

    Raises:
        ReadError: With the file's name and the cause.

    >>> recording = afgpu.read("night.edf")
    >>> recording.fs, recording.duration_s, recording.signal.shape
    (250.0, 600.0, (150000,))
    """
    found = open_file(path, ReadOptions.given(lead, fs, units, signals=signals, encoding=encoding))
    if isinstance(found, Beats):
        raise ReadError(f"{found.path.name}: it holds RR intervals, not an ECG")
    return found
