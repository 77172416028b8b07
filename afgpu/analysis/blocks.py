"""Reading a long recording block by block, and joining what the model saw in them."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from afgpu.analysis.segments import Block, Segment, clock, segment_of
from afgpu.dsp.ticks import in_ticks, never
from afgpu.io.recording import LeadOrBeats
from afgpu.io.spans import between, union, within
from afgpu.models.observation import BeatSeries, FrameSeries, Observation

Outcome = TypeVar("Outcome")
# A generator that yields the segments which it needs decided, is sent an answer for each, and in
# the end returns its outcome. It knows nothing of batches, or of other recordings.
Pending = Generator[list[Segment], list[Any], Outcome]
# One row of an observation in NumPy and without padding, and the span of ticks that it covers.
Part = tuple[Observation, tuple[int, int]]


def _in_span(times: Any, span: tuple[int, int]) -> slice:
    return slice(*times.searchsorted(span))


def part_of(seen: Any, origin: int, span: tuple[int, int]) -> Part:
    """Return what a row that begins at ``origin`` holds of a span, in the recording's times."""
    own = span[0] - origin, span[1] - origin
    beats, frames = (
        [one[_in_span(series.times, own)].copy() for one in series] for series in seen[:2]
    )
    beats[0], frames[0] = beats[0] + origin, frames[0] + origin
    p_waves, gaps = seen.p_waves[_in_span(seen.p_waves, own)], within(seen.gaps, *own)
    series = BeatSeries(*beats), FrameSeries(*frames)
    return Observation(*series, p_waves + origin, gaps + origin, *seen[4:]), span


def _as_row(parts: Sequence[np.ndarray], fill: int) -> Tensor:
    """With one unused slot, so that none is empty."""
    spare = np.full((1, *parts[0].shape[1:]), fill, parts[0].dtype)
    return torch.from_numpy(np.concatenate([*parts, spare]))[None]


def joined(parts: Sequence[Part], duration_s: float) -> Observation:
    """Return one row of tensors, in which all that no part covers is a gap."""
    seen, duration = [one for one, _ in parts], in_ticks(duration_s)
    beats, frames = (
        [_as_row(own, 0 if at else never()) for at, own in enumerate(zip(*series, strict=True))]
        for series in ([one.beats for one in seen], [one.frames for one in seen])
    )
    unread = between(union(np.array([span for _, span in parts])), 0, duration)
    return Observation(
        BeatSeries(*beats),
        FrameSeries(*frames),
        _as_row([one.p_waves for one in seen], never()),  # type: ignore[misc]
        _as_row([within(union(unread, *(one.gaps for one in seen)), 0, duration)], never()),  # type: ignore[arg-type]
        torch.tensor([duration]),
        torch.tensor(seen[0].overall)[None],
    )


def in_spans(
    segments: Iterable[tuple[Any, Segment]], samples: int
) -> Iterator[list[tuple[Any, Segment]]]:
    """Group segments, each with whatever goes with it, into lists of about so many samples."""
    span, held = list[tuple[Any, Segment]](), 0
    for pair in segments:
        span.append(pair)
        if (held := held + pair[1].size) >= samples:
            yield span
            span, held = [], 0
    if span:
        yield span


def observe_blocks(
    lead: LeadOrBeats, model_fs: float, blocks: Iterable[Block], samples: int
) -> Pending[list[Part]]:
    """Have the model see blocks of a lead, which are read about so many ``samples`` at a time."""
    scale, parts = clock(lead, model_fs), list[Part]()
    read = ((one, segment_of([lead], model_fs, one.low, one.high, False)) for one in blocks)
    for some in in_spans(read, samples):
        answers = yield [segment for _, segment in some]
        for (block, _), (outputs, row) in zip(some, answers, strict=True):
            origin, start, end = (in_ticks(scale * time) for time in block[:3])
            # A frame begins on each edge, and must not be lost to rounding.
            span = max(start - 50_000, 0), end + (1000 if block.end == block.high else -50_000)
            parts.append(part_of(tree_map(lambda x, row=row: x[row], outputs.found), origin, span))
    return parts
