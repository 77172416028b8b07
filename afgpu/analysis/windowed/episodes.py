"""Episodes from a model of windows, with each onset and offset moved to the likeliest beat."""

import numpy as np
import torch
from torch import Tensor

from afgpu.analysis.judge import Decoded
from afgpu.analysis.result import Episode
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import af_if_readable
from afgpu.dsp.windows import cut
from afgpu.io.spans import runs
from afgpu.models.model import Model
from afgpu.models.windowed.networks import RhythmNet
from afgpu.models.windowed.rhythm import intervals_of

_CONTEXT = 96  # beats either side of an edge
SEARCH_S = 20.0  # how far an edge may move
_LAPSE = 4  # steps; a window of 30 s cannot tell a shorter break in AF from doubt
# Evidence is log-odds times seconds. These were chosen on held-out ltafdb patients.
LONGEST_BREAK_S, _BREAK_EVIDENCE, _EPISODE_EVIDENCE = 90.0, 40.0, 60.0


def _evidence(model: Model, beats: Tensor) -> Tensor:
    """How much each interval looks like AF: by the model's rhythm network, or by its step."""
    rr = intervals_of(beats)
    for module in model.modules():
        if isinstance(module, RhythmNet):
            return module(rr).clamp(-4, 4)
    steps = rr.around[..., 3:6].diff().abs().amin(-1)
    return 1.5 * (steps / 0.04).clamp(0.2, 5).log()


@torch.inference_mode()
def _refined(model: Model, beats: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each edge is ``(time, +1 onset or -1 offset, earliest, latest)``. Give its change point."""
    device = model.columns.device
    times, table = torch.from_numpy(beats.copy()).to(device), torch.from_numpy(edges).to(device)
    size = min(2 * _CONTEXT, len(beats))
    moved = []
    for part in table.split(256):
        time, sign, earliest, latest = part[..., None].unbind(1)
        first = torch.searchsorted(times, time[:, 0].contiguous()) - _CONTEXT
        near = cut(times[None], first.clamp(0, len(beats) - size)[None], size)[0]
        evidence, at = _evidence(model, near) * sign, near[:, :-1]
        allowed = (at >= earliest) & (at <= latest)
        sides = torch.stack([allowed & (at < time), allowed & (at >= time)])
        before, after = ((evidence * sides).sum(-1) / sides.sum(-1).clamp_min(1))[..., None]
        # Where the intervals look alike on both sides, only the nearest beat can be chosen.
        gain = (evidence - ((before + after) / 2).clamp(-2, 2)) * allowed * (after - before > 0.3)
        merit = gain.flip(-1).cumsum(-1).flip(-1) - 0.05 * (at - time).abs()
        best = merit.masked_fill(~allowed, -torch.inf).argmax(-1, keepdim=True)
        moved.append(torch.where(allowed.any(-1, keepdim=True), at.gather(-1, best), time)[:, 0])
    return torch.cat(moved).cpu().numpy()


def af_runs(
    timeline: Timeline, classes: tuple[str, ...], threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ``[first, last)`` steps of each run of AF, and its evidence.

    A run carries on through a readable break that is brief, or that is itself in doubt.
    """
    p_af = af_if_readable(timeline.probabilities, classes)
    weighed = p_af * (1 - threshold)  # so that the threshold is at even odds
    p_af = (weighed / (weighed + (1 - p_af) * threshold)).clip(0.002, 0.998)
    readable = timeline.lead >= 0
    af, total = p_af > 0.5, np.append(0, np.log(p_af / (1 - p_af)).cumsum(dtype=float))
    total *= timeline.step_s
    for start, stop in runs(~af).tolist():
        doubtful = total[start] - total[stop] <= _BREAK_EVIDENCE
        brief = stop - start <= (LONGEST_BREAK_S / timeline.step_s if doubtful else _LAPSE)
        if brief and start > 0 and stop < len(af) and readable[start:stop].all():
            af[start:stop] = True
    found = runs(af)
    return found, np.diff(total[found])[:, 0]


def decode_windows(
    model: Model, timeline: Timeline, duration_s: float, min_episode_s: float, threshold: float
) -> Decoded:
    """AF that is too short or weak for an episode and borders on noise may be the noise's doing,
    or part of a longer episode. It is counted as not analysable.
    """
    p_af, readable = af_if_readable(timeline.probabilities, model.classes), timeline.lead >= 0
    found, evidence = af_runs(timeline, model.classes, threshold)
    sure = evidence >= _EPISODE_EVIDENCE * min(min_episode_s / 30, 1)
    grid = np.append(np.arange(len(p_af)) * timeline.step_s, duration_s)
    spans = grid[found]
    beside = found + np.array([0, 1])  # the steps before and after, in an array padded by one
    free, by_noise = np.pad(readable, 1)[beside], np.pad(~readable, 1)[beside].any(-1)

    if free.any() and len(timeline.beats) > 8:
        edges = spans.ravel()
        halfway = np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [duration_s]])
        stretches = grid[runs(readable)]
        room = stretches[np.searchsorted(stretches[:, 0], spans[:, 0], "right") - 1].repeat(2, 0)
        earliest = np.max([edges - SEARCH_S, halfway[:-1], room[:, 0]], 0)
        latest = np.min([edges + SEARCH_S, halfway[1:], room[:, 1]], 0)
        table = np.stack([edges, np.tile([1.0, -1.0], len(spans)), earliest, latest], -1)
        spans[free] = _refined(model, timeline.beats, table[free.ravel()])

    episodes = []
    for at, ((first, last), (start, end)) in enumerate(zip(found, spans.tolist(), strict=True)):
        if sure[at] and end - start >= max(min_episode_s, 1e-3):
            episodes.append(Episode(start, end, float(p_af[first:last].mean())))
        elif by_noise[at]:
            readable[first:last] = False
    return Decoded(episodes, None, grid[runs(~readable)])
