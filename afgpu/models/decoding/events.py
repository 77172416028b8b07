"""The events that the beats and the P waves give, and all of a recording's events in one table."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.padding import nothing_in, occupied_width
from afgpu.dsp.spans import (
    is_used,
    no_spans,
    overlaps,
    places,
    runs,
    selected,
    span_lengths,
    totals_in,
)
from afgpu.dsp.ticks import in_ticks, never, occurs
from afgpu.findings.p_marks import LONGEST_PR_S
from afgpu.findings.timing import earlier, later
from afgpu.models.observation import BeatSeries


class Events(NamedTuple):
    """A batch's events. The ``spans`` are in the order of their starts, and may overlap.

    ``kinds`` are places in ``EVENT_KINDS``, or -1 in an unused slot. ``rates`` are in beats a
    minute, or NaN.
    """

    spans: Tensor
    kinds: Tensor
    rates: Tensor


def rates_in(spans: Tensor, times: Tensor, longest_s: float) -> Tensor:
    """Return the rate of each span's intervals up to ``longest_s``; NaN unless they fill half."""
    rr = pad(times.diff(), [0, 1])
    counted = (rr <= in_ticks(longest_s)) & later(occurs(times))
    first, last = places(torch.stack([spans[..., 0], spans[..., 1] + 1], -1), times).unbind(-1)
    ranges = torch.stack([first, (last - 1).maximum(first)], -1)
    total = totals_in(rr * counted, ranges)
    rates = 60e9 * totals_in(counted, ranges) / total
    return rates.masked_fill(2 * total <= span_lengths(spans), torch.nan)


def fast_runs(times: Tensor, chosen: Tensor, joined: Tensor) -> Tensor:
    """Return the spans of three ``chosen`` beats or more in a row, at over 100 a minute.

    ``joined`` says of each beat whether the interval that ends at it was analysed.
    """
    links = chosen & earlier(chosen) & joined
    if nothing_in(links & earlier(links)):
        return no_spans(times)
    spans = runs(links, earlier(times), times)
    count = span_lengths(places(spans, times))
    return selected(spans, (count >= 2) & (count * in_ticks(0.6) > span_lengths(spans)))


def blocked_p_waves(
    p_waves: Tensor,
    beats: BeatSeries,
    excluded: Tensor,
    durations: Tensor,
    longest_pr_s: float = LONGEST_PR_S,
) -> Tensor:
    """Return the spans of P waves that no QRS follows, outside the ``excluded`` spans.

    Those in a row are one span. Beside a ventricular beat a P wave finds the ventricles refractory,
    which is no block.
    """
    longest, half = in_ticks(longest_pr_s), in_ticks(0.05)
    after = torch.searchsorted(beats.times.contiguous(), p_waves.contiguous())
    following = pad(beats.times, [0, 1], value=float(never())).gather(1, after)
    due = torch.minimum(p_waves + longest, pad(p_waves[:, 1:], [0, 1], value=float(never())))
    blocked = (following > due) & (p_waves + longest < durations[:, None])
    if nothing_in(blocked):
        return no_spans(p_waves)
    in_doubt = pad(beats.types >= 2, [1, 0]).gather(1, after)
    hindered = in_doubt & (p_waves - pad(beats.times, [1, 0]).gather(1, after) < longest)
    watched = overlaps(torch.stack([p_waves, p_waves + longest], -1), excluded) == 0
    return runs(blocked & ~hindered & watched, (p_waves - half).clamp_min(0), p_waves + half)


def in_one_table(kinds: list[Tensor], rates: list[Tensor], most: int) -> Events:
    """Return the first ``most`` events, from the spans and the rates of each of ``EVENT_KINDS``."""
    spans = torch.cat(kinds, 1)
    numbers = torch.cat([torch.full_like(own[..., 0], at) for at, own in enumerate(kinds)], 1)
    order = spans[..., 0].argsort(dim=1, stable=True)[
        :, : min(occupied_width(is_used(spans)), most)
    ]
    spans = spans.gather(1, order[..., None].expand(-1, -1, 2))
    numbers = numbers.gather(1, order).masked_fill(~is_used(spans), -1)
    return Events(spans, numbers, torch.cat(rates, 1).gather(1, order))
