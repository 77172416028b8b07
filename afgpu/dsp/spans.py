"""Batched arithmetic on stretches of time.

Spans are ``(batch, n, 2)`` starts and ends in int64, as ticks or as samples. Those of a row are in
order and do not overlap. Unused slots come last, and hold :func:`never` at both ends.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.padding import compact, occupied_width
from afgpu.dsp.ticks import never


def no_spans(like: Tensor) -> Tensor:
    """Return one unused slot for each row of ``like``."""
    return torch.full([like.shape[0], 1, 2], never(), dtype=torch.long, device=like.device)


def span_lengths(spans: Tensor) -> Tensor:
    """Return ``(batch, n)``, with zero for an unused slot."""
    return spans[..., 1] - spans[..., 0]


def is_used(spans: Tensor) -> Tensor:
    """Return which slots hold a span, and are not padding."""
    return spans[..., 0] < never()


def _paired(starts: Tensor, opens: Tensor, ends: Tensor, closes: Tensor, width: int) -> Tensor:
    fill = float(never())
    return torch.stack(
        [compact(starts, opens, fill, width), compact(ends, closes, fill, width)], -1
    )


def selected(spans: Tensor, keep: Tensor) -> Tensor:
    """Return the spans for which ``keep``, ``(batch, n)``, is true."""
    keep = keep & is_used(spans)
    return _paired(spans[..., 0], keep, spans[..., 1], keep, occupied_width(keep))


def runs(mask: Tensor, starts: Tensor, ends: Tensor, waits: bool = False) -> Tensor:
    """Return a span for each run of true steps, from the start of its first to the end of its last.

    All three are ``(batch, steps)``. ``waits`` is as for :func:`occupied_width`.

    >>> steps = torch.arange(5)[None]
    >>> runs(torch.tensor([[1, 1, 0, 1, 0]]) > 0, steps, steps + 1)[0, :2].tolist()
    [[0, 2], [3, 4]]
    """
    wide = pad(mask, [1, 1])
    opens, closes = mask & ~wide[:, :-2], mask & ~wide[:, 2:]
    return _paired(starts, opens, ends, closes, occupied_width(opens, waits))


def union(parts: list[Tensor]) -> Tensor:
    """Return what any of the parts covers. Spans that touch become one."""
    starts, ends = torch.cat(parts, 1).sort(1).values.unbind(-1)
    used = starts < never()
    joined = pad((starts[:, 1:] <= ends[:, :-1]) & used[:, 1:], [1, 1])
    opens = used & ~joined[:, :-1]
    return _paired(starts, opens, ends, used & ~joined[:, 1:], occupied_width(opens))


def without(spans: Tensor, others: Tensor) -> Tensor:
    """Return what is left of the spans when the others are taken out."""
    edges = pad(pad(spans.flatten(1), [1, 0], value=-float(never())), [0, 1], value=float(never()))
    outside = union([edges.unflatten(1, [-1, 2]), others]).flatten(1)
    return pad(outside[:, 1:], [0, 1], value=float(never())).unflatten(1, [-1, 2])


def intersection(spans: Tensor) -> Tensor:
    """Return what every set of ``(batch, sets, n, 2)`` covers."""
    sets = spans.shape[1]
    if sets == 1:
        return spans[:, 0]
    starts, ends = spans.flatten(1, 2).sort(1).values.unbind(-1)
    common = torch.stack([starts[:, sets - 1 :], ends[:, : 1 - sets]], -1)
    return selected(common, span_lengths(common) > 0)


def inside(times: Tensor, spans: Tensor) -> Tensor:
    """Return whether each of ``(batch, m)`` times is at or after a start, and before its end."""
    return torch.searchsorted(spans.flatten(1).contiguous(), times.contiguous(), right=True) % 2 > 0


def overlaps(stretches: Tensor, spans: Tensor) -> Tensor:
    """Return how much of each of ``(batch, m, 2)`` stretches, in any order, the spans cover."""
    times = stretches.flatten(1).contiguous()
    begun = torch.searchsorted(spans[..., 0].contiguous(), times)
    totals = pad(span_lengths(spans).cumsum(1), [1, 0]).gather(1, begun)
    unfinished = pad(spans[..., 1], [1, 0], value=-float(never())).gather(1, begun) - times
    return span_lengths((totals - unfinished.clamp_min(0)).unflatten(1, [-1, 2]))


def places(spans: Tensor, times: Tensor) -> Tensor:
    """Return the ``[first, last)`` of the ascending ``(batch, m)`` times that lie in each span."""
    found = torch.searchsorted(times.contiguous(), spans.flatten(1).contiguous())
    return found.unflatten(1, [-1, 2])


def totals_in(values: Tensor, ranges: Tensor) -> Tensor:
    """Return the sums of whole numbers ``(batch, m)`` over ``(batch, n, 2)`` :func:`places`."""
    so_far = pad(values.cumsum(1), [1, 0]).gather(1, ranges.flatten(1))
    return span_lengths(so_far.unflatten(1, [-1, 2]))
