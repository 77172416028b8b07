"""The wave network's losses. Each head learns from whichever rows have its label."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.datasets.marks import TYPE_BITS, WAVE_BITS, Mark, allowed, has, truth
from afgpu.dsp.leads import each_lead
from afgpu.dsp.windows import chosen_steps, cut
from afgpu.findings.cuts import FS
from afgpu.findings.labels import cross_entropy
from afgpu.findings.marks import COARSE_FRAME, FRAME
from afgpu.findings.timing import near_gap, timing_of
from afgpu.models.wave_network import LeadLogits, WaveNetwork
from afgpu.training.data.strips import Strips

_FRAME_S = FRAME / FS
_WEIGHTS = {
    "waves": 1.0,
    "p_waves": 0.25,
    "beats": 5.0,
    "offsets": 1.0,
    "types": 1.2,
    "atria": 0.7,
    "noise": 0.4,
    "abnormal": 0.7,
    "ventricular": 0.5,
}
_TYPE_WEIGHTS = 1.0, 2.5, 1.5


def beat_centres(x: Tensor, beats: Tensor) -> Tensor:
    """Move each beat of ``(rows, samples)`` to the centre of its QRS's slope energy.

    Databases mark a QRS at different points, and some to the nearest 8 ms. This point is the same
    in all, and is steady from beat to beat.
    """
    energy = pad((x[:, 2:] - x[:, :-2]).square(), [1, 1])
    places, around = (beats * FS).clamp_max(x.shape[1]).float(), torch.arange(21, device=x.device)
    first = places.long() - 10
    samples, energy = first[..., None] + around, cut(energy, first, 21)
    for _ in range(3):
        weights = energy * (1 - ((samples - places[..., None]) / 9).square()).clamp_min(0) + 1e-12
        places = (weights * samples).sum(-1) / weights.sum(-1)
    return torch.where(beats.isfinite(), places.double() / FS, torch.inf)


def _open_loss(logits: Tensor, answers: Tensor) -> Tensor:
    """The cross-entropy of all the ``answers`` that are open, which is 0 if none is marked."""
    answers = answers + (answers.sum(-1, keepdim=True) == 0)
    return -((logits.softmax(-1) * answers).sum(-1) + 1e-9).log()


def _atrial_answers(marks: Tensor) -> Tensor:
    """Neither, fibrillation and flutter. What may be AF or not may also be flutter."""
    flutter, af, neither = (has(marks, one) for one in (Mark.FLUTTER, Mark.AF, Mark.NOT_AF))
    return torch.stack([neither & ~flutter, af & ~flutter, flutter | (af & neither)], -1).float()


def _by_lead(strips: Strips) -> Strips:
    leads = strips.x.shape[1]
    return Strips(strips.x.flatten(0, 1), *(each_lead(part, leads) for part in strips[1:]))


def wave_losses(network: WaveNetwork, strips: Strips, logits: LeadLogits) -> dict[str, Tensor]:
    """Return each head's weighted loss, as a mean over the time of all the leads."""
    strips = _by_lead(strips)
    strips = strips._replace(beats=beat_centres(logits.signal.detach(), strips.beats))
    losses = _of_frames(strips, logits) | _of_beats(network, strips, logits)
    losses |= _of_rhythms(strips, logits)
    return {name: _WEIGHTS[name] * loss for name, loss in losses.items()}


def _of_frames(strips: Strips, logits: LeadLogits) -> dict[str, Tensor]:
    count, frames = logits.waves.shape[1], logits.present.sum()
    middles = (torch.arange(count, device=frames.device).double() + 0.5) * _FRAME_S - 0.5 / FS
    middles = middles.expand(len(strips.x), -1).contiguous()
    recorded = logits.present * ~near_gap(middles, 0.06, 0.06, strips.gaps)
    marks = pad(strips.marks, [0, count * FRAME - strips.marks.shape[1]])
    halves = torch.stack([marks[:, 1::FRAME], marks[:, 3::FRAME]]).int()
    no_p = has(halves, Mark.NO_P) & ~has(halves, Mark.P | Mark.ANY_WAVE)
    unmarked = torch.where(no_p, int(Mark.ANY_WAVE ^ Mark.P_WAVE), int(Mark.ANY_WAVE))
    answers = torch.where(has(halves, Mark.ANY_WAVE), halves, unmarked)
    of_waves, log_odds, offsets = logits.waves.movedim(-1, 0).contiguous().split([4, 1, 1])
    by_wave = zip(of_waves.softmax(0), WAVE_BITS, strict=True)
    likelihood = reduce(torch.add, (own * has(answers, bit) for own, bit in by_wave))
    waves = -(likelihood + 1e-9).log().mean(0)

    between = ((strips.beats[:, 1:] + strips.beats[:, :-1]) / 2).contiguous()
    offset = (strips.beats.gather(1, torch.searchsorted(between, middles)) - middles) / _FRAME_S
    offset, placed = offset.clamp(-9, 9).float(), recorded * has(halves[0], Mark.PLACED)
    near = (1.75 - offset.abs()).clamp(0, 1)
    missed_by = (offsets[0] - offset).abs() * (offset.abs() < 1.3)
    return {
        "waves": (waves * recorded).sum() / frames,
        "beats": cross_entropy(log_odds[0], near, placed).sum() / frames,
        "offsets": (missed_by * placed).sum() / frames,
    }


def _of_beats(network: WaveNetwork, strips: Strips, logits: LeadLogits) -> dict[str, Tensor]:
    """Where no wave is marked, a beat's rhythm still says whether a P wave lies before it."""
    timing, seconds = timing_of(strips.beats, strips.gaps), logits.present.sum() * _FRAME_S
    marks = strips.marks_at(strips.beats, FS)
    types = allowed(marks, TYPE_BITS) * has(marks, Mark.PLACED)[..., None]
    weights = torch.where(types > 0, types.new_tensor(_TYPE_WEIGHTS), 9.0).amin(-1)
    first = (timing.times / _FRAME_S).long() - 9
    window = (first[..., None] + torch.arange(8, device=first.device)).clamp(
        0, logits.waves.shape[1] - 1
    )
    baseline, p_wave, qrs, t_wave, _, _ = chosen_steps(logits.waves, window.flatten(1)).unbind(-1)
    p_log_odds = (p_wave - torch.stack([baseline, qrs, t_wave]).logsumexp(0)).view_as(window)
    before = (p_log_odds[..., 1:] + p_log_odds[..., :-1]).amax(-1) / 2
    seen = (timing.times > 0.4) & ~near_gap(strips.beats, 0.35, 0.0, strips.gaps)
    return {
        "types": (_open_loss(network.typer(logits, timing), types) * weights).sum() / seconds,
        "p_waves": cross_entropy(before, truth(marks, Mark.P, Mark.NO_P), seen).sum() / seconds,
    }


def _of_rhythms(strips: Strips, logits: LeadLogits) -> dict[str, Tensor]:
    """Each frame learns from its own marks, and each row, pooled, from its label."""
    present, rhythms, labels = logits.coarse_present, logits.rhythms, strips.labels
    marks = pad(strips.marks, [0, COARSE_FRAME])[:, COARSE_FRAME // 2 :: COARSE_FRAME]
    marks, counts = marks[:, : present.shape[1]], present.sum(1)
    means = (rhythms * present[..., None]).sum(1) / counts[:, None]
    # One ectopic beat makes a recording abnormal, so that is pooled by a soft maximum.
    worst = 2 * ((rhythms[..., 4] / 2 + present.log()).logsumexp(1) - counts.log())
    ventricular = has(marks, Mark.VENTRICULAR).float()
    sure = present * ~has(marks, Mark.MAYBE_VENTRICULAR) * (marks > 0)
    rhythm_only = has(labels, Mark.AF)

    def total(of_frames: Tensor, of_rows: Tensor) -> Tensor:
        return ((of_frames * present).sum() + (of_rows * counts).sum()) / counts.sum()

    def noise(log_odds: Tensor, bits: Tensor) -> Tensor:
        return cross_entropy(log_odds, truth(bits, Mark.NOISY, Mark.ANY_RHYTHM))

    abnormal = cross_entropy(worst, truth(labels, Mark.OTHER, Mark.NORMAL), ~rhythm_only)
    return {
        "atria": total(
            _open_loss(rhythms[..., :3], _atrial_answers(marks)),
            _open_loss(means[:, :3], _atrial_answers(labels)),
        ),
        "noise": total(noise(rhythms[..., 3], marks), noise(means[:, 3], labels)),
        "abnormal": (abnormal * counts).sum() / counts.sum(),
        "ventricular": cross_entropy(rhythms[..., 5], ventricular, sure).sum() / counts.sum(),
    }
