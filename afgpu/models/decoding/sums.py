"""The figures of a Holter summary, from beats, episodes and the time that was not analysable."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.spans import inside, totals_in
from afgpu.dsp.ticks import in_ticks, never, occurs
from afgpu.findings.timing import earlier


class Sums(NamedTuple):
    """Holter figures, each ``(batch, n)``. What is unknown is NaN, or -1 if it is a count.

    ``rates`` are the lowest and the highest over 10 s, the mean, and that in and outside AF, in
    beats a minute. ``moments`` are the middles of the first two and of the longest interval, and
    then that interval's length, in ticks. ``counts`` are of S beats, of V beats and of all.
    """

    rates: Tensor
    moments: Tensor
    counts: Tensor


def analysed_intervals(times: Tensor, unanalysable: Tensor) -> Tensor:
    """Return whether the interval that ends at each beat lies wholly in analysable time."""
    place = torch.searchsorted(unanalysable.flatten(1).contiguous(), times.contiguous(), right=True)
    return pad(place.diff() == 0, [1, 0]) & (place % 2 == 0) & occurs(times)


def _in_stored_spans(times: Tensor, spans: Tensor, step: int = 1_000_000) -> Tensor:
    """Times are compared in the milliseconds that a results folder keeps."""
    return inside((times + step // 2) // step, (spans + step // 2) // step)


def _mean_rate(rr: Tensor, counted: Tensor) -> Tensor:
    return 60e9 * counted.sum(1) / (rr * counted).sum(1)


def _extreme_rates(times: Tensor, rr: Tensor, sound: Tensor, span: int) -> tuple[Tensor, Tensor]:
    """Over each ``span`` of sound intervals; failing any, the mean of those that are sound."""
    last = torch.searchsorted(times.contiguous(), times + span).clamp_max(times.shape[1] - 1)
    first = torch.arange(times.shape[1], device=times.device).expand_as(last)
    ends, ranges = times.gather(1, last), torch.stack([first, last], -1) + 1
    whole = (totals_in(~sound, ranges) == 0) & (ends - times >= span)
    rates = 60e9 * (last - first) / (ends - times)
    lowest, at_lowest = rates.masked_fill(~whole, torch.inf).min(1)
    highest, at_highest = rates.masked_fill(~whole, 0.0).max(1)
    moments = times.gather(1, torch.stack([at_lowest, at_highest], 1)) + span // 2
    found, start = whole.any(1, keepdim=True), times.masked_fill(~sound, never()).amin(1, True)
    extremes = torch.where(found, torch.stack([lowest, highest], 1), _mean_rate(rr, sound)[:, None])
    return extremes, torch.where(found, moments, start)


def summarise(
    times: Tensor,
    types: Tensor,
    af: Tensor,
    beatless: Tensor,
    false_pauses: Tensor,
    rate_span_s: float = 10.0,
) -> Sums:
    """Return the sums of beats ``(batch, beats)``, given the spans of AF and those without beats.

    ``types`` are 0 to 3 for N, S, V and untyped; no beat in AF counts as S. The extremes leave out
    the intervals that end at ``false_pauses``, and those beside an untyped beat, as a beat may have
    been missed there.
    """
    kept, rr = analysed_intervals(times, beatless), times - earlier(times)
    in_af, counted = _in_stored_spans(times, af), occurs(times) & ~_in_stored_spans(times, beatless)
    clear = counted & (types < 3)
    typed = clear.any(1, keepdim=True)
    sound = kept & ~false_pauses & ((clear & earlier(clear)) | ~typed)
    sound = torch.where(sound.any(1, keepdim=True), sound, kept)
    extremes, moments = _extreme_rates(times, rr, sound, in_ticks(rate_span_s))
    within_af = inside(times - rr // 2, af)
    means = _mean_rate(rr[..., None], torch.stack([kept, kept & within_af, kept & ~within_af], -1))
    longest, at = (rr * sound).max(1, keepdim=True)
    ectopic = torch.stack([(types == 1) & ~in_af, types == 2], -1) & counted[..., None]
    ectopic = torch.where(typed & kept.any(1, keepdim=True), ectopic.sum(1), -1)
    return Sums(
        torch.cat([extremes, means], 1),
        torch.cat([moments, times.gather(1, at) - longest // 2, longest], 1),
        torch.cat([ectopic, counted.sum(1, keepdim=True)], 1),
    )
