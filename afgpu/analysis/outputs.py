"""What comes back from a device for a batch, and each row of it in plain values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from afgpu.analysis.events import Event
from afgpu.analysis.holter import HolterSummary, summaries
from afgpu.analysis.result import Episode
from afgpu.dsp.ticks import never
from afgpu.models.flags import EVENT_KINDS

_TYPES = np.array(list("NSVQ"))


class DecodedRow(NamedTuple):
    """One recording of a ``Decoded``, without padding, and in seconds. What is unknown is NaN."""

    label: int
    flags: int
    probabilities: list[float]
    p_af: float
    p_flutter: float
    atrial_rate: float
    lead: int
    highest_threshold: float
    episodes: tuple[Episode, ...]
    events: tuple[Event, ...]
    unanalysable: np.ndarray
    beatless: np.ndarray
    beats: np.ndarray
    types: np.ndarray
    beat_p_af: np.ndarray
    details: np.ndarray
    false_pauses: np.ndarray
    p_waves: np.ndarray
    summary: HolterSummary


def to_numpy(tensors: Any) -> Any:
    """Return nested tuples of tensors on the CPU as the same of arrays."""
    return tree_map(Tensor.numpy, tensors)


def _unpadded(used: np.ndarray, *columns: np.ndarray) -> list[list[np.ndarray]]:
    """For each column, a piece for each row. Work on whole columns costs a row next to nothing."""
    ends = used.sum(1).cumsum().tolist()
    places = list(map(slice, [0, *ends[:-1]], ends))
    return [list(map(column[used].__getitem__, places)) for column in columns]


def _each_row(used: np.ndarray, items: Iterator[Any]) -> list[tuple[Any, ...]]:
    return [
        tuple(next(items) for _ in range(count)) if count else () for count in used.sum(1).tolist()
    ]


@dataclass
class Outputs:
    """Some rows of a batch's outputs. ``found`` is nested tuples of arrays, rows first."""

    found: Any

    def __len__(self) -> int:
        return len(tree_leaves(self.found)[0])

    @cached_property
    def rows(self) -> list[DecodedRow]:
        """Each row of a ``Decoded``, in plain values."""
        found, beats, events = self.found, self.found.beats, self.found.events
        in_af, is_event = found.episodes[..., 0] < never(), events.kinds >= 0
        episodes = np.column_stack([found.episodes[in_af] / 1e9, found.episode_p_af[in_af]])
        listed = (
            one.tolist()
            for one in (
                events.kinds[is_event],
                events.spans[is_event] / 1e9,
                events.rates[is_event],
            )
        )
        named = (
            Event(EVENT_KINDS[kind], start, end, round(rate) if rate == rate else None)
            for kind, (start, end), rate in zip(*listed, strict=True)
        )
        details = np.concatenate([beats.findings, beats.probabilities], -1)
        by_beat = (
            beats.times / 1e9,
            _TYPES[beats.types],
            found.beat_p_af,
            details,
            found.false_pauses,
        )
        columns = [
            *(one.tolist() for one in (*found[:6], found.leads, found.highest_thresholds)),
            _each_row(in_af, map(Episode._make, episodes.tolist())),
            _each_row(is_event, named),
            *(
                _unpadded(one[..., 0] < never(), one / 1e9)[0]
                for one in (found.unanalysable, found.beatless)
            ),
            *_unpadded(beats.times < never(), *by_beat),
            *_unpadded(found.p_waves < never(), found.p_waves / 1e9),
            summaries(found.sums),
        ]
        return list(map(DecodedRow, *columns))
