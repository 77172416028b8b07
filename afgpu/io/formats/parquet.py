"""Parquet tables, which are read as text tables are."""

from typing import Any

import numpy as np

from afgpu.errors import NotARecordingError
from afgpu.io.containers import File
from afgpu.io.formats.columns import Column, interpret
from afgpu.io.formats.libraries import guarded
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import Beats, Channel, ReadOptions, check_channel_count, check_unpacked_size

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _column(name: str, values: Any) -> Column:
    if not hasattr(values.type, "unit"):
        return Column(name, "", values.to_numpy().astype(float))
    ticks = values.cast("int64").to_numpy()
    seconds = (ticks - np.nanmin(ticks)) / _PER_SECOND[values.type.unit]
    return Column(name, "", seconds, stamped=True)


def read(file: File, options: ReadOptions) -> list[Channel] | Beats:
    from pyarrow import parquet, types

    kinds = types.is_integer, types.is_floating, types.is_timestamp, types.is_duration
    with guarded("a Parquet file"), file.open("rb") as stream:
        stored = parquet.ParquetFile(stream)
        schema = stored.schema_arrow
        names = [field.name for field in schema if any(kind(field.type) for kind in kinds)]
        wordy = len(names) < len(stored.schema_arrow) and stored.metadata.num_rows < 250
        if (
            not names
            or "p_af" in names
            or (wordy and all(ecg_merit(n) is None for n in names) and not options.intervals)
        ):
            raise NotARecordingError("it is a table, but not of samples")
        check_channel_count(len(names))
        check_unpacked_size(8 * len(names) * stored.metadata.num_rows)
        table = stored.read(names)
        columns = [_column(name, table[name]) for name in names]
    return interpret(file, columns, None, options)
