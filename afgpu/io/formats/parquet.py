"""Parquet tables: a row for each sample, or a row for each exam with its samples in list cells."""

import threading
import weakref
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.containers import File, remembered
from afgpu.io.formats.columns import Column, interpret, is_time_name
from afgpu.io.formats.intervals import is_interval_heading
from afgpu.io.formats.libraries import guarded
from afgpu.io.formats.variables import interpret_variables
from afgpu.io.identifiers import fewest_rows, is_identifier, is_lead_column, names_of_rows
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import (
    FEWEST_SAMPLES,
    Contents,
    ReadOptions,
    check_channel_count,
    check_unpacked_size,
)
from afgpu.io.starts import written_start

_KIND = "a Parquet file"
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_BATCH_VALUES, _MOST_RUNS = 2**20, 8


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    kinds = types.is_integer, types.is_floating, types.is_timestamp, types.is_duration
    return any(is_kind(kind) for is_kind in (*kinds, types.is_decimal))


def _is_list(kind: Any) -> bool:
    """Of numbers, or of such lists."""
    from pyarrow import types

    inner = None if types.is_dictionary(kind) else getattr(kind, "value_type", None)
    return inner is not None and (_is_number(inner) or _is_list(inner))


def _column(name: str, values: Any) -> Column:
    if not hasattr(values.type, "unit"):
        return Column(name, "", values.to_numpy().astype(float))
    ticks = values.cast("int64").to_numpy()
    seconds = (ticks - np.nanmin(ticks)) / _PER_SECOND[values.type.unit]
    return Column(
        name, "", seconds, stamped=True, start=written_start(values[:1].cast("string")[0].as_py())
    )


def _array(cell: Any) -> np.ndarray:
    """A list cell's samples. The lists of a list may differ in length."""
    if not _is_list(cell.type.value_type):
        return cell.values.to_numpy(zero_copy_only=False)
    rows = [_array(own) for own in cell.values if own.is_valid]
    longest = max(map(len, rows), default=0)
    return np.array(
        [
            row if len(row) == longest else np.append(row, [np.nan] * (longest - len(row)))
            for row in rows
        ]
    )


class _Table:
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
        lists = [field.name for field in schema if _is_list(field.type)]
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
            self._batches, first, batch = (
                self.batches(None, group),
                int(self._firsts[group]),
                batch[:0],
            )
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


def _identifiers(table: _Table) -> dict[str, list[str]]:
    """Their headings, with the first cells of each."""
    named = [
        name for name in table.names if is_identifier(name, ["II"]) and name not in table.lists
    ]
    first = next(table.batches(named), None) if named else None
    cells = {name: list(map(str, first[name][:50].to_pylist())) for name in named} if first else {}
    return {name: own for name, own in cells.items() if is_identifier(name, own)}


def _runs(table: _Table, names: list[str]) -> Iterator[tuple[tuple[str, ...], int, int]]:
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


def _by_key(table: _Table, names: list[str], most: int) -> dict[str, array]:
    """Nothing, if there are more keys than ``most``."""
    spans = defaultdict[tuple[str, ...], array](lambda: array("q"))
    for key, start, stop in _runs(table, names):
        spans[key].extend((start, stop))
        if len(spans) > most:
            return {}
    return dict(zip(names_of_rows(names, list(spans)), spans.values(), strict=True))


def _exam_rows(table: _Table, identifiers: dict[str, list[str]]) -> dict[str, array]:
    """Each row is an exam, unless a column names its lead."""
    names = [name for name, cells in identifiers.items() if not is_lead_column(name, cells)]
    if len(names) < len(identifiers):
        return _by_key(table, names, table.count) if names else {}
    runs = _runs(table, names) if names else (((str(at),), at, at + 1) for at in range(table.count))
    keys = [key for key, start, stop in runs for _ in range(start, stop)]
    return {
        name: array("q", (at, at + 1)) for at, name in enumerate(names_of_rows(names or [""], keys))
    }


@remembered
def _indexed(file: File) -> tuple[_Table, dict[str, list[str]], dict[str, array]]:
    """The table, its identifiers, and each exam's runs of rows if it has several exams."""
    with guarded(_KIND):
        table = _Table(file)
        identifiers, spans = _identifiers(table), {}
        others = [name for name in table.numbers if name not in identifiers]
        if table.lists:
            spans = _exam_rows(table, identifiers)
        elif identifiers and others and "p_af" not in others:
            fewest, _ = fewest_rows(
                list(identifiers), others, any(map(is_interval_heading, others))
            )
            spans = _by_key(table, list(identifiers), table.count // fewest)
    return table, identifiers, spans if len(spans) > 1 else {}


def parts(file: File, options: ReadOptions) -> list[str]:
    return list(_indexed(file)[2])


def _variables(
    table: _Table, rows: Any, identifiers: dict[str, list[str]]
) -> dict[str, np.ndarray]:
    """The lists, by their column's name or their row's lead, and what the other cells say."""
    lead = next((name for name, cells in identifiers.items() if is_lead_column(name, cells)), None)
    variables = {}
    for name in (name for name in table.names if name not in identifiers):
        if name not in table.lists:
            value = rows[name][0].as_py()
            variables[name] = np.array(
                value if isinstance(value, list | int | float) else str(value)
            )
            continue
        for at, cell in enumerate(rows[name]):
            own = str(rows[lead][at]) if lead and not is_time_name(name) else name
            if cell.is_valid and (own not in variables or not is_time_name(name)):
                variables[f"{own} {at}" if own in variables else own] = _array(cell)
    return variables


def _check_is_recording(table: _Table, names: list[str], options: ReadOptions) -> None:
    about_ecg = any(ecg_merit(name) is not None or is_interval_heading(name) for name in names)
    wordy = len(table.numbers) < len(table.names) and table.count < FEWEST_SAMPLES
    if names and "p_af" not in names and (about_ecg or options.intervals or not wordy):
        return
    if "p_af" not in names and _unread(table):
        raise ReadError("it seems to hold recordings, but not as numbers or as lists of numbers")
    raise NotARecordingError("it is a table, but not of samples")


def _unread(table: _Table) -> list[str]:
    """Words for the columns of text, bytes or structures that are named or sized as signals."""
    metadata, found = table.stored.metadata, set()
    for at in range(metadata.num_columns if metadata.num_row_groups else 0):
        column = metadata.row_group(0).column(at)
        name = column.path_in_schema.partition(".")[0]
        large = column.total_uncompressed_size > 4 * FEWEST_SAMPLES * metadata.row_group(0).num_rows
        named = (
            ecg_merit(name) is not None
            and not is_identifier(name, [])
            and table.count >= FEWEST_SAMPLES
        )
        if name not in table.numbers + table.lists and (large or named):
            found.add(name)
    return [f"the column {name}, which is not of plain numbers" for name in sorted(found)]


def read(file: File, options: ReadOptions) -> Contents:
    table, identifiers, spans = _indexed(file)
    if options.part and options.part not in spans:
        raise ReadError(f"it holds no exam {options.part}")
    names = [name for name in table.numbers if not (spans and name in identifiers)]
    if not table.lists:
        _check_is_recording(table, names, options)
        check_channel_count(len(names))
    with guarded(_KIND):
        rows = table.rows(spans[options.part] if options.part else array("q", (0, table.count)))
        variables = _variables(table, rows, identifiers) if table.lists else {}
        columns = [] if table.lists else [_column(name, rows[name]) for name in names]
    contents = (
        interpret_variables(file, variables, options)
        if variables
        else interpret(file, columns, None, options)
    )
    return contents.besides(_unread(table))
