"""``afgpu.feature_table``: a named set of features for each window of some files."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afgpu.api.progress import ShowProgress, silently
from afgpu.api.scoring import Paths, frame_of, listed
from afgpu.archive.feature_rows import FeatureOptions, feature_set
from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.atomic import check_output
from afgpu.io.discover import survey
from afgpu.io.output import write_table
from afgpu.io.reader import named_error, open_recording
from afgpu.io.recording import ReadOptions

if TYPE_CHECKING:
    from pandas import DataFrame


class FeatureRun:
    """As ``rows`` goes, it fills ``counts``, of each recording's rows, and ``failures``."""

    def __init__(
        self,
        paths: Paths,
        options: FeatureOptions,
        reading: ReadOptions,
        beats: str | None,
        out: Path | None,
    ) -> None:
        self.features, self.sources = (
            feature_set(options),
            survey(listed(paths), beats, reading).sources,
        )
        self.reading, self.beats = replace(reading, intervals=options.name == "hrv"), beats
        self.columns = {"record": str, "start_s": float, "end_s": float, **self.features.columns}
        self.counts, self.failures = list[int](), list[str]()
        if out:
            check_output(out, *(source.path for source in self.sources))

    def rows(self, progress: ShowProgress = silently) -> Iterator[list[Any]]:
        for record, path in progress(self.sources, len(self.sources), "Measuring"):
            try:
                own = list(self.features.rows(open_recording(path, self.reading, self.beats)))
            except NotARecordingError:
                continue
            except (ReadError, OSError) as error:
                self.failures.append(str(named_error(Path(path), error)))
                continue
            self.counts.append(len(own))
            yield from ([record, *row] for row in own)


def feature_table(
    paths: Paths,
    set: str = "findings",
    *,
    out: str | Path | None = None,
    window: float | None = None,
    domain: str | None = None,
    convention: str | None = None,
    normalisation: str | None = None,
    lead: str | int | None = None,
    fs: float | None = None,
    units: str | None = None,
    beats: str | None = None,
    device: str | None = None,
    signals: str | None = None,
) -> "DataFrame":
    """A row of features for each window. The options are the flags of ``afgpu features``.

    Args:
        set: ``inputs``, ``findings``, ``sods``, ``dwt``, ``fb-teo``, ``hrv``, ``transparent`` or
            ``default``.
        out: A ``.csv`` or ``.parquet`` file to write as well.
        window: Seconds, in place of the set's own windows.

    A file that cannot be read is left out, with a warning.

    >>> table = afgpu.feature_table("night.edf", "findings", window=60)
    >>> len(table), list(table.columns[:4])
    (10, ['record', 'start_s', 'end_s', 's_beats'])
    """
    settings = {"domain": domain, "convention": convention, "normalisation": normalisation}
    options = FeatureOptions.given(set, window, device, **settings)
    file = None if out is None else Path(out)
    run = FeatureRun(paths, options, ReadOptions.given(lead, fs, units, signals), beats, file)
    rows = list(run.rows())
    for failure in run.failures:
        warnings.warn(f"left out {failure}", stacklevel=2)
    if file:
        write_table(file, run.columns, rows)
    return frame_of(run.columns, rows)
