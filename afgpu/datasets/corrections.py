"""A reviewer's corrections: an episode table that ``train`` and ``evaluate`` read as it is."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afgpu.errors import ReadError, UsageError
from afgpu.io.cells import read_rows
from afgpu.io.discover import Source
from afgpu.io.formats.label_table import REVIEW_COLUMNS, LabelRow, read_label_table
from afgpu.io.output import relative_path, write_table
from afgpu.io.record_names import RecordNames
from afgpu.io.spans import union

COLUMNS = {"record": str, "start_s": float, "end_s": float, "label": str, "path": str}
COLUMNS |= dict.fromkeys(REVIEW_COLUMNS, str)
_VERDICTS = "confirmed", "rejected"
# The labels that a correction of each kind can have. A beat labelled "none" is no beat.
LABELS = {
    "rhythm": ("af", "not_af", "normal", "flutter", "noisy", "other"),
    "beat": ("N", "S", "V", "none"),
    **dict.fromkeys(("ventricular", "pause", "blocked_p", "af_run", "v_run", "s_run"), _VERDICTS),
}
SLIVER_S = 0.005  # what rounding leaves of a span
BEAT_S = 0.1  # the length of a beat's correction, which has the beat at its middle


class Correction(NamedTuple):
    """A label on a stretch of rhythm, a beat or an event. ``replaced`` says what stood before."""

    start_s: float
    end_s: float
    label: str
    kind: str = "rhythm"
    corrected_at: str = ""
    reviewer: str = ""
    replaced: str = ""


Corrections = tuple[Correction, ...]


def painted(corrections: Corrections, new: Correction) -> Corrections:
    """Return the corrections with ``new`` over those of its kind. An empty label only erases."""
    kept = [new] if new.label else []
    for old in corrections:
        if old.kind != new.kind or old.end_s <= new.start_s or new.end_s <= old.start_s:
            kept.append(old)
        elif old.kind == "rhythm":
            parts = old._replace(end_s=new.start_s), old._replace(start_s=new.end_s)
            kept += [part for part in parts if part.end_s - part.start_s >= SLIVER_S]
    return tuple(sorted(kept))


def labelled(corrections: Iterable[Correction], *labels: str, kind: str = "rhythm") -> np.ndarray:
    """Return the spans that have one of the labels, or any label if none is named."""
    own = (one for one in corrections if one.kind == kind)
    return union(np.array([one[:2] for one in own if one.label in (labels or one[2:3])], float))


class CorrectionsFile:
    """The file's corrections by record. Each change replaces the file whole, or leaves it as it is.

    With ``sources``, which lists a run's recordings, a record has the name that it has in that run.
    """

    def __init__(self, path: Path, sources: Callable[[], Sequence[Source]] = list) -> None:
        self.path, self._sources = path, sources
        self.by_record: dict[str, Corrections] = {}
        self._links: dict[str, tuple[str, str]] = {}  # to each record's file and results folder
        self.content = b""
        self.refresh()

    def refresh(self) -> list[str]:
        """Read the file again if it was edited. Return the records whose corrections changed."""
        content = self.path.read_bytes() if self.path.exists() else b""
        if content == self.content:
            return []
        rows = read_label_table(self.path, every_kind=True) if content.strip() else []
        name_in_run, found = self._namer(rows), dict[str, Corrections]()
        for row in rows:
            record = name_in_run[row.record]
            found[record] = painted(found.get(record, ()), self._correction(row))
            if row.path or record not in self._links:
                self._links[record] = row.path, row.review[-1]
        before, self.by_record, self.content = self.by_record, found, content
        return [record for record in found | before if found.get(record) != before.get(record)]

    def _correction(self, row: LabelRow) -> Correction:
        kind, place = row.review[0].casefold() or "rhythm", f"{self.path}: line {row.line}"
        if row.span is None:
            raise ReadError(f"{place} has no times, so it is no correction")
        if kind not in LABELS:
            raise ReadError(f"{place} has a kind that is none of {', '.join(LABELS)}")
        spellings = {label.casefold(): label for label in LABELS[kind]}
        label = str(row.label) if kind == "rhythm" else spellings.get(str(row.label).casefold())
        if not label:
            raise ReadError(f"{place} has a label that is none of {', '.join(LABELS[kind])}")
        return Correction(*row.span, label, kind, *row.review[1:-1])

    def _namer(self, rows: list[LabelRow]) -> dict[str, str]:
        sources = self._sources() if rows else ()
        records, named = {source.record for source in sources}, {row.record: row for row in rows}
        strangers = [row for row in named.values() if row.record not in records]
        names, renamed = RecordNames(sources if strangers else ()), {one: one for one in named}
        for row in strangers:
            if (stated := self._linked(row.path)) and stated.exists():
                found = names.find(str(stated))
            else:
                found = names.find(row.record) or names.find_moved(row.record)
            if len(found) == 1:
                renamed[row.record] = found[0].record
        return renamed

    def _linked(self, stated: str) -> Path | None:
        return Path(os.path.normpath(self.path.resolve().parent / stated)) if stated else None

    def source_of(self, record: str) -> Path | None:
        return self._linked(self._links.get(record, ("", ""))[0])

    def results_of(self, record: str) -> Path:
        """Return the results folder that was reviewed: the stated one, or else the file's own."""
        return self._linked(self._links.get(record, ("", ""))[1]) or self.path.parent

    def record_of(self, path: Path) -> str | None:
        """Find a recording by its path; failing that by its name, unless that is another's."""
        for record in self.by_record:
            if (source := self.source_of(record)) and source.resolve() == path.resolve():
                return record
        names = RecordNames([Source(path.stem, str(path))])
        named = [one for one in self.by_record if names.find(one) or names.find_moved(one)]
        free = [one for one in named if not ((own := self.source_of(one)) and own.exists())]
        return free[0] if len(free) == 1 else None

    def check_writable(self) -> None:
        """Saving would drop any column or comment of the user's own."""
        if self.path.suffix.lower() != ".csv":
            raise UsageError(f"{self.path}: corrections are written to a .csv file")
        rows = [cells for _, cells in read_rows(self.path)] if self.content.strip() else [[""]]
        if not set(filter(None, rows[0])) <= set(COLUMNS) or any(r[0][:1] == "#" for r in rows):
            raise UsageError(
                f"{self.path} has columns or comments that afgpu review did not write; "
                "remove them, or choose another --out"
            )

    def save(self, record: str, own: Corrections, source: Path, results: Path | None) -> None:
        """Replace one record's corrections. Call :meth:`refresh` first, to keep edits by hand."""
        self.check_writable()
        other = self.source_of(record) if self.by_record.get(record) else None
        if other and other.exists() and source.exists() and not other.samefile(source):
            raise UsageError(
                f"{self.path} corrects another file called {record}; choose another --out"
            )
        here = self.path.absolute().parent
        link = relative_path(source, here), relative_path(results, here) if results else ""
        every, links = self.by_record | {record: own}, self._links | {record: link}
        rows = (
            [name, *one[:3], links[name][0], *one[3:], links[name][1]]
            for name in sorted(every)
            for one in every[name]
        )
        write_table(self.path, COLUMNS, rows)
        self.by_record = {name: kept for name, kept in every.items() if kept}
        self._links, self.content = links, self.path.read_bytes()
