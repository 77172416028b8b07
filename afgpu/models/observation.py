"""What a model sees in each stretch of signal, before anything is decoded.

Times are in ticks (:mod:`afgpu.dsp.ticks`), and unused slots come last.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.padding import compact, occupied_width
from afgpu.dsp.spans import span_lengths
from afgpu.dsp.ticks import in_ticks, never, occurs
from afgpu.dsp.windows import chosen_steps
from afgpu.models.durations import LONGEST_WHOLE_S, NO_BEATS_S, SHORTEST_S


class Calls(NamedTuple):
    """What a model says of a batch whose beats are known. Flutter is an outcome of its own.

    ``overall`` is ``(batch, outcomes)``, on each row taken whole. ``probabilities`` is
    ``(batch, beats, outcomes)``, and ``findings`` is ``(batch, beats, inputs)``. ``types`` are 0 to
    4 for N, S, V, untyped and false. A beat is not ``heard`` if it lies in what cannot be a heart's
    signal. ``atrial_rates`` is ``(batch, beats, 2)``, if in AF and if in flutter, and is 0 where
    unknown. ``ventricular`` has log-odds for each frame of 0.64 s, and ``lead`` is each row's best.
    """

    overall: Tensor
    probabilities: Tensor
    findings: Tensor
    types: Tensor
    heard: Tensor
    atrial_rates: Tensor
    p_waves: Tensor
    ventricular: Tensor
    lead: Tensor


class BeatSeries(NamedTuple):
    """What is known of each beat, ``(batch, beats, ...)``, mostly as in :class:`Calls`.

    A beat is ``noisy`` if that is its likeliest class, or if it is not heard. ``heights`` are in
    mV. It ``overloads`` if the amplifier seems to have been blind since the beat before.
    """

    times: Tensor
    probabilities: Tensor
    findings: Tensor
    types: Tensor
    heard: Tensor
    noisy: Tensor
    atrial_rates: Tensor
    heights: Tensor
    overloads: Tensor


class FrameSeries(NamedTuple):
    """What is known of each frame, ``(batch, frames)``. A frame lasts 0.64 s from its time.

    ``swings`` are the largest waves between the beats, in mV. ``ventricular`` is the
    log-odds of such a rhythm, and ``leads`` numbers the lead that stands for the frame.
    """

    times: Tensor
    swings: Tensor
    ventricular: Tensor
    leads: Tensor


class Observation(NamedTuple):
    """A model's outputs for a batch, before decoding.

    ``gaps`` are spans, ``durations`` is ``(batch,)``, and the rest is as in :class:`Calls`.
    """

    beats: BeatSeries
    frames: FrameSeries
    p_waves: Tensor
    gaps: Tensor
    durations: Tensor
    overall: Tensor


def is_readable(
    seen: Observation,
    shortest_s: float = SHORTEST_S,
    longest_s: float = LONGEST_WHOLE_S,
    slowest_s: float = NO_BEATS_S,
) -> Tensor:
    """Return whether each row has 5 s of signal, and enough beats in it to judge by."""
    recorded = seen.durations - span_lengths(seen.gaps).sum(1)
    needed = (recorded.clamp_max(in_ticks(longest_s)) // in_ticks(slowest_s)).clamp_min(2)
    return (recorded >= in_ticks(shortest_s - 1e-3)) & (seen.beats.heard.sum(1) > needed)


def intervals(times: Tensor, durations: Tensor) -> Tensor:
    """Return ``(batch, beats + 1, 2)``: the spans between a row's start, its beats and its end."""
    edges = pad(pad(times, [1, 0]), [0, 1], value=float(never()))
    starts = edges[:, :-1]
    ends = torch.where(occurs(starts), edges[:, 1:].minimum(durations[:, None]), never())
    return torch.stack([starts, ends.maximum(starts)], -1)


def nearest(moments: Tensor, times: Tensor) -> Tensor:
    """Return the slot of the nearest of the ascending ``times`` to each moment, row by row."""
    middles = torch.where(occurs(times[:, 1:]), (times[:, 1:] + times[:, :-1]) // 2, never())
    return torch.searchsorted(middles, moments.contiguous())


def beats_at(beats: BeatSeries, slots: Tensor, used: Tensor) -> BeatSeries:
    """Return the beats in some ``(batch, n)`` slots, of which only the ``used`` are beats."""
    return BeatSeries(
        beats.times.gather(1, slots).masked_fill(~used, never()),
        chosen_steps(beats.probabilities, slots),
        beats.findings.gather(1, slots[..., None].expand(-1, -1, beats.findings.shape[2])),
        beats.types.gather(1, slots).masked_fill(~used, 3),
        beats.heard.gather(1, slots) & used,
        beats.noisy.gather(1, slots),
        chosen_steps(beats.atrial_rates, slots),
        beats.heights.gather(1, slots),
        beats.overloads.gather(1, slots),
    )


def kept_beats(beats: BeatSeries, keep: Tensor) -> BeatSeries:
    """Return the beats for which ``keep`` is true."""
    keep = keep & occurs(beats.times)
    slots = torch.arange(keep.shape[1], device=keep.device).expand_as(keep)
    slots = compact(slots, keep, -1.0, occupied_width(keep))
    return beats_at(beats, slots.clamp_min(0), slots >= 0)
