"""Reading a slow finding at one beat in each stride, and holding it for the others.

A stride is some steps of 1.92 s. Being counted in time and not in beats, strides are the same in
whichever block of a long recording they fall, if their length divides a tile's 25 steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from afgpu.dsp.padding import valid_mask
from afgpu.dsp.ticks import in_ticks, never, ticks
from afgpu.dsp.windows import chosen_steps, cut
from afgpu.findings.cuts import FS, STEP, Cuts
from afgpu.findings.measures import Reading
from afgpu.findings.timing import Timing


class Sample(NamedTuple):
    """What a finding is given, for one beat of each stride; and which stride each beat is in."""

    timing: Timing
    cuts: Cuts
    found: dict[str, Reading]
    strides: Tensor


def _chosen_beats(timing: Timing, merit: Tensor, starts: Tensor) -> Tensor:
    """The best of three beats from each start, so that bigeminy cannot hide the conducted ones."""
    times = ticks(timing.times).masked_fill(~timing.present, never())
    first = torch.searchsorted(times, starts.expand(times.shape[0], -1).contiguous())
    last = (timing.counts[:, None] - 1).clamp_min(0)
    sooner = torch.linspace(0.0, 0.2, 3, device=merit.device)
    return torch.minimum(first + (cut(merit, first, 3) - sooner).argmax(-1), last)


def sample_of(
    timing: Timing,
    cuts: Cuts,
    found: dict[str, Reading],
    stride: int,
    step_s: float = STEP / FS,
    step: int = STEP,
) -> Sample:
    """Choose the beat in each stride that is best to read."""
    merit, count = cuts.intact, (cuts.signal.shape[-1] - 1) // (stride * step) + 1
    if "n_beats" in found:
        normal, conducted = found["n_beats"].value > 0.5, found["v_beats"].value < 0.5
        merit = merit + merit * normal + merit * conducted
    # From a little before the middle, or what is held would lag behind the beats.
    length, first = in_ticks(stride * step_s), in_ticks((0.5 * stride - 0.22) * step_s)
    starts = torch.arange(first, first + count * length, length, device=merit.device)
    beat = _chosen_beats(timing, merit, starts)
    strides = (ticks(timing.times) // length).clamp_max(count - 1)
    counts = (strides.amax(1) + 1) * (timing.counts > 0)
    present = valid_mask(counts, count)
    times, known = timing.times.gather(1, beat), timing.known.gather(1, beat) & present
    facts = torch.stack([timing.log, timing.usual, cuts.scale, cuts.likeness, cuts.intact])
    log, usual, scale, likeness, intact = facts.gather(2, beat.expand(5, -1, -1)).unbind()
    own, template = chosen_steps(cuts.own, beat), chosen_steps(cuts.template, beat)
    return Sample(
        Timing(times, present, counts, known, log, usual),
        Cuts(cuts.signal, own, template, scale, likeness, intact * present, cuts.marks),
        gathered(found, beat, present),
        strides,
    )


def gathered(readings: dict[str, Reading], places: Tensor, present: Tensor) -> dict[str, Reading]:
    """The readings at some places, with no weight where nothing is ``present``."""
    parts = [one.value for one in readings.values()] + [one.weight for one in readings.values()]
    values, weights = torch.stack(parts).gather(2, places.expand(len(parts), -1, -1)).chunk(2)
    value, weight = values.unbind(), (weights * present).unbind()
    return {name: Reading(value[at], weight[at]) for at, name in enumerate(readings.keys())}
