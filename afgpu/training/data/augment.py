"""Changes to whole batches of strips, on their device: other hearts, recorders and noise."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.datasets.marks import Mark, replaced
from afgpu.dsp.filters import BandPass
from afgpu.dsp.padding import hold_edges
from afgpu.findings.cuts import FS
from afgpu.training.data import rhythms
from afgpu.training.data.arrhythmias import Arrhythmias
from afgpu.training.data.chance import Chance
from afgpu.training.data.edits import faded, signal_level, with_artefacts, with_standstill
from afgpu.training.data.retiming import Retimer
from afgpu.training.data.strips import Strips

# Signal to noise, as the Noise Stress Test defines it, below which each is in doubt.
_P_WAVE_DB, _READABLE_DB, _HOPELESS_DB = 10.0, 12.0, -4.0


class Augmenter(nn.Module):
    """``noise`` is recorded noise at the model's rate; without any, it is made up.

    Of a batch's rows, some shares are ``retimed``, ``made_up`` with a rare rhythm, or ``edited``
    in each of three ways.
    """

    tracks: Tensor

    def __init__(
        self,
        noise: Sequence[Tensor],
        retimed: float = 0.27,
        made_up: float = 0.1,
        edited: float = 0.02,
    ) -> None:
        super().__init__()
        self.retime, self.make_up = Retimer(), Arrhythmias()
        self.shares = retimed, made_up, edited, edited, edited
        band = BandPass(0.7, 40.0, FS, tolerance=1e-3)
        white = torch.randn(3, 30_000, generator=torch.Generator().manual_seed(0))
        hisses = [white[0], BandPass(0.7, 12.0, FS)(white[1]), BandPass(0.7, 4.0, FS)(white[2])]
        tracks = [band(track[None])[0] for track in (*noise, *hisses)]
        self.register_buffer("tracks", torch.cat([t / t.std() for t in tracks]), persistent=False)

    @torch.no_grad()
    def forward(self, strips: Strips) -> Strips:
        with torch.autocast(strips.x.device.type, enabled=False):
            edits = with_standstill, faded, with_artefacts
            changes: list[Callable[[Strips], Strips]] = [self.retime, self.make_up, *edits]
            first = 0  # each change takes the next rows, since a batch is in no order
            for change, share in zip(changes, self.shares, strict=True):
                last = min(first + round(share * len(strips.x)), len(strips.x))
                strips, first = _changed(strips, change, first, last), last
            strips = strips._replace(x=_recoloured(strips.x, strips.lengths))
            return _with_gaps(self._with_noise(strips))

    def noise(self, like: Tensor) -> Tensor:
        """Rows of unit variance."""
        chance = Chance(like)
        starts = chance.whole(0, len(self.tracks) - like.shape[1])
        noise = self.tracks.unfold(0, like.shape[1], 1)[starts[:, 0]] * chance.sign()
        return noise / noise.std(1, keepdim=True)

    def _with_noise(self, strips: Strips) -> Strips:
        """Over a whole row or in a burst. A few rows lose their beats to it altogether."""
        x, chance = strips.x, Chance(strips.x)
        mild = chance.happens(0.75)
        decibels = torch.where(mild, chance.uniform(12, 32), chance.uniform(-10, 12))
        decibels = torch.where(chance.happens(0.4), decibels, 90.0)
        dead = chance.happens(0.028)
        burst, duration_s = chance.happens(0.4), strips.lengths[:, None] / FS
        start = torch.where(burst, chance.uniform() * duration_s, -1.0)
        end = torch.where(burst, start + chance.uniform(1, 12), math.inf)
        time = torch.arange(x.shape[1], device=x.device) / FS
        envelope = (5 * torch.minimum(time - start, end - time)).clamp(0, 1)

        turn = chance.uniform(0.05, math.pi)
        hum, slow = torch.sin(time * FS * turn), turn < 2 * math.pi * 9 / FS
        noise = torch.lerp(self.noise(x), hum, dead * chance.happens(0.4) * chance.uniform(0.7, 1))
        fibrillates = dead & chance.happens(0.5)
        waves = rhythms.waves(x, chance.uniform(2, 8), 1.0, 1.6) + chance.uniform(0, 0.3) * noise
        noise = torch.where(fibrillates, waves, noise)
        decibels = torch.where(dead, chance.uniform(-15, 25), decibels)
        level = signal_level(x, strips.lengths) * 10 ** (-decibels / 20)
        x = x * (1 - dead * envelope) + noise * level * envelope

        decibels = torch.where(dead, -99.0, decibels)
        marks, near = strips.marks, (strips.beats > start - 1) & (strips.beats < end + 1)
        deep = (strips.beats > start + 0.5) & (strips.beats < end - 0.5) & (end - start > 4)
        marks = marks | int(Mark.NOISY) * (near & (decibels < _READABLE_DB))
        marks = marks | int(Mark.ANY_P) * (near & (decibels < _P_WAVE_DB))
        marks = replaced(marks, deep & (decibels < _HOPELESS_DB), Mark.ANY_RHYTHM, Mark.NOISY)
        lost = dead & (strips.beats > start + 0.1) & (strips.beats < end - 0.1)
        marks = replaced(marks, lost, Mark.ANY_TYPE | Mark.VENTRICULAR, Mark.FALSE | Mark.PLACED)
        marks = marks | int(Mark.MAYBE_VENTRICULAR) * (near & (fibrillates | (dead & slow)))
        marks = replaced(marks, deep & fibrillates, Mark.MAYBE_VENTRICULAR, Mark.VENTRICULAR)
        labels = strips.labels[:, None]
        labels = labels | int(Mark.NOISY) * ((decibels < _READABLE_DB) & (labels > 0))
        labels = replaced(labels, ~burst & (decibels < _HOPELESS_DB), Mark.ANY_RHYTHM, Mark.NOISY)
        labels = labels | int(Mark.NORMAL) * (burst & dead & (labels & int(Mark.OTHER) > 0))
        return strips._replace(x=x, marks=marks * strips.beats.isfinite(), labels=labels[:, 0])


def _changed(strips: Strips, change: Callable[[Strips], Strips], first: int, last: int) -> Strips:
    if first == last:
        return strips
    new = change(Strips(*(part[first:last] for part in strips)))
    spare = [0, new.beats.shape[1] - strips.beats.shape[1]]
    old = strips._replace(
        beats=pad(strips.beats, spare, value=math.inf), marks=pad(strips.marks, spare)
    )
    return Strips(*(torch.cat([b[:first], a, b[last:]]) for a, b in zip(new, old, strict=True)))


def _recoloured(x: Tensor, lengths: Tensor) -> Tensor:
    """Another recorder's frequency response, and the swell of breathing."""
    chance, size = Chance(x), -(-(x.shape[1] + 200) // 512) * 512
    held = hold_edges(x, lengths, 100, size - x.shape[1] - 100)
    spectrum = torch.fft.rfft(held - held.mean(1, keepdim=True))
    hertz = torch.linspace(0, FS / 2, spectrum.shape[1], device=x.device)
    gain = (hertz / 50 * chance.uniform(-1.2, 0.7)).exp()
    high_pass = 1j * hertz / (1j * hertz + chance.uniform(0.01, 0.7))
    y = torch.fft.irfft(spectrum * gain * high_pass)[:, 100 : 100 + x.shape[1]]
    time = torch.arange(x.shape[1], device=x.device) / FS
    breath = torch.sin(time * chance.uniform(0.5, 2.5) + chance.uniform(0, 7))
    return torch.where(chance.happens(0.6), y * (1 + chance.uniform(0, 0.15) * breath), x)


def _with_gaps(strips: Strips, every_s: float = 8.0) -> Strips:
    """Lost packets, with a line drawn across each as scoring draws it."""
    x, chance = strips.x, Chance(strips.x)
    count, slot = math.ceil(x.shape[1] / FS / every_s), round(every_s * FS)
    slots = slot * torch.arange(count, device=x.device)
    first = slots + (chance.uniform(0, 0.75, count) * slot).long()
    last = first + (chance.uniform(0.2, 1.2) * FS).long()
    lost = chance.happens(0.08) & (last < strips.lengths[:, None] - 1)
    first, last = first * lost, last * lost
    time = torch.arange(x.shape[1], device=x.device)
    start, end = first[:, time // slot], last[:, time // slot]
    along = (time - start) / (end - start).clamp_min(1)
    line = torch.lerp(x.gather(1, start), x.gather(1, end), along)
    gaps = torch.where(lost[..., None], torch.stack([first, last], -1).double() / FS, torch.inf)
    return strips._replace(x=torch.where((time > start) & (time < end), line, x), gaps=gaps)
