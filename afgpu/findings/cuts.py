"""Each beat cut out of the signal, beside the template that its neighbours make."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from afgpu.dsp.filters import BandPass
from afgpu.dsp.padding import row_lengths, zero_tail
from afgpu.dsp.statistics import cosines, energy, root_mean_square
from afgpu.dsp.ticks import in_ticks, samples_and_fractions, ticks
from afgpu.dsp.windows import across, cut, window_sums
from afgpu.findings.marks import Marks, no_marks
from afgpu.findings.timing import Timing, change, later, near_gap

FS, STEP = 100.0, 192  # a step is 1.92 s, and every segment of a long recording begins on one
_FIRST_MS, _LAST_MS, _SAMPLE_MS = -400, 440, 10
_TEMPLATE_REACH = 8  # beats either side
USUAL_BAND: dict[str, Any] = {"low": 0.7, "high": 40.0, "fs": FS, "tolerance": 1e-4}
USUAL_BAND |= {"order": 2, "zero_phase": True, "learnable": False}


class Span(nn.Module):
    """Takes a part of ``(..., samples)`` of a cut beat, given in milliseconds from R."""

    def __init__(self, start_ms: int, end_ms: int, cut_from_ms: int = _FIRST_MS) -> None:
        super().__init__()
        self.start_ms, self.sample_ms = start_ms, _SAMPLE_MS
        self.first = (start_ms - cut_from_ms) // _SAMPLE_MS
        self.size = (end_ms - start_ms) // _SAMPLE_MS

    def forward(self, beat: Tensor) -> Tensor:
        return beat.narrow(-1, self.first, self.size)


WHOLE_BEAT = Span(_FIRST_MS, _LAST_MS)
QRS = Span(-90, 110)


class Cuts(NamedTuple):
    """Each beat's ``own`` wave, and the ``template`` that its conducted neighbours make.

    Both are ``(batch, beats, 84)``: samples at 100 Hz from 400 ms before R, which is at 40. They
    are divided by ``scale``, in mV, which makes the template upright and 1 from top to bottom, so
    that neither gain nor polarity reaches a finding. ``likeness`` is the correlation of their QRS
    slopes. A beat is ``intact`` (1) if no gap or end of the row falls in it. Those three are
    ``(batch, beats)``. ``signal`` is the row ``(batch, samples)`` in mV, from 0.7 to 40 Hz.
    ``marks`` are the wave network's, and are empty in a model that has none.
    """

    signal: Tensor
    own: Tensor
    template: Tensor
    scale: Tensor
    likeness: Tensor
    intact: Tensor
    marks: Marks


def no_cuts(like: Tensor) -> Cuts:
    """Return empty cuts, for findings that need beat times alone."""
    return Cuts(like, like, like, like, like, like, no_marks(like))


def intact_beats(
    timing: Timing, lengths: Tensor, gaps: Tensor | None, fs: float = FS, needed_s: float = 0.3
) -> Tensor:
    """1 where the P wave and most of the T wave were recorded, ``needed_s`` either side of R."""
    at, ends, needed = ticks(timing.times), lengths[:, None] * in_ticks(1 / fs), in_ticks(needed_s)
    intact = timing.present & (at < ends - needed) & (at > needed)
    if gaps is not None:
        intact = intact & ~near_gap(at, needed_s, needed_s, gaps)
    return intact.float()


def slowness(qrs: Tensor) -> Tensor:
    """The area of a QRS over its total rise and fall, in samples. Broad beats are slow."""
    area = (qrs - qrs[..., :2].mean(-1, keepdim=True)).abs().sum(-1)
    return area / (qrs.diff().abs().sum(-1) + 1e-4) + 1e-2


def unlikeness(correlation: Tensor) -> Tensor:
    """A correlation as a network's input, of about unit size. The log spreads values near 1."""
    return (1.01 - correlation).log() + 2


class Cutter(nn.Module):
    """Millivolts ``(batch, time)`` at ``FS``, and the beats in them, to :class:`Cuts`.

    A beat's template is a weighted mean of its neighbours, and never of itself. Beats that are
    early, broad, large or unlike the rest count little, so that it is the conducted beat even
    in bigeminy. ``band`` has the arguments of another filter than the usual.
    """

    around: Tensor

    def __init__(self, band: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.band = BandPass(**band or USUAL_BAND).requires_grad_(False)
        self.fs, self.whole, self.qrs = FS, WHOLE_BEAT, QRS
        self.floor_mv = 0.005  # a flat line is not blown up into noise
        others = torch.arange(-_TEMPLATE_REACH, _TEMPLATE_REACH + 1) != 0
        self.register_buffer("around", others[None].float(), persistent=False)

    def forward(
        self, x: Tensor, lengths: Tensor | None, timing: Timing, gaps: Tensor | None
    ) -> Cuts:
        signal = zero_tail(self.band(x, lengths), lengths)
        own = self._aligned(signal, timing.times)
        intact = intact_beats(timing, row_lengths(x, lengths), gaps).to(x.dtype)
        qrs = across(self.qrs(own))
        weight = self._conducted(qrs, timing) * intact.add(timing.present, alpha=0.01)
        slope = self.qrs(own).diff()
        own_energy = energy(slope)
        summed, total = self._of_others(slope, weight)
        usual_slope = summed / total
        likeness = cosines((slope * usual_slope).sum(-1), own_energy * energy(usual_slope))
        summed, total = self._of_others(own, weight * (4 * likeness - 4).exp())
        usual = self.qrs(summed) / total
        scale, usual_slope = self._signed_swing(usual), usual.diff()
        likeness = cosines((slope * usual_slope).sum(-1), own_energy * energy(usual_slope))
        gain = 1 / scale[..., None]
        own, template = own * (gain * timing.present[..., None]), summed * (gain / total)
        return Cuts(signal, own, template, scale, likeness * timing.present, intact, no_marks(x))

    def _aligned(self, signal: Tensor, times: Tensor) -> Tensor:
        sample, fraction = samples_and_fractions(times, self.fs)
        first = sample + self.whole.start_ms // self.whole.sample_ms
        wide = cut(signal, first, self.whole.size + 1)
        return torch.lerp(wide[..., :-1], wide[..., 1:], fraction.to(wide.dtype)[..., None])

    def _conducted(self, qrs: Tensor, timing: Timing) -> Tensor:
        """A first weight for each beat, from its size, its breadth and how early it comes."""
        early = later(change(timing)).clamp(0.0, 0.7)
        size = root_mean_square(qrs) + self.floor_mv
        return (-3 * early).exp() / (size * slowness(qrs).clamp_min(0.5).square())

    def _of_others(self, values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted sum of each beat's neighbours, and the sum of their weights."""
        total = window_sums(weight[..., None], self.around) + 1e-12
        return window_sums(values * weight[..., None], self.around), total

    def _signed_swing(self, qrs: Tensor) -> Tensor:
        # The sharpest turn of a beat is the tip of its main wave.
        by_sample = qrs.mT.contiguous()  # extremes are found much faster across rows
        tip = by_sample.detach().diff(2, 1)
        swing = (by_sample.amax(1) - by_sample.amin(1)).clamp_min(self.floor_mv)
        return torch.where(tip.pow(3).sum(1) > 0, -swing, swing)


def without_clipped(
    cuts: Cuts, timing: Timing, lost: Tensor, tip_s: float = 0.03, usual_likeness: float = 0.9
) -> Cuts:
    """A beat whose QRS meets any ``lost`` stretch takes its template's shape, and keeps its time.

    The line across even a brief loss would make it look broad, and so ventricular. The loss also
    moves its time away by some 15 ms. When CinC's validation fold loses packets of 0.1 s, the
    defaults leave its count of V beats as it was, and a ``tip_s`` of 0.02 adds a tenth.
    """
    clipped = near_gap(timing.times, tip_s, tip_s, lost) & timing.present
    own = torch.where(clipped[..., None], cuts.template, cuts.own)
    likeness = cuts.likeness.masked_fill(clipped, usual_likeness)
    return Cuts(cuts.signal, own, cuts.template, cuts.scale, likeness, cuts.intact, cuts.marks)
