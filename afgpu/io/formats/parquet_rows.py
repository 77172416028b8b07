"""A Parquet file's rows, read a batch at a time, and which of them each exam has."""

import threading
import weakref
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from afgpu.io.containers import File
from afgpu.io.formats.intervals import is_interval_heading
from afgpu.io.formats.roles import is_time_name
from afgpu.io.identifiers import fewest_rows, is_identifier, is_lead_column, names_of_rows
from afgpu.io.recording import check_unpacked_size

_BATCH_VALUES, _MOST_RUNS = 2**20, 8


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    kinds = types.is_integer, types.is_floating, types.is_timestamp, types.is_duration
    return any(is_kind(kind) for is_kind in (*kinds, types.is_time, types.is_decimal))


def is_list(kind: Any) -> bool:
    """Return whether an Arrow type is a list of numbers, or a list of such lists."""
    from pyarrow import types

    inner = None if types.is_dictionary(kind) else getattr(kind, "value_type", None)
    return inner is not None and (_is_number(inner) or is_list(inner))


class Batched:
    """A file whose rows are read in batches, which is quick as long as they are asked in order."""

    def __init__(self, file: File) -> None:
        from pyarrow import parquet

        weakref.finalize(self, (stream := file.open("rb")).close)
        self.stored = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        schema, metadata = self.stored.schema_arrow, self.stored.metadata
        groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
        self._firsts = np.cumsum([0, *(group.num_rows for group in groups)])
        values = sum(
            own.column(at).num_values for own in groups[:1] for at in range(own.num_columns)
        )
        self.row_values = values // max(int(self._firsts[:2][-1]), 1) + 1
        self.count, self.names = metadata.num_rows, schema.names
        self.numbers = [field.name for field in schema if _is_number(field.type)]
        lists = [field.name for field in schema if is_list(field.type)]
        self.lists = lists if self.row_values > 10 + len(self.names) else []
        self._lock, self._batches = threading.Lock(), iter(list[Any]())
        self._held: tuple[int, Any] = 0, schema.empty_table()

    def batches(self, names: list[str] | None = None, first_group: int = 0) -> Iterator[Any]:
        size = _BATCH_VALUES // (8 if names else self.row_values) + 1
        for group in range(first_group, len(self._firsts) - 1):
            yield from self.stored.iter_batches(size, [group], names, use_threads=False)

    def _slices(self, start: int, stop: int) -> Iterator[Any]:
        group = int(np.searchsorted(self._firsts, start, "right")) - 1
        first, batch = self._held
        if not len(batch) or not self._firsts[group] - len(batch) <= first <= start:
            self._batches = self.batches(None, group)
            first, batch = int(self._firsts[group]), batch[:0]
        while start < stop:
            if start >= first + len(batch):
                self._held = first, batch = first + len(batch), next(self._batches)
                continue
            yield (own := batch[start - first : stop - first])
            start += len(own)

    def rows(self, spans: array) -> Any:
        import pyarrow

        pairs = list(zip(spans[::2], spans[1::2], strict=True))
        check_unpacked_size(8 * self.row_values * sum(stop - start for start, stop in pairs))
        with self._lock:
            if len(pairs) > _MOST_RUNS and not self.lists:  # people take turns, so all is kept
                check_unpacked_size(8 * self.row_values * self.count)
                if len(self._held[1]) < self.count:
                    self._held = 0, self.stored.read().combine_chunks().to_batches()[0]
            return pyarrow.Table.from_batches(
                [own for pair in pairs for own in self._slices(*pair)]
            )


def identifiers_of(table: Batched) -> dict[str, list[str]]:
    """Return the headings of the columns that tell exams apart, with their first cells."""

    def tells(name: str, cells: list[str]) -> bool:
        return is_identifier(name, cells) or (bool(table.lists) and is_lead_column(name, cells))

    named = [name for name in table.names if tells(name, ["II"]) and name not in table.lists]
    first = next(table.batches(named), None) if named else None
    cells = {name: list(map(str, first[name][:50].to_pylist())) for name in named} if first else {}
    return {name: own for name, own in cells.items() if tells(name, own)}


def _runs(table: Batched, names: list[str]) -> Iterator[tuple[tuple[str, ...], int, int]]:
    """The cells that a run of rows has in some columns, and its first row and the one after it."""
    from pyarrow import compute

    first = 0
    for batch in table.batches(names):
        columns = [batch[name].cast("string").fill_null("") for name in names]
        changes = [np.asarray(compute.not_equal(own[1:], own[:-1])) for own in columns]
        edges = [0, *(np.flatnonzero(np.any(changes, 0)) + 1).tolist(), len(batch)]
        keys = zip(*(own.take(edges[:-1]).to_pylist() for own in columns), strict=True)
        yield from (
            (key, first + a, first + b) for key, a, b in zip(keys, edges, edges[1:], strict=False)
        )
        first += len(batch)


def _by_key(table: Batched, names: list[str], most: int) -> dict[str, array]:
    """Nothing, if there are more keys than ``most``."""
    spans = defaultdict[tuple[str, ...], array](lambda: array("q"))
    for key, start, stop in _runs(table, names):
        spans[key].extend((start, stop))
        if len(spans) > most:
            return {}
    return dict(zip(names_of_rows(list(spans)), spans.values(), strict=True))


def _exam_rows(table: Batched, identifiers: dict[str, list[str]]) -> dict[str, array]:
    """Each row is an exam, unless a column names its lead."""
    names = [name for name, cells in identifiers.items() if not is_lead_column(name, cells)]
    if len(names) < len(identifiers):
        return _by_key(table, names, table.count) if names else {}
    runs = _runs(table, names) if names else (((str(at),), at, at + 1) for at in range(table.count))
    keys = [key for key, start, stop in runs for _ in range(start, stop)]
    return {name: array("q", (at, at + 1)) for at, name in enumerate(names_of_rows(keys))}


def exams_of(table: Batched, identifiers: dict[str, list[str]]) -> dict[str, array]:
    """Return where each run of each exam's rows begins and ends, if there are several exams."""
    others, spans = [name for name in table.numbers if name not in identifiers], {}
    if table.lists and (identifiers or not any(map(is_time_name, others))):  # or else packets
        spans = _exam_rows(table, identifiers)
    elif identifiers and others and "p_af" not in others:
        fewest, _ = fewest_rows(list(identifiers), others, any(map(is_interval_heading, others)))
        spans = _by_key(table, list(identifiers), table.count // fewest)
    return spans if len(spans) > 1 else {}
