"""A patient's real beats, laid on other intervals: ectopy, sinus arrhythmia and runs of AF.

Sinus rhythm and AF are taken apart and put together in the same way, or the seams would become
the label.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.datasets.marks import Mark, replaced
from afgpu.dsp.filters import BandPass
from afgpu.dsp.windows import cut
from afgpu.findings.cuts import FS
from afgpu.training.data import rhythms
from afgpu.training.data.chance import Chance
from afgpu.training.data.strips import Strips

# In samples from R.
_P_START, _QRS_START, _T_END, _LAST = -32, -6, 40, 110
_FADE, _SHORTEST = 5, 30


def ramp(distance: Tensor) -> Tensor:
    return (distance / _FADE + 0.5).clamp(0, 1)


def broad_beat(usual: Tensor, at: Tensor) -> Tensor:
    """A ventricular beat: two broad lobes, pointed or blunt, and a T wave that points away."""
    chance = Chance(usual)
    bluntness = 2 + 4 * chance.uniform() * chance.happens(0.5)

    def lobe(centre: Tensor, width: Tensor) -> Tensor:
        return (-0.5 * ((at - centre) / width).abs() ** bluntness).exp()

    width = chance.uniform(1.5, 3.8) * (bluntness / 2) ** 0.5
    share, centre = chance.uniform(-0.3, 0.8).clamp_min(0), 2 * width * chance.sign()
    qrs = lobe(0 * width, width) - share * lobe(centre, width * chance.uniform(0.6, 1.2))
    qrs = qrs * (
        1 + chance.uniform(0, 0.25) * (at * chance.uniform(0.3, 1.2) + chance.uniform(0, 7)).sin()
    )
    t_wave = chance.uniform(0.15, 0.55) * lobe(chance.uniform(17, 30), chance.uniform(5, 8))
    return (qrs - t_wave) * usual.abs().amax(1, True) * chance.uniform(0.5, 2.2) * chance.sign()


def _border(interval: Tensor) -> Tensor:
    """Where one beat's piece gives way to the next: after T, and if there is room before P."""
    return torch.maximum(interval + _P_START, (interval + 2 * _QRS_START).clamp_max(_T_END))


class Retimer(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.band = BandPass(0.7, 45.0, FS, tolerance=1e-3)
        self.f_waves = BandPass(4.0, 9.0, FS, tolerance=1e-3)

    def forward(self, strips: Strips) -> Strips:
        """Rows that are labelled normal, or AF, are changed. The others stay as they are."""
        x, chance = strips.x, Chance(strips.x)
        count = x.shape[1] // _SHORTEST
        source = (strips.beats.isfinite().sum(1, keepdim=True) - 2).clamp_min(1)
        own = 1 + torch.arange(count, device=x.device) % source
        r = (strips.beats.nan_to_num(posinf=0.0) * FS).round().long()
        r = pad(r, [0, 1])
        before = r.gather(1, own) - r.gather(1, own - 1)
        after = r.gather(1, own + 1) - r.gather(1, own)
        af = (strips.labels == int(Mark.AF))[:, None]
        sinus = (strips.labels == int(Mark.NORMAL))[:, None] & (before.amin(1, True) >= 62)
        suits = (af | sinus) & (source >= 6) & (before.amax(1, True) < 170)

        rr, marks = self._new_rhythm(before.clamp(_SHORTEST, 170) / FS, af, chance)
        steps = (rr * FS).round().clamp_min(_SHORTEST)
        at = torch.arange(_P_START, _LAST, device=x.device)
        pieces = cut(self.band(x, strips.lengths), r.gather(1, own) + _P_START, len(at))
        baseline = pieces[..., : _QRS_START - _P_START].mean(-1, True)
        pieces = self._reshaped(pieces - baseline, at, marks, af)
        begins = (_border(before) - before).clamp_min(_P_START + _FADE / 2)
        next_p_wave = (steps.roll(-1, 1) + _P_START).clamp_min(_T_END + _FADE)
        ends = torch.minimum(_border(after), next_p_wave)
        fading = ramp(ends.clamp_max(_LAST - _FADE)[..., None] - at)
        pieces = pieces * ramp(at - begins[..., None]) * fading

        places = steps.cumsum(1).long()
        index = (places[..., None] + at).clamp(0, x.shape[1])
        blank = pad(torch.zeros_like(x), [0, 1])
        y = blank.scatter_add(1, index.flatten(1), pieces.flatten(1))[:, :-1]
        y = y + self._baseline(y, places, marks, pieces)
        inside = places < strips.lengths[:, None]
        beats = torch.where(inside, places.double() / FS, torch.inf)
        new = strips._replace(x=y, beats=beats, marks=marks * inside, labels=_label(marks, inside))
        return strips.with_rows(suits, new)

    def _new_rhythm(self, rr: Tensor, af: Tensor, chance: Chance) -> tuple[Tensor, Tensor]:
        count, kind = rr.shape[1], chance.uniform()
        order = torch.arange(count, device=rr.device)
        sinus_beat = Mark.NOT_AF | Mark.N | Mark.P | Mark.AUDITED | Mark.PLACED
        marks = torch.full_like(rr, int(sinus_beat), dtype=torch.long)
        rr = torch.where(af, rr * chance.uniform(0.55, 1.0), rr * chance.uniform(0.75, 1.1))
        rr = rr * (1 + rhythms.breathing(rr) * (~af & (kind < 0.2)))

        # A run from the atria: AF, or as irregular but with a P wave before each beat.
        first = (chance.uniform(-0.15, 0.7) * count / 2.5).long()
        run = (order >= first) & (order < first + 5 + (chance.uniform() ** 2 * count / 2).long())
        run &= ~af & (kind > 0.55)
        mean_in_run = rr.mean(1, True) * chance.uniform(0.5, 0.95)
        rr = torch.where(run, rhythms.fibrillating(mean_in_run, count), rr)
        mimicking = Mark.OTHER | Mark.S | Mark.MIMICS_AF
        marks = replaced(marks, run, Mark.NOT_AF | Mark.AUDITED, mimicking)
        fibrillates = af | (run & (kind > 0.68))
        unlike_af = Mark.NOT_AF | Mark.S | Mark.P | Mark.MIMICS_AF
        marks = replaced(marks, fibrillates, unlike_af, Mark.AF | Mark.NO_P)

        ventricular = fibrillates.any(1, True) | chance.happens(0.45)
        ectopy = torch.where(af, kind < 0.3, ((kind > 0.2) & (kind < 0.45)) | (kind > 0.95))
        in_groups = ~ventricular & chance.happens(0.3)
        early = torch.where(
            in_groups, rhythms.mostly_premature(rr, count), rhythms.premature(rr, count)
        )
        early &= ectopy & (order > 1)
        coupling = chance.uniform(0.52, 0.8) + chance.uniform(0, 0.07) * chance.normal(count)
        sooner = (rr - rr.mean(1, True) * coupling.clamp(0.45, 0.86)).clamp_min(0) * early
        rebound = torch.where(ventricular, 1.0, chance.uniform(0, 0.7))
        v_beat = Mark.V | Mark.ANY_P | Mark.AUDITED
        marks = replaced(marks, early & ventricular, Mark.ANY_TYPE, v_beat)
        marks = replaced(marks, early & ~ventricular, Mark.ANY_TYPE, Mark.S)
        rr = rr - sooner + rebound * (sooner.roll(1, 1) * ~early)
        return _with_steady_run(rr, marks, ~af & (kind > 0.45) & (kind < 0.55))

    def _reshaped(self, pieces: Tensor, at: Tensor, marks: Tensor, af: Tensor) -> Tensor:
        chance, count = Chance(pieces), pieces.shape[1]
        usual = pieces.mean(1, keepdim=True)
        p_wave = usual * ramp(_QRS_START - at)
        one_focus = chance.happens(0.5)
        ectopic = torch.where(one_focus, chance.uniform(-1, 1.3), chance.uniform(-1, 1.3, count))
        ectopic = ectopic.sign() * ectopic.abs().clamp_min(0.5)
        kept = torch.where(marks & int(Mark.S) > 0, ectopic, 1.0)
        kept = torch.where((marks & int(Mark.AF) > 0) & ~af, 0.0, kept)
        broad = broad_beat(usual[:, 0], at)
        is_v = (marks & int(Mark.V) > 0)[..., None]
        conducted = pieces + (kept[..., None] - 1) * p_wave
        return torch.where(is_v, pieces - usual + broad[:, None], conducted)

    def _baseline(self, y: Tensor, places: Tensor, marks: Tensor, pieces: Tensor) -> Tensor:
        """Fibrillatory waves under the AF beats and, so that they are no proof, some others."""
        chance, size = Chance(y), pieces.mean(1).abs().amax(1, True)
        time = torch.arange(y.shape[1], device=y.device).expand_as(y).contiguous()
        coming = torch.searchsorted(places, time).clamp_max(places.shape[1] - 1)
        waving = (marks.gather(1, coming) & int(Mark.AF) > 0) | chance.happens(0.15)
        f_waves = 3.5 * self.f_waves(chance.normal(y.shape[1])) * waving
        hiss = chance.uniform(0.001, 0.008) * chance.normal(y.shape[1])
        return size * (f_waves * chance.uniform(math.log(0.004), math.log(0.05)).exp() + hiss)


def _with_steady_run(rr: Tensor, marks: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """An atrial tachycardia, or a ventricular rhythm of any rate, that starts and stops at once."""
    chance, order = Chance(rr), torch.arange(rr.shape[1], device=rr.device)
    first, ventricular = chance.whole(3, 16), chance.happens(0.35)
    beats = 3 + (chance.uniform() ** 2 * torch.where(ventricular, 8, 36)).long()
    run = wanted & (order >= first) & (order < first + beats)
    pace = torch.where(ventricular, chance.uniform(0.45, 1.25), chance.uniform(0.45, 0.72))
    steady = rr.mean(1, True) * pace * (1 + chance.uniform(0.01, 0.05) * chance.normal(rr.shape[1]))
    pause = 1 + chance.uniform(0, 0.5) * (wanted & (order == first + beats))
    marks = replaced(marks, run & ventricular, Mark.ANY_TYPE, Mark.V | Mark.ANY_P)
    marks = replaced(marks, run & ~ventricular, Mark.ANY_TYPE, Mark.S)
    return torch.where(run, steady, rr * pause), marks


def _label(marks: Tensor, inside: Tensor) -> Tensor:
    """AF if every beat is, none if only some are, and other if two beats or more are ectopic."""
    af, ectopic = ((marks & int(bits) > 0) & inside for bits in (Mark.AF, Mark.S | Mark.V))
    label = torch.where(ectopic.sum(1) >= 2, int(Mark.OTHER), int(Mark.NOT_AF))
    return torch.where(af.any(1), int(Mark.AF) * (af == inside).all(1), label)
