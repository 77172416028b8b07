"""``afgpu.write_report``: one HTML page, for a recording or for a results folder."""

import warnings
from pathlib import Path
from typing import Any

from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.archive.corrected import CorrectedFolder
from afgpu.archive.rescoring import Scoring
from afgpu.checks import checked
from afgpu.datasets.corrections import Corrections, CorrectionsFile
from afgpu.errors import ReadError, UsageError
from afgpu.io.atomic import check_output
from afgpu.io.discover import locate
from afgpu.io.given import is_path, recordings_of
from afgpu.io.recording import ReadOptions
from afgpu.models.devices import Device
from afgpu.report.overview import folder_report
from afgpu.report.recording import recording_report

_NOT_PAGES = ".csv .tsv .txt .xlsx .xls .parquet .json .pdf .docx .png".split()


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
    encoding: str | None = None,
) -> Path:
    """Write the page of ``afgpu report``, whose flags these are, and return its path.

    Args:
        path: A recording's path, a results folder, or an array ``(samples,)`` with ``fs``.
        corrections: A file that ``afgpu review`` wrote. The figures are then the corrected ones,
            under the model and the options of the run that was reviewed.

    >>> afgpu.write_report("night.edf", "night.html").name
    'night.html'
    """
    out, table = Path(out), None if corrections is None else Path(corrections)
    check_output(out, path if is_path(path) else "", table or "")
    if out.suffix.lower() in _NOT_PAGES:
        raise UsageError(
            f"a report is an HTML page, so it cannot be {out.name}. afgpu score and afgpu correct "
            "write tables, and a browser prints the page to PDF"
        )
    if is_path(path) and Path(path).is_dir():
        if not Path(path, "run.json").is_file():
            raise UsageError(
                f"{path} holds no results; name one recording, or run afgpu score first"
            )
        folder_report(Path(path), out, table)
        return out
    reading = ReadOptions.given(lead, fs, units, signals=signals, encoding=encoding)
    options = ScoreOptions(
        None, reading, beats, min_episode, device, flutter=flutter, threshold=threshold
    )
    if table and not is_path(path):
        raise UsageError("corrections are of a file; give the recording's path")
    own, stored, scoring = _as_reviewed(Path(path), table, options) if table else ((), None, None)
    if scoring is None:
        analyser = analyser_for(model, options)
    else:
        analyser = scoring.analyser(analyser_for(model, options).model if model else None)
    if is_path(path):
        recordings, batch = [analyser.open(path)], False
    else:
        recordings, batch = recordings_of(path, analyser.reading)
    if batch:
        raise UsageError("a report is of one recording, or of a results folder")
    explains = scoring is None or scoring.is_of(analyser.model)
    recording_report(analyser, recordings[0], out, own, stored, explains)
    return out


def _as_reviewed(
    path: Path, table: Path, options: ScoreOptions
) -> tuple[Corrections, Result | None, Scoring | None]:
    """Return a recording's corrections, and the calls and options of the run, if it is there."""
    if not table.is_file():
        raise ReadError(f"{table}: no such file")
    file, path = CorrectionsFile(table), locate(path)
    if (record := file.record_of(path)) is None:
        warnings.warn(f"{table} has no corrections of {path.name}", stacklevel=4)
    own = file.by_record.get(record or "", ())
    folder = file.results_of(record or next(iter(file.by_record), ""))
    results = CorrectedFolder(folder, table) if (folder / "run.json").is_file() else None
    row = results and results.row_of_file(path)
    if not (results and row):
        return own, None, None
    scoring = Scoring.of_run(results.run, options)
    given, plain, run = (one.settings() for one in (options, ScoreOptions(), scoring.options))
    if unlike := [name for name in given if given[name] not in (plain[name], run[name])]:
        flag = "--" + unlike[0].replace("_", "-")
        raise UsageError(f"{table} corrects a run with another {flag}, which is used; leave it out")
    return results.corrections(row), results.folder.result(row), scoring
