"""The feature table with a row for each beat, which is made and written a recording at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from afgpu.analysis.blocks import Pending
from afgpu.batching.analyser import Analyser
from afgpu.batching.workers import analyse_in_order
from afgpu.errors import ReadError
from afgpu.io.discover import Source

BeatColumns = dict[str, np.ndarray]


def beat_columns(analyser: Analyser) -> dict[str, type]:
    """Return the name and type of each column of the table of beats."""
    details = dict.fromkeys(analyser.scorer.details, float)
    return {"record": str, "time_s": float, "type": str, **details}


def beat_tables(analyser: Analyser, sources: Sequence[Source]) -> Iterator[BeatColumns | ReadError]:
    """Yield each source's table of beats, in order. The analyser must keep details."""
    return analyse_in_order(analyser, sources, _table)


def _table(analyser: Analyser, source: Source) -> Pending[BeatColumns | ReadError]:
    result = yield from analyser.analyse_file(source.path)
    if isinstance(result, ReadError):
        return result
    return result.beat_columns() | {"time_s": result.beats.round(4)}
