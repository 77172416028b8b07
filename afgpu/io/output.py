"""Writing tables, whole or not at all, as CSV or Parquet."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from afgpu.io.atomic import replacing

FORMULA_STARTS = tuple("=+-@\t\r")


def printable(text: str) -> str:
    """A file name that is not valid Unicode, with its stray bytes spelt out."""
    return text.encode(errors="backslashreplace").decode()


def relative_path(path: str | Path, folder: Path) -> str:
    """The way from a folder to a path, which still holds if the two are moved together."""
    try:
        return Path(os.path.relpath(os.path.abspath(path), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return os.path.abspath(path)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, so an apostrophe goes first."""
    if isinstance(value, str):
        text = value if value.isascii() else printable(value)
        return "'" + text if text.lstrip(" ").startswith(FORMULA_STARTS) else text
    return value if value == value else None


def unguarded(cell: str) -> str:
    """Return a cell's text without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS) else cell


def _write_parquet(path: Path, columns: Mapping[str, type], rows: Iterable[Sequence[Any]]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    types = {str: pa.string(), float: pa.float64(), int: pa.int64()}
    schema, rest = pa.schema([(name, types[kind]) for name, kind in columns.items()]), iter(rows)
    with parquet.ParquetWriter(path, schema) as writer:
        while chunk := list(islice(rest, 20_000)):
            parts = zip(zip(*chunk, strict=True), schema.types, strict=True)
            arrays = [pa.array(part, kind, from_pandas=True) for part, kind in parts]
            writer.write(pa.table(arrays, schema=schema))


def write_table(path: Path, columns: Mapping[str, type], rows: Iterable[Sequence[Any]]) -> None:
    """The suffix chooses the format. None and NaN are empty cells."""
    with replacing(path) as partial:
        if path.suffix.lower() == ".parquet":
            rows = ([printable(v) if isinstance(v, str) else v for v in row] for row in rows)
            _write_parquet(partial, columns, rows)
            return
        with partial.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(_cell, columns))
            writer.writerows(map(_cell, row) for row in rows)


def write_columns(
    path: Path, columns: Mapping[str, type], parts: Iterable[Mapping[str, Any]]
) -> None:
    """The same for millions of rows. In a part, a column is an array, or one text for all rows."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    is_parquet = path.suffix.lower() == ".parquet"
    as_text = printable if is_parquet else _cell
    types = {name: pa.string() if kind is str else pa.float32() for name, kind in columns.items()}
    types |= {name: pa.float64() for name in columns if name.endswith("_s")}
    schema = pa.schema(zip(map(as_text, columns), types.values(), strict=True))
    opened = parquet.ParquetWriter if is_parquet else csv.CSVWriter
    with replacing(path) as partial, opened(partial, schema) as writer:
        for part in parts:
            count = next(len(own) for own in part.values() if not isinstance(own, str))
            arrays = [
                pa.repeat(as_text(own), count)
                if isinstance(own := part[name], str)
                else pa.array(own, kind, from_pandas=True)
                for name, kind in types.items()
            ]
            writer.write(pa.table(arrays, schema=schema))
