"""Rhythms that few recordings have, made up from a patient's own P wave and QRS-T.

Flutter, complete heart block and very fast rhythms are wanted. Sinus rhythm and AF are made in
just the same way, or being made up would become the label.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.datasets.marks import Mark
from afgpu.dsp.filters import BandPass
from afgpu.dsp.windows import cut
from afgpu.findings.cuts import FS
from afgpu.training.data import rhythms
from afgpu.training.data.chance import Chance
from afgpu.training.data.edits import read_at
from afgpu.training.data.retiming import broad_beat, ramp
from afgpu.training.data.strips import Strips

_FIRST, _QRS_START, _QRS_END, _LAST = -32, -6, 6, 56  # in samples from R
_SHORTEST_S = 0.2
_FLUTTER = Mark.FLUTTER | Mark.AF | Mark.OTHER
# For each rhythm: how often it is made, its slowest and fastest rate, its label, and its beats'.
_RHYTHMS = {
    "sinus": (2.0, 40, 175, Mark.NOT_AF, Mark.N | Mark.P),
    "flutter": (3.5, 215, 340, _FLUTTER, Mark.N | Mark.ANY_P),  # the atria's rate
    "af": (2.5, 55, 185, Mark.AF, Mark.N | Mark.NO_P),
    "block": (1.5, 24, 52, Mark.OTHER, Mark.N | Mark.V | Mark.ANY_P),
    "svt": (1.0, 140, 295, Mark.OTHER, Mark.N | Mark.S | Mark.ANY_P),
    "vt": (0.7, 150, 260, Mark.OTHER | Mark.NOISY, Mark.V | Mark.ANY_P | Mark.VENTRICULAR),
}


class Arrhythmias(torch.nn.Module):
    table: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.band = BandPass(0.5, 45.0, FS, tolerance=1e-3)
        self.register_buffer("table", torch.tensor(list(_RHYTHMS.values())), persistent=False)

    def forward(self, strips: Strips) -> Strips:
        """Rows of clear, slow sinus rhythm are changed. The others stay as they are."""
        x, chance = strips.x, Chance(strips.x)
        kind = torch.multinomial(self.table[:, 0], len(x), replacement=True)[:, None]
        is_ = {name: kind == at for at, name in enumerate(_RHYTHMS)}
        _, slowest, fastest, label, mark = self.table[kind].unbind(-1)
        mean_s = 60 / torch.lerp(slowest, fastest, chance.uniform())
        rr = _intervals(mean_s, is_, math.ceil(x.shape[1] / FS / _SHORTEST_S))
        times = rr.cumsum(1) - rr[:, :1] * chance.uniform()

        at = torch.arange(_FIRST, _LAST, device=x.device)
        usual, usual_s, suits = self._usual_beat(strips, at)
        size, p_wave = usual.abs().amax(1, True), usual * ramp(_QRS_START - at)
        broad = is_["vt"] | (chance.happens(0.15 + 0.25 * is_["block"]) & (rr.mean(1, True) > 0.5))
        qrst = torch.where(broad, broad_beat(usual, at), usual - p_wave)
        hurried = (rr.mean(1, True) / usual_s).sqrt().clamp(0.5, 1.2)
        y = _laid(_with_t_wave_at(qrst, at, hurried), times, x)

        own_rate = (chance.uniform(0.5, 1.0) * (1 + 0.02 * chance.normal(rr.shape[1]))).cumsum(1)
        tallest = (size / (p_wave.abs().amax(1, True) + 1e-6)).clamp(1.0, 8.0)
        p_gain = tallest ** (
            chance.uniform() * torch.where(is_["block"], 1.0, 0.7 * chance.happens(0.5))
        )
        p_gain = p_gain * (is_["block"] | is_["sinus"])
        y = y + _laid(p_wave * p_gain, torch.where(is_["block"], own_rate, times), x)
        y = y + size * (
            _atrial_waves(x, mean_s, is_) + chance.uniform(0.002, 0.015) * chance.normal(x.shape[1])
        )

        inside = times * FS < strips.lengths[:, None]
        marks = (label.long() | mark.long() | int(Mark.PLACED | Mark.AUDITED)) * inside
        beats = torch.where(inside, times.double(), torch.inf)
        new = strips._replace(x=y, beats=beats, marks=marks, labels=label[:, 0].long())
        return strips.with_rows(suits, new)

    def _usual_beat(self, strips: Strips, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean sinus beat, the mean interval in seconds, and whether the row has enough."""
        wanted, unwanted = Mark.PLACED | Mark.N | Mark.P, Mark.NO_P | Mark.AF
        rr = pad(strips.beats.diff(), [1, 0]).float().nan_to_num(posinf=0.0)
        sinus = (strips.marks & int(wanted | unwanted) == int(wanted)) & (rr > 0.62) & (rr < 1.7)
        count = sinus.sum(1, True)
        starts = (strips.beats.nan_to_num(posinf=0.0) * FS).round().long() + _FIRST
        pieces = cut(self.band(strips.x, strips.lengths), starts, len(at))
        usual = (pieces * sinus[..., None]).sum(1) / count.clamp_min(1)
        usual_s = ((rr * sinus).sum(1, True) / count.clamp_min(1)).clamp_min(0.62)
        before_next_p = ramp((FS * usual_s - 25).clamp_max(_LAST - 4) - at) * ramp(at - _FIRST - 4)
        baseline = usual[:, _QRS_START - _FIRST - 2 : _QRS_START - _FIRST].mean(1, True)
        return (usual - baseline) * before_next_p, usual_s, count >= 6


def _intervals(mean_s: Tensor, is_: dict[str, Tensor], count: int) -> Tensor:
    """Flutter conducts every second, third or fourth wave, or a changing one."""
    chance = Chance(mean_s)
    steady = mean_s * (1 + chance.uniform(0.003, 0.025) * chance.normal(count))
    calmed = torch.lerp(mean_s, rhythms.fibrillating(mean_s, count), chance.uniform(0.5, 1.1))
    ratio = 2 + chance.happens(0.45) * chance.whole(1, 3)
    varying = ratio + chance.whole(1, 3) * chance.happens(chance.uniform(0.05, 0.6), count)
    delays = chance.uniform(0, 0.02) * chance.normal(count + 1)
    fixed = ratio * mean_s + 0.2 * delays.diff()
    conducted = torch.where(chance.happens(0.5), fixed, varying * mean_s + delays.diff())
    rr = torch.where(is_["flutter"], conducted, torch.where(is_["af"], calmed, steady))
    return rr.clamp_min(_SHORTEST_S)


def _atrial_waves(like: Tensor, period_s: Tensor, is_: dict[str, Tensor]) -> Tensor:
    """As a share of the QRS."""
    chance, flutters = Chance(like), is_["flutter"]
    hertz = torch.where(flutters, 1 / period_s, chance.uniform(4.8, 8.5))
    waves = rhythms.waves(like, hertz, torch.where(flutters, 0.02, chance.uniform(0.6, 1.0)), 1.4)
    size = torch.where(flutters, chance.uniform(-3.7, -1.5), chance.uniform(-5.3, -2.0)).exp()
    return waves * size * (flutters | is_["af"])


def _with_t_wave_at(qrst: Tensor, at: Tensor, pace: Tensor) -> Tensor:
    """The T wave comes sooner at a faster rate."""
    return read_at(qrst, torch.where(at > _QRS_END, _QRS_END + (at - _QRS_END) / pace, at) - _FIRST)


def _laid(wave: Tensor, times: Tensor, like: Tensor) -> Tensor:
    """A wave at each of some times, which may lie between samples, in sizes that vary a little."""
    sizes = 1 + Chance(like).uniform(0, 0.08) * Chance(like).normal(times.shape[1])
    size, fine = like.shape[1] + 2 * wave.shape[1], 4
    places = (fine * (times * FS + wave.shape[1] + _FIRST)).round().long().clamp_max(fine * size)
    impulses = like.new_zeros(len(like), fine * size + 1).scatter_add(1, places, sizes)[:, :-1]
    spectrum = torch.fft.rfft(impulses)[:, : size // 2 + 1] * torch.fft.rfft(wave, size)
    return torch.fft.irfft(spectrum, size)[:, wave.shape[1] : -wave.shape[1]]
