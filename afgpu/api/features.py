"""``afgpu.feature_table``: a named set of features for each window of some files."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afgpu.analysis.options import ScoreOptions
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.api.progress import ShowProgress, silently
from afgpu.api.scoring import Paths, listed
from afgpu.api.tables import frame_of
from afgpu.archive.beat_rows import beat_columns, beat_tables
from afgpu.archive.feature_rows import FeatureOptions, feature_set
from afgpu.checks import checked
from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.atomic import check_output
from afgpu.io.discover import survey
from afgpu.io.output import write_columns, write_table
from afgpu.io.recording import ReadOptions
from afgpu.models.devices import Device

if TYPE_CHECKING:
    from pandas import DataFrame


class FeatureRun(ABC):
    """A feature table in the making, which counts each recording's rows and lists ``failures``."""

    def __init__(self, paths: Paths, reading: ReadOptions, beats: str | None) -> None:
        self.sources = survey(listed(paths), beats, reading).sources
        self.counts, self.failures = list[int](), list[str]()

    @staticmethod
    def of(
        paths: Paths, options: FeatureOptions, reading: ReadOptions, beats: str | None
    ) -> "FeatureRun":
        return (_ByBeat if options.name == "beats" else _ByWindow)(paths, options, reading, beats)

    def check_output(self, out: Path) -> None:
        check_output(out, *(source.path for source in self.sources))

    def _fails(self, error: ReadError) -> None:
        if not isinstance(error, NotARecordingError):
            self.failures.append(str(error))

    @abstractmethod
    def write(self, out: Path, progress: ShowProgress) -> None:
        """Write the table to a file, without keeping its rows."""

    @abstractmethod
    def frame(self, out: Path | None) -> "DataFrame":
        """The whole table, which is also written to ``out``."""


class _ByWindow(FeatureRun):
    def __init__(
        self, paths: Paths, options: FeatureOptions, reading: ReadOptions, beats: str | None
    ) -> None:
        self.features = feature_set(options)
        super().__init__(paths, reading, beats)
        self.reading, self.beats = replace(reading, intervals=options.name == "hrv"), beats
        self.columns = {"record": str, "start_s": float, "end_s": float, **self.features.columns}

    def _rows(self, progress: ShowProgress) -> Iterator[list[Any]]:
        paths = [source.path for source in self.sources]
        tables = self.features.of_files(paths, self.reading, self.beats)
        for (record, _), own in zip(
            self.sources, progress(tables, len(paths), "Measuring"), strict=True
        ):
            if isinstance(own, ReadError):
                self._fails(own)
                continue
            self.counts.append(len(own))
            yield from ([record, *row] for row in own)

    def write(self, out: Path, progress: ShowProgress) -> None:
        write_table(out, self.columns, self._rows(progress))

    def frame(self, out: Path | None) -> "DataFrame":
        rows = list(self._rows(silently))
        if out:
            write_table(out, self.columns, rows)
        return frame_of(self.columns, rows)


class _ByBeat(FeatureRun):
    def __init__(
        self, paths: Paths, options: FeatureOptions, reading: ReadOptions, beats: str | None
    ) -> None:
        scoring = ScoreOptions(None, reading, beats, device=options.device, details=True)
        # Named, so that a file of beats is an error and does not get another model's columns.
        self.analyser = analyser_for(options.model or ("rr" if beats else "default"), scoring)
        super().__init__(paths, reading, beats)
        self.columns = beat_columns(self.analyser)

    def _tables(self, progress: ShowProgress) -> Iterator[dict[str, Any]]:
        tables = progress(beat_tables(self.analyser, self.sources), len(self.sources), "Measuring")
        for (record, _), table in zip(self.sources, tables, strict=True):
            if isinstance(table, ReadError):
                self._fails(table)
                continue
            self.counts.append(len(table["time_s"]))
            yield {"record": record, **table}

    def write(self, out: Path, progress: ShowProgress) -> None:
        write_columns(out, self.columns, self._tables(progress))

    def frame(self, out: Path | None) -> "DataFrame":
        import pandas

        tables = list(self._tables(silently))
        if out:
            write_columns(out, self.columns, tables)
        frames = [pandas.DataFrame(one) for one in tables] or [frame_of(self.columns, [])]
        return pandas.concat(frames, ignore_index=True)


@checked()
def feature_table(
    paths: Paths,
    set: str = "inputs",
    *,
    out: str | Path | None = None,
    model: ModelGiven = None,
    window: float | None = None,
    domain: str | None = None,
    convention: str | None = None,
    normalisation: str | None = None,
    lead: str | int | None = None,
    fs: float | None = None,
    units: str | None = None,
    beats: str | None = None,
    device: Device = None,
    signals: str | None = None,
    encoding: str | None = None,
    keep_ids: bool = False,
) -> "DataFrame":
    """A row of features for each window or beat. The options are the flags of ``afgpu features``.

    Args:
        set: ``beats``, ``inputs``, ``sods``, ``dwt``, ``fb-teo`` or ``hrv``.
        model: For ``beats`` and ``inputs``, the model whose inputs they are.
        out: A ``.csv`` or ``.parquet`` file to write as well.
        window: Seconds, in place of the set's own windows.

    A file that cannot be read is left out, with a warning.

    >>> table = afgpu.feature_table("night.edf", "inputs", window=60)
    >>> len(table), list(table.columns[:4])
    (10, ['record', 'start_s', 'end_s', 's_beats'])
    """
    settings = {"domain": domain, "convention": convention, "normalisation": normalisation}
    options = FeatureOptions.given(set, window, device, model, **settings)
    file = None if out is None else Path(out)
    run = FeatureRun.of(
        paths,
        options,
        ReadOptions.given(lead, fs, units, signals=signals, encoding=encoding, keep_ids=keep_ids),
        beats,
    )
    if file:
        run.check_output(file)
    table = run.frame(file)
    for failure in run.failures:
        warnings.warn(f"left out {failure}", stacklevel=2)
    return table
