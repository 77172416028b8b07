"""How large the beats are, and what lies between them. That tells a pause from hidden beats."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from afgpu.dsp.leads import each_lead
from afgpu.dsp.medians import running_median
from afgpu.dsp.padding import held_from_marked, hold_edges, resized
from afgpu.dsp.spans import inside
from afgpu.dsp.ticks import in_ticks, occurs
from afgpu.dsp.windows import frame_maxima
from afgpu.findings.timing import earlier


def _swings(x: Tensor, fs: float, step_s: float) -> Tensor:
    """For each step, the furthest that the signal lies from its chord of 240 ms, which no drift is.

    Means of 20 ms take out hum and most hiss.
    """
    size = int(fs / 50 + 0.5)
    if 50 * size != fs:  # a pipeline has any whole rate, and the steps must keep to the clock
        count = x.shape[1] * 50 * size // int(fs)
        x = x[:, torch.arange(count, device=x.device) * int(fs) // (50 * size)]
    means = torch.stack([x[:, at : x.shape[1] // size * size : size] for at in range(size)]).sum(0)
    wide = hold_edges(means, None, 6, 6)
    bends = (wide[:, :-12] + wide[:, 12:]).sub_(means, alpha=2).abs_()
    return frame_maxima(bends, int(50 * step_s + 0.5)) / (2 * size)


def _near(times: Tensor, like: Tensor, step: int, before: int, after: int) -> Tensor:
    """1 in each step of ``like`` that holds one of the times, and in so many before and after."""
    count = like.shape[1]
    marked = like.new_zeros([times.shape[0], count + 1]).scatter(
        1, (times // step).clamp(0, count), 1.0
    )
    return max_pool1d(pad(marked[:, None, :count], [after, before]), before + after + 1, 1)[:, 0]


def usual_heights(heights: Tensor, beats: Tensor, clear: Tensor, moments: Tensor) -> Tensor:
    """Return the usual height of the ``clear`` beats on the taller side of each moment.

    It is 0 in a row that has none.
    """
    present = occurs(beats)
    usual = running_median(held_from_marked(heights, clear & present), present.sum(1), 3)
    usual = pad(usual * present, [1, 1])
    following = torch.searchsorted(beats.contiguous(), moments.contiguous())
    return torch.maximum(usual.gather(1, following), usual.gather(1, following + 1))


def overloads(x: Tensor, fs: float, beats: Tensor, heights: Tensor) -> Tensor:
    """Return whether the interval that ends at each beat drifts about as far as a beat is tall.

    An amplifier does that while it is blind after an overload. It must be so in every lead.
    """
    before, period = earlier(beats), in_ticks(1 / fs)
    ends = torch.cat([before + in_ticks(0.6), beats - in_ticks(0.3)], 1) // period
    levels = x.gather(2, ends.clamp(0, x.shape[2] - 1)[:, None].expand(-1, x.shape[1], -1))
    first, last = levels.chunk(2, 2)
    is_long = (beats - before > in_ticks(1.2)) & (beats - before < in_ticks(10.0)) & (before > 0)
    return is_long & ((last - first).abs().amin(1) > 0.9 * torch.maximum(heights, earlier(heights)))


def heights_and_swings(
    x: Tensor,
    fs: float,
    beats: Tensor,
    clear: Tensor,
    p_waves: Tensor,
    lead_gaps: Tensor | None,
    frames: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return in mV each beat's height, and each frame's largest swing away from any beat or P wave.

    ``x`` is ``(batch, leads, samples)``, and ``frames`` has the times at which those begin. A
    height is that of the tallest lead. A swing is that of the quietest, as if its beats were as
    tall.
    """
    leads, step = x.shape[1], in_ticks(0.08)
    swings = resized(_swings(x.flatten(0, 1), fs, 0.08), 8 * frames.shape[1])
    tallest = max_pool1d(swings[:, None], 3, 1, 1)[:, 0]
    heights = tallest.gather(1, each_lead((beats // step).clamp(0, swings.shape[1] - 1), leads))
    waves = torch.maximum(
        _near(beats, swings, step, 3, 6), _near(p_waves - step // 2, swings, step, 0, 1)
    )
    between = frame_maxima(swings * each_lead(1 - waves, leads), 8)
    if leads == 1:
        return heights, between
    beats = each_lead(beats, leads)
    clear = each_lead(clear, leads)
    frames = each_lead(frames, leads)
    usual = usual_heights(heights, beats, clear, frames).unflatten(0, [-1, leads]) + 1e-6
    between = between.unflatten(0, [-1, leads]) * (usual.amax(1, keepdim=True) / usual)
    if lead_gaps is not None:
        lost = inside(frames + 4 * step, lead_gaps.flatten(0, 1))
        between = between.masked_fill(lost.view_as(between), torch.inf)
    return heights.unflatten(0, [-1, leads]).amax(1), between.amin(1)
