"""Edits to real strips that mislead a beat detector: lost beats, faded ones, and false ones."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from afgpu.datasets.marks import Mark, replaced
from afgpu.dsp.windows import cut
from afgpu.findings.cuts import FS
from afgpu.findings.timing import later
from afgpu.training.data.chance import Chance
from afgpu.training.data.strips import Strips


def signal_level(x: Tensor, lengths: Tensor) -> Tensor:
    """The root of the Noise Stress Test's signal power, an eighth of the squared QRS swing."""
    pieces = cut(x, (torch.linspace(0, 0.7, 7, device=x.device) * lengths[:, None]).long(), 150)
    return (pieces.amax(-1) - pieces.amin(-1)).sort(1).values[:, 3:4] / 8**0.5


def _seconds(x: Tensor) -> Tensor:
    return (torch.arange(x.shape[1], device=x.device) / FS).expand_as(x)


def _some_span(strips: Strips, longest_s: float) -> tuple[Tensor, Tensor]:
    chance = Chance(strips.x)
    start = chance.uniform(-0.05, 0.85) * strips.lengths[:, None] / FS
    return start, start + 0.8 + longest_s * chance.uniform() ** 2


def read_at(curve: Tensor, places: Tensor) -> Tensor:
    """Values between samples, which are zero past the end."""
    places = places.clamp(0, curve.shape[1])
    wide, before = pad(curve, [0, 2]), places.long()
    return torch.lerp(wide.gather(1, before), wide.gather(1, before + 1), places - before)


def stretched(strips: Strips) -> Strips:
    """Half of the rows are slower and broader, or faster and narrower. Their classes may change."""
    x, chance = strips.x, Chance(strips.x)
    pace = (chance.uniform(-0.35, 0.2) * chance.happens(0.5)).exp()
    lengths = ((strips.lengths - 1) / pace[:, 0]).long().clamp_max(x.shape[1])
    y = read_at(x, torch.arange(x.shape[1], device=x.device) * pace)
    return strips._replace(x=y, lengths=lengths, beats=strips.beats / pace)


def with_standstill(strips: Strips) -> Strips:
    """For a while a line takes the place of each QRS-T, or of every second; or of P waves too."""
    x, beats, chance = strips.x, strips.beats.float(), Chance(strips.x)
    first_s, last_s = _some_span(strips, 30.0)
    order, following = torch.arange(beats.shape[1], device=x.device), later(beats)
    placed = (strips.marks & int(Mark.PLACED) > 0) & (following > beats) & following.isfinite()
    gone = placed & (beats > first_s) & (beats < last_s) & ((order % 2 == 0) | chance.happens(0.85))
    keeps_p = chance.happens(0.65) & (following - beats > 0.62)
    starts = beats - torch.where(keeps_p, 0.08, 0.25)
    after_t = torch.maximum(following - 0.28, torch.minimum(beats + 0.42, following - 0.1))
    ends = torch.where(later(gone) & ~keeps_p, later(starts), after_t)

    time = _seconds(x).contiguous()
    owner = (torch.searchsorted(starts.cummax(1).values, time) - 1).clamp_min(0)
    start, end = (
        edges.gather(1, owner).clamp(0, (x.shape[1] - 1) / FS) for edges in (starts, ends)
    )
    left, right = (x.gather(1, (edge * FS).long()) for edge in (start, end))
    line = torch.lerp(left, right, (time - start) / (end - start).clamp_min(0.01))
    roughness = x.diff(2).abs().median(1, keepdim=True).values
    line = line + chance.uniform(0, 0.5) * roughness * chance.normal(x.shape[1])
    y = torch.where(gone.gather(1, owner) & (time >= start) & (time < end), line, x)
    # Few real P waves are tall, and it is those that pass for beats.
    between = (gone & later(gone)).gather(1, owner) & (time >= start)
    waves = y - avg_pool1d(y[:, None], 21, 1, 10)[:, 0]
    y = y + waves * between * chance.uniform(-1.0, 1.2).clamp_min(0.0)
    not_af = gone.any(1) & (strips.labels & int(Mark.NORMAL) > 0)
    labels = replaced(strips.labels, not_af, Mark.NORMAL, Mark.OTHER)
    marks = strips.marks | int(Mark.OTHER) * (strips.marks & int(Mark.NORMAL) > 0)
    return strips._replace(x=y, labels=labels, marks=marks).without_beats(gone)


def faded(strips: Strips) -> Strips:
    """A stretch is far smaller or larger than the rest, as when a patient turns over."""
    x, chance, (start, end) = strips.x, Chance(strips.x), _some_span(strips, 20.0)
    inside = (torch.minimum(_seconds(x) - start, end - _seconds(x)) * chance.uniform(1, 5)).clamp(
        0, 1
    )
    return strips._replace(
        x=(x - x[:, :500].mean(1, True)) * (inside * chance.uniform(-1.9, 1.2)).exp()
    )


def with_artefacts(strips: Strips) -> Strips:
    """Calibration pulses, a stimulator's spikes or a scanner's bursts: one, or a train of them."""
    x, chance, kind = strips.x, Chance(strips.x), Chance(strips.x).uniform()
    period_s = torch.where(chance.happens(0.3), chance.uniform(5, 10), chance.uniform(0.3, 1.6))
    since = ((_seconds(x) / period_s + chance.uniform()) % 1 - 0.5) * period_s
    width_s = chance.uniform(0.03, 0.15).minimum(period_s / 3)
    square = (((0.045 + width_s).minimum(period_s / 3) - since.abs()) * FS + 0.5).clamp(0, 1)
    spike = torch.sinc(0.9 * FS * since) * (-(since * 30).square()).exp()
    tail = chance.uniform(-0.3, 0.3) * (since > 0) * (-since.abs() * chance.uniform(15, 80)).exp()
    spike = spike - chance.uniform(-1, 1).clamp_min(0) * spike.roll(1, 1) + tail
    burst = (2 * math.pi * chance.uniform(12, 45) * since).sin() * (
        -((since / width_s * 1.5) ** 4)
    ).exp()
    shape = torch.where(kind < 0.4, square, torch.where(kind < 0.7, spike, burst))
    size = signal_level(x, strips.lengths) * chance.uniform(1, 7) * chance.sign()
    alone = chance.happens(0.15) & (kind < 0.4)
    marks = strips.marks | int(Mark.NOISY | Mark.ANY_P) * (strips.marks > 0)
    marks = replaced(
        marks, alone, Mark.ANY_TYPE | Mark.ANY_RHYTHM | Mark.VENTRICULAR, Mark.FALSE | Mark.PLACED
    )
    labels = strips.labels | int(Mark.NOISY) * (strips.labels > 0)
    labels = replaced(labels, alone[:, 0], Mark.ANY_RHYTHM, Mark.NOISY)
    y = torch.where(alone, 0.004 * size * chance.normal(x.shape[1]), x) + size * shape
    return strips._replace(x=y, marks=marks * strips.beats.isfinite(), labels=labels)
