"""Parquet tables: a row for each sample, or a row for each exam with its samples in list cells."""

from array import array
from dataclasses import replace
from typing import Any

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.clock import once_a_packet
from afgpu.io.containers import File, remembered
from afgpu.io.formats.columns import interpret
from afgpu.io.formats.intervals import is_interval_heading
from afgpu.io.formats.libraries import guarded
from afgpu.io.formats.parquet_rows import Batched, exams_of, identifiers_of, is_list
from afgpu.io.formats.roles import Column, is_time_name
from afgpu.io.formats.variables import interpret_variables
from afgpu.io.identifiers import CHANNEL_HEADING, is_identifier, is_lead_column
from afgpu.io.leads import ecg_merit
from afgpu.io.names import lead_name
from afgpu.io.recording import FEWEST_SAMPLES, Contents, ReadOptions, check_channel_count
from afgpu.io.starts import numbers_in, start_at, written_start

_KIND = "a Parquet file"
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _column(name: str, values: Any) -> Column:
    if not hasattr(values.type, "unit"):
        return Column(name, "", values.to_numpy().astype(float))
    ticks = values.cast(f"int{values.type.bit_width}").to_numpy()
    seconds = (ticks - np.nanmin(ticks)) / _PER_SECOND[values.type.unit]
    first = values[:1].cast("string")[0].as_py()
    start = written_start(first) or start_at(None, numbers_in(first))
    return Column(name, "", seconds, stamped=True, start=start)


def _columns(table: Batched, rows: Any, names: list[str]) -> list[Column]:
    """Of a table with a row for each sample, or for each packet with its samples in a list."""
    columns = [_column(name, rows[name]) for name in names]
    if table.lists:
        lists = {name: rows[name].combine_chunks() for name in table.lists}
        sizes = lists[table.lists[0]].value_lengths().fill_null(0).to_numpy()
        columns = [
            replace(c, values=once_a_packet(c.values, sizes))
            for c in columns
            if is_time_name(c.name)
        ]
        return columns + [
            Column(name, "", own.flatten().to_numpy(False)) for name, own in lists.items()
        ]
    for name in (
        name for name in table.names if CHANNEL_HEADING.fullmatch(name) and name not in names
    ):
        words, codes = np.unique(
            rows[name].cast("string").fill_null("").to_numpy(), return_inverse=True
        )
        columns.append(Column(name, "", codes, words=tuple(words)))
    return columns


def _array(cell: Any) -> np.ndarray:
    """A list cell's samples. The lists of a list may differ in length."""
    if not is_list(cell.type.value_type):
        return cell.values.to_numpy(zero_copy_only=False)
    rows = [_array(own) for own in cell.values if own.is_valid]
    longest = max(map(len, rows), default=0)
    return np.array(
        [
            row if len(row) == longest else np.append(row, [np.nan] * (longest - len(row)))
            for row in rows
        ]
    )


@remembered
def _indexed(file: File) -> tuple[Batched, dict[str, list[str]], dict[str, array]]:
    with guarded(_KIND):
        identifiers = identifiers_of(table := Batched(file))
        return table, identifiers, exams_of(table, identifiers)


def parts(file: File, options: ReadOptions) -> list[str]:
    return list(_indexed(file)[2])


def _variables(
    table: Batched, rows: Any, identifiers: dict[str, list[str]]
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


def _check_is_recording(table: Batched, names: list[str], options: ReadOptions) -> None:
    about_ecg = any(ecg_merit(name) is not None or is_interval_heading(name) for name in names)
    wordy = len(table.numbers) < len(table.names) and table.count < FEWEST_SAMPLES
    if names and "p_af" not in names and (about_ecg or options.intervals or not wordy):
        return
    if "p_af" not in names and _unread(table):
        raise ReadError("it seems to hold recordings, but not as numbers or as lists of numbers")
    raise NotARecordingError("it is a table, but not of samples")


def _unread(table: Batched) -> list[str]:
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
    return [f"a column {lead_name(name)}, which is not of plain numbers" for name in sorted(found)]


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
        variables = (
            _variables(table, rows, identifiers)
            if table.lists and (spans or table.count == 1 or identifiers)
            else {}
        )
        columns = [] if variables else _columns(table, rows, names)
    contents = (
        interpret_variables(file, variables, options)
        if variables
        else interpret(file, columns, None, options)
    )
    return contents.besides(_unread(table))
