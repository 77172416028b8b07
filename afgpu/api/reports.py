"""``afgpu.write_report``: one HTML page, for a recording or for a results folder."""

from pathlib import Path
from typing import Any

from afgpu.analysis.options import ScoreOptions
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.checks import checked
from afgpu.errors import UsageError
from afgpu.io.atomic import check_output
from afgpu.io.given import is_path, recordings_of
from afgpu.io.recording import ReadOptions
from afgpu.models.devices import Device
from afgpu.report.overview import folder_report
from afgpu.report.recording import recording_report


@checked()
def write_report(
    path: Any,
    out: str | Path,
    *,
    model: ModelGiven = None,
    corrections: str | Path | None = None,
    lead: str | int | None = None,
    fs: float | None = None,
    units: str | None = None,
    beats: str | None = None,
    min_episode: float = 30.0,
    device: Device = None,
    flutter: str = "other",
    threshold: float | None = None,
    signals: str | None = None,
) -> Path:
    """Write the page of ``afgpu report``, whose flags these are, and return its path.

    Args:
        path: A recording's path, a results folder, or an array ``(samples,)`` with ``fs``.
        corrections: A file that ``afgpu review`` wrote. The figures are then the corrected ones.

    >>> afgpu.write_report("night.edf", "night.html").name
    'night.html'
    """
    out, table = Path(out), None if corrections is None else Path(corrections)
    check_output(out, path if is_path(path) else "", table or "")
    if is_path(path) and Path(path).is_dir():
        if not Path(path, "run.json").is_file():
            raise UsageError(
                f"{path} holds no results; name one recording, or run afgpu score first"
            )
        folder_report(Path(path), out, table)
        return out
    reading = ReadOptions.given(lead, fs, units, signals)
    analyser = analyser_for(
        model,
        ScoreOptions(
            None, reading, beats, min_episode, device, flutter=flutter, threshold=threshold
        ),
    )
    if is_path(path):
        recordings, batch = [analyser.open(path)], False
    else:
        recordings, batch = recordings_of(path, analyser.reading)
    if batch:
        raise UsageError("a report is of one recording, or of a results folder")
    recording_report(analyser, recordings[0], out, table)
    return out
