"""A reviewer's labels: an episode table that ``train`` and ``evaluate`` read as it is."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afgpu.datasets.labelled import LabelledSpan
from afgpu.errors import ReadError, UsageError
from afgpu.io.cells import read_rows
from afgpu.io.discover import Source
from afgpu.io.formats.label_table import read_label_table
from afgpu.io.output import relative_path, write_table
from afgpu.io.record_names import RecordNames
from afgpu.io.spans import lengths, union, within, without

COLUMNS = {"record": str, "start_s": float, "end_s": float, "label": str, "path": str}
Spans = tuple[LabelledSpan, ...]
_SLIVER_S = 0.005  # what rounding leaves of a span


def painted(spans: Spans, start_s: float, end_s: float, label: str | None) -> Spans:
    """With one stretch given a new label, or with None no label. Like neighbours are joined."""
    before = [one._replace(end_s=min(one.end_s, start_s)) for one in spans if one.start_s < start_s]
    after = [one._replace(start_s=max(one.start_s, end_s)) for one in spans if one.end_s > end_s]
    joined: list[LabelledSpan] = []
    for span in (*before, *([LabelledSpan(start_s, end_s, label)] if label else []), *after):
        if (
            joined
            and joined[-1].label == span.label
            and span.start_s - joined[-1].end_s < _SLIVER_S
        ):
            joined[-1] = joined[-1]._replace(end_s=span.end_s)
        elif span.end_s - span.start_s >= _SLIVER_S:
            joined.append(span)
    return tuple(joined)


class Corrected(NamedTuple):
    """A recording's calls, with the reviewer's word in place of the model's where it is given."""

    label: str
    af: np.ndarray
    unanalysable: np.ndarray
    analysed_s: float
    burden: float | None


def corrected(
    label: str, af: np.ndarray, unanalysable: np.ndarray, duration_s: float, spans: Spans
) -> Corrected:
    def labelled(*names: str) -> np.ndarray:
        own = [span[:2] for span in spans if span.label in names or not names]
        return within(union(np.array(own, float)), 0, duration_s)

    af = union(without(af.reshape(-1, 2), labelled()), labelled("af"))
    unanalysable = union(without(unanalysable.reshape(-1, 2), labelled()), labelled("noisy"))
    af, analysed_s = af[lengths(af) >= _SLIVER_S], duration_s - float(lengths(unanalysable).sum())
    if len(af):
        label = "af"
    elif spans and analysed_s < _SLIVER_S:
        label = "noisy"
    elif spans and (label in ("af", "noisy") or len(labelled("flutter", "other"))):
        label = "other" if len(labelled("flutter", "other")) else "not_af"
    af_s = float(lengths(without(af, unanalysable)).sum())
    burden = None if label == "noisy" else min(af_s / max(analysed_s, 1e-9), 1.0)
    return Corrected(label, af, unanalysable, analysed_s, burden)


class Corrections:
    """The file's labels by record. Each change replaces the file whole, or leaves it as it was."""

    def __init__(self, path: Path, must_exist: bool = False) -> None:
        self.path, self.spans, self.paths = path, dict[str, Spans](), dict[str, str]()
        if must_exist or (path.exists() and path.stat().st_size):
            self._read()

    def _read(self) -> None:
        for row in read_label_table(self.path):
            if row.span is None:
                raise ReadError(
                    f"{self.path}: line {row.line} has no times, so it is no correction"
                )
            self.spans[row.record] = painted(self.spans.get(row.record, ()), *row.span, row.label)
            self.paths[row.record] = row.path

    def check_writable(self) -> None:
        """Saving would drop any column of the user's own."""
        if self.path.suffix.lower() != ".csv":
            raise UsageError(f"{self.path}: corrections are written to a .csv file")
        if self.path.exists() and self.path.stat().st_size:
            heading = next(iter(read_rows(self.path)), (0, []))[1]
            if not set(filter(None, heading)) <= set(COLUMNS):
                raise UsageError(
                    f"{self.path} has columns that afgpu review did not write; choose another --out"
                )

    def rename(self, sources: Sequence[Source]) -> None:
        """Know each record by the name that it has among ``sources``, if the file has another."""
        records = {source.record for source in sources}
        strangers = [record for record in self.spans if record not in records]
        names = RecordNames(sources if strangers else ())
        for record in strangers:
            elsewhere = (own := self.source_of(record)) and own.exists()
            found = (
                names.find(str(own))
                if elsewhere
                else names.find(record) or names.find_moved(record)
            )
            if len(found) == 1 and (name := found[0].record) not in self.spans:
                self.spans[name], self.paths[name] = self.spans.pop(record), self.paths.pop(record)

    def source_of(self, record: str) -> Path | None:
        stated = self.paths.get(record)
        return Path(os.path.normpath(self.path.resolve().parent / stated)) if stated else None

    def of_file(self, path: Path, name: str) -> Spans:
        """Those of a recording, by its path; failing that by its name, unless that is another's."""
        for record in self.spans:
            if (source := self.source_of(record)) and source.resolve() == path.resolve():
                return self.spans[record]
        names = RecordNames([Source(name, str(path))])
        named = [record for record in self.spans if names.find(record) or names.find_moved(record)]
        free = [
            record for record in named if not ((own := self.source_of(record)) and own.exists())
        ]
        return self.spans[free[0]] if len(free) == 1 else ()

    def save(self, record: str, source: Path, spans: Sequence[LabelledSpan]) -> None:
        other = self.source_of(record) if self.spans.get(record) else None
        if other and other.exists() and source.exists() and not other.samefile(source):
            raise UsageError(
                f"{self.path} corrects another file called {record}; choose another --out"
            )
        every = self.spans | {record: tuple(spans)}
        paths = self.paths | {record: relative_path(source, self.path.absolute().parent)}
        rows = ([name, *span, paths[name]] for name in sorted(every) for span in every[name])
        write_table(self.path, COLUMNS, rows)
        self.spans, self.paths = every, paths
