"""A recording's results as WFDB annotation files."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from afgpu.analysis.result import Result
from afgpu.archive.rows import Row
from afgpu.errors import ReadError
from afgpu.io.atomic import replacing
from afgpu.io.spans import inside, union, without


def _rhythm_changes(row: Row) -> list[tuple[float, str]]:
    """``(AFIB``, ``(AFL``, ``(NOISE`` if not analysable, or ``(N``. An episode is unbroken."""
    episodes = np.array([span[:2] for span in row["af"]]).reshape(-1, 2)
    noise = np.reshape(row["unanalysable"], (-1, 2))
    flutter = np.array([event[1:3] for event in row.get("events", ()) if event[0] == "flutter"])
    flutter = without(flutter.reshape(-1, 2), episodes)
    spans = [(a, b, "AFIB") for a, b in episodes.tolist()] + [
        (a, b, "AFL") for a, b in flutter.tolist()
    ]
    spans += [
        (a, b, "NOISE") for a, b in noise[~inside(noise.mean(1), union(episodes, flutter))].tolist()
    ]
    changes = {0.0: "N"} | {b: "N" for _, b, _ in spans} | {a: name for a, _, name in spans}
    return sorted(change for change in changes.items() if change[0] < row["duration_s"])


def write_marks(
    path: Path,
    times_s: np.ndarray,
    symbols: Sequence[str],
    fs: float,
    notes: list[str] | None = None,
) -> None:
    """Write one annotation file, or remove it if there are no marks."""
    import wfdb

    if not len(times_s):
        path.unlink(missing_ok=True)
        return
    samples = np.round(times_s * fs).astype(np.int64)
    with tempfile.TemporaryDirectory() as folder, replacing(path) as partial:  # wfdb limits names
        wfdb.wrann("marks", "atr", samples, list(symbols), aux_note=notes, fs=fs, write_dir=folder)
        partial.write_bytes(Path(folder, "marks.atr").read_bytes())


def write_rhythms(path: Path, changes: list[tuple[float, str]], fs: float) -> None:
    """Write changes of rhythm, each a time and a name such as ``AFIB``, as WFDB annotations."""
    times, names = np.array([time_s for time_s, _ in changes]), [f"({name}" for _, name in changes]
    write_marks(path, times, "+" * len(changes), fs, names)


def write_annotations(folder: Path, row: Row, result: Result) -> None:
    """Write ``RECORD.af`` for the rhythm, ``.qrs`` for beats and ``.pwave`` for P waves."""
    stem, fs = folder / row["record"], row["fs_hz"] or 1000.0
    if not Path(os.path.abspath(f"{stem}.af")).is_relative_to(os.path.abspath(folder)):
        raise ReadError(f"{folder.parent}: a record's name points outside the results folder")
    write_rhythms(Path(f"{stem}.af"), _rhythm_changes(row), fs)
    write_marks(Path(f"{stem}.qrs"), result.beats, result.beat_types.tolist(), fs)
    write_marks(Path(f"{stem}.pwave"), result.p_waves, "p" * len(result.p_waves), fs)
