"""The tables of a run as DataFrames."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from afgpu.archive.rows import Row
from afgpu.archive.tables import Tables
from afgpu.errors import UsageError

if TYPE_CHECKING:
    from pandas import DataFrame


def frame_of(columns: Mapping[str, type], rows: Iterable[Sequence[Any]]) -> "DataFrame":
    """Whole numbers stay whole where some are missing."""
    from pandas import DataFrame

    numbers = {name: kind for name, kind in columns.items() if kind is not str}
    kinds = {name: "Int64" if kind is int else kind for name, kind in numbers.items()}
    return DataFrame(list(rows), columns=list(columns)).astype(kinds)


def frames_of(
    tables: Tables, rows: Iterable[Row], **wanted: bool
) -> "DataFrame | tuple[DataFrame, ...]":
    """Return the table of records, or a tuple of it and the other tables that are ``wanted``."""
    if wanted["patients"] and "patients" not in tables.columns:
        raise UsageError("with_patients needs to know them: join a table with a patient column")
    names = ["records", *(name for name, is_wanted in wanted.items() if is_wanted)]
    made = ((name, cells) for name, cells in tables.cells(rows) if name in names)
    frames = {name: frame_of(tables.columns[name], cells) for name, cells in made}
    return tuple(frames[name] for name in names) if names[1:] else frames["records"]
