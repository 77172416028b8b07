"""Taking each frame of a long recording from the lead that shows it best."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from afgpu.dsp.padding import compact, occupied_width
from afgpu.dsp.spans import inside, overlaps, runs, selected, span_lengths, union, without
from afgpu.dsp.ticks import in_ticks, never, occurs
from afgpu.models.observation import (
    BeatSeries,
    FrameSeries,
    Observation,
    beats_at,
    intervals,
    kept_beats,
    nearest,
)


def _quality(seen: Observation, moments: Tensor, frame: int) -> Tensor:
    """From 0 to 1, how well a lead shows the frames that begin at some moments.

    Clean, ordinary beats overrule the suspicion of a ventricular rhythm. That overrules a long
    interval, or a gap or noise nearby, which overrule noisy beats; then come a silence, an overload
    and a gap.
    """
    times, middles = seen.beats.times.contiguous(), moments + frame // 2
    between = span_lengths(intervals(times, seen.durations))
    following, slots = torch.searchsorted(times, middles), nearest(middles, times)
    interval = between.gather(1, following)
    blind = pad(seen.beats.overloads, [0, 1]).gather(1, following)
    noisy, silent = seen.beats.noisy & occurs(times), between > in_ticks(6.0)
    suspect = (noisy | silent[:, 1:] | silent[:, :-1])[:, None].float()
    around = torch.stack([middles - 4 * frame, middles + 4 * frame], -1)
    doubtful = (interval > in_ticks(2.2)) | (overlaps(around, seen.gaps) > 0)
    doubtful = doubtful | (max_pool1d(suspect, 7, 1, 3)[:, 0].gather(1, slots) > 0)
    quality = torch.where(doubtful, 0.6, 1.0).masked_fill(noisy.gather(1, slots), 0.4)
    quality = quality.masked_fill(interval > in_ticks(6.0), 0.2).masked_fill(blind, 0.1)
    ventricular = seen.frames.ventricular.gather(1, nearest(moments, seen.frames.times)) > 0
    return quality.masked_fill(ventricular, 0.8).masked_fill(inside(middles, seen.gaps), 0.0)


def doubtful_spans(seen: Observation, frame_s: float = 0.64) -> Tensor:
    """Return the spans in which another lead might do better."""
    times, frame = seen.frames.times, in_ticks(frame_s)
    doubtful = runs((_quality(seen, times, frame) < 1) & occurs(times), times, times + frame)
    return union([doubtful, seen.gaps])


def _widened(spans: Tensor, by: int) -> Tensor:
    used = occurs(spans[..., :1])
    return torch.stack([spans[..., 0] - by, spans[..., 1] + by], -1).masked_fill(~used, never())


def _apart(times: Tensor, least_s: float = 0.15) -> Tensor:
    """Two leads may put one wave on either side of the moment at which they take turns."""
    return pad(times.diff() > in_ticks(least_s), [1, 0], value=1.0) & occurs(times)


def better_of(first: Observation, second: Observation, frame_s: float = 0.64) -> Observation:
    """Return the first observation, with the second's in the frames where that is better.

    Both are of the same recordings. The second may cover only a part, and have gaps elsewhere.
    """
    times, frame, lag = second.frames.times, in_ticks(frame_s), in_ticks(0.05)
    better = (_quality(second, times, frame) > _quality(first, times, frame)) & occurs(times)
    taken = union([_widened(runs(better, times, times + frame), 1000)])
    # Frames that are neighbours in the second may have a stretch between them that it lacks.
    taken = without(taken, selected(second.gaps, span_lengths(second.gaps) > 10 * frame))
    outer, inner = _widened(taken, lag), _widened(taken, -lag)

    ours = kept_beats(first.beats, ~inside(first.beats.times, inner))
    theirs = kept_beats(second.beats, inside(second.beats.times, outer))
    joined = [torch.cat([one, other], 1) for one, other in zip(ours, theirs)]  # noqa: B905
    beat_times, shares, findings, types, heard, noisy, rates, heights, overloads = joined
    # An interval in which the first lead was blind stays in doubt, whatever the second shows.
    ending = torch.searchsorted(first.beats.times.contiguous(), beat_times - lag)
    overloads = overloads | pad(first.beats.overloads, [0, 1]).gather(1, ending)
    beats = BeatSeries(beat_times, shares, findings, types, heard, noisy, rates, heights, overloads)
    moments, order = beat_times.sort(1)
    beats = beats_at(beats, order, occurs(moments))

    own = first.frames.times.masked_fill(inside(first.frames.times + frame // 2, taken), never())
    starts, order = torch.cat([own, times.masked_fill(~better, never())], 1).sort(1)
    order = order[:, : occupied_width(occurs(starts))]
    both = zip(first.frames, second.frames)  # noqa: B905
    _, swings, ventricular, leads = [torch.cat([x, y], 1).gather(1, order) for x, y in both]
    frames = FrameSeries(starts[:, : order.shape[1]], swings, ventricular, leads)

    p_waves = [
        first.p_waves.masked_fill(inside(first.p_waves, inner), never()),
        second.p_waves.masked_fill(~inside(second.p_waves, outer), never()),
    ]
    marked = torch.cat(p_waves, 1).sort(1).values
    marked = compact(marked, _apart(marked), float(never()), occupied_width(occurs(marked)))
    gaps = union([without(first.gaps, taken), without(second.gaps, without(second.gaps, taken))])
    beats = kept_beats(beats, _apart(beats.times))
    return Observation(beats, frames, marked, gaps, first.durations, first.overall)
