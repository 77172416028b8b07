"""Changes to whole batches of strips, on their device: other rates, recorders, noise and faults."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.datasets.marks import Mark, has
from afgpu.dsp.filters import BandPass
from afgpu.dsp.padding import hold_edges
from afgpu.dsp.windows import cut
from afgpu.findings.cuts import FS
from afgpu.training.data.draws import Draws
from afgpu.training.data.strips import Strips

# Signal to noise as the Noise Stress Test defines it. Between these, a strip may be called noisy.
_READABLE_DB, _HOPELESS_DB = 9.0, -4.0
_NO_HEART = int(Mark.NOISY | Mark.PLACED | Mark.NO_P | Mark.BASELINE)


class Augmenter(nn.Module):
    """Strips at 100 Hz to changed ones. ``noise`` is recorded noise, beside some that is made up.

    With ``blocks``, some strips are given heart block, and so the class ``other``.
    """

    tracks: Tensor

    def __init__(self, noise: Sequence[Tensor] = (), blocks: bool = True) -> None:
        super().__init__()
        self.blocks = blocks
        band = BandPass(0.7, 40.0, FS, tolerance=1e-3)
        white = torch.randn(3, 40_000, generator=torch.Generator().manual_seed(0))
        hisses = [white[0], BandPass(0.7, 12.0, FS)(white[1]), BandPass(0.7, 4.0, FS)(white[2])]
        tracks = [band(track[None])[0] for track in (*noise, *hisses)]
        self.register_buffer("tracks", torch.cat([t / t.std() for t in tracks]), persistent=False)

    @torch.no_grad()
    def forward(self, strips: Strips) -> Strips:
        with torch.autocast(strips.x.device.type, enabled=False):
            strips = _stretched(strips)
            level, strips = _signal_level(strips), _with_block(strips) if self.blocks else strips
            strips = self._without_heart(_with_pulses(strips, level), level)
            strips = strips._replace(x=_recoloured(strips.x, strips.lengths))
            return _with_gaps(self._with_noise(strips, level))

    def _noise(self, like: Tensor) -> Tensor:
        """Leads of unit variance."""
        draws, (_, leads, size) = Draws(like), like.shape
        starts = draws.whole(0, len(self.tracks), leads)[..., None]
        noise = self.tracks[(starts + torch.arange(size, device=like.device)) % len(self.tracks)]
        return noise * (draws.sign(leads)[..., None] / noise.std(-1, keepdim=True))

    def _with_noise(self, strips: Strips, level: Tensor) -> Strips:
        """Over a whole row, or in a burst."""
        draws = Draws(strips.x)
        decibels = torch.where(draws.happens(0.45), draws.uniform(11, 30), draws.uniform(-7, 11))
        decibels = torch.where(draws.happens(0.5), decibels, 90.0)
        depth, is_whole = _depth_in_span(strips, 0.4)
        gain = 10 ** (-decibels / 20) * (5 * depth).clamp(0, 1)
        x = strips.x + self._noise(strips.x) * level * gain[:, None]
        return _marked_noisy(
            strips._replace(x=x), depth, is_whole, decibels < _READABLE_DB, decibels < _HOPELESS_DB
        )

    def _without_heart(self, strips: Strips, level: Tensor) -> Strips:
        """Noise, hum or pulses take the heart's place in a few rows. Faint ones may be a pause."""
        x, draws = strips.x, Draws(strips.x)
        depth, is_whole = _depth_in_span(strips, 0.5)
        lost = (depth > 0) & (chosen := draws.happens(0.035))
        samples = torch.arange(x.shape[-1], device=x.device)
        hum = (
            torch.sin(samples * draws.uniform(0.6, math.pi))[:, None]
            * draws.happens(0.25)[..., None]
        )
        pulses = _pulses(x)[:, None] * (4 * draws.happens(0.45))[..., None]
        other = self._noise(x) * draws.log_uniform(0.01, 1)[..., None] + hum + pulses
        gain = draws.log_uniform(0.03, 4)
        x = torch.where(lost[:, None], other * level * gain[..., None], x)
        mark = _NO_HEART | int(Mark.OTHER) * (~is_whole & (gain < 1) | (depth < 1))
        gone = lost.gather(1, (strips.beats * FS).clamp(0, x.shape[-1] - 1).long())
        return strips._replace(
            x=x,
            marks=torch.where(lost & (strips.marks > 0), mark, strips.marks),
            beats=strips.beats.masked_fill(gone, torch.inf).sort(1).values,
            labels=torch.where(chosen, int(Mark.NOISY) * is_whole, strips.labels[:, None])[:, 0],
        )


def _signal_level(strips: Strips) -> Tensor:
    """``(rows, leads, 1)``: the root of an eighth of the squared QRS swing."""
    x = strips.x
    starts = (torch.linspace(0, 0.7, 7, device=x.device) * strips.lengths[:, None]).long()
    pieces = cut(x.flatten(0, 1), starts.repeat_interleave(x.shape[1], 0), 150)
    swings = (pieces.amax(-1) - pieces.amin(-1)).sort(1).values[:, 3]
    return swings.view(len(x), -1, 1) / 8**0.5


def _depth_in_span(strips: Strips, share: float) -> tuple[Tensor, Tensor]:
    """Each sample's seconds from the nearer end of a span, and whether that is the whole row.

    A ``share`` of the spans are bursts. Outside one, the seconds are negative.
    """
    draws, time = Draws(strips.x), torch.arange(strips.x.shape[-1], device=strips.x.device) / FS
    start = draws.uniform(-0.1, 0.95) * strips.lengths[:, None] / FS
    depth = torch.minimum(time - start, start + draws.log_uniform(0.8, 16) - time)
    is_whole = ~draws.happens(share)
    return depth.masked_fill(is_whole, 99.0), is_whole


def _stretched(strips: Strips) -> Strips:
    """Slower and broader, or faster and narrower. A large change may alter normal and other."""
    x, draws, size = strips.x, Draws(strips.x), strips.x.shape[-1]
    # Flutter is told by its atrial rate, and a ventricular rhythm by its breadth.
    far = draws.happens(0.25) & ~has(strips.marks, Mark.FLUTTER).any(1, keepdim=True)
    ventricular = has(strips.marks, Mark.VENTRICULAR | Mark.MAYBE_VENTRICULAR).any(1, keepdim=True)
    pace = torch.where(far, draws.log_uniform(0.65, 1.6), draws.log_uniform(0.94, 1.06))
    pace = torch.where(ventricular, pace.clamp(0.75, 1.15), pace)
    places = torch.arange(size, device=x.device) * pace
    lengths = ((strips.lengths - 1) / pace[:, 0] + 1).long().clamp_max(size)
    nearest = places.round().long().clamp_max(size - 1)
    marks = strips.marks.gather(1, nearest) * (places < strips.lengths[:, None] - 0.5)

    def opened(bits: Tensor) -> Tensor:
        return bits | int(Mark.NOT_AF) * (far & has(bits, Mark.NOT_AF) & ~has(bits, Mark.AF))

    beats = strips.beats / pace
    return strips._replace(
        x=_interpolated(hold_edges(x.flatten(0, 1), None, 1, 3).view(len(x), -1, size + 4), places),
        lengths=lengths,
        marks=opened(marks),
        beats=beats.masked_fill(beats * FS >= lengths[:, None], torch.inf),
        gaps=strips.gaps / pace[..., None],
        labels=opened(strips.labels[:, None])[:, 0],
    )


def _interpolated(held: Tensor, places: Tensor) -> Tensor:
    """Catmull-Rom's cubic. ``held`` has one more sample before each lead, and three after."""
    places = places.clamp_max(held.shape[-1] - 5)[:, None].expand(-1, held.shape[1], -1)
    a, b, c, d = (held.gather(2, places.long() + at) for at in range(4))
    t = places.frac()
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def _pulses(like: Tensor) -> Tensor:
    """``(rows, samples)``: a steady train of square test pulses, of spikes, or of bursts."""
    draws, samples = Draws(like), torch.arange(like.shape[-1], device=like.device)
    period, kind = draws.log_uniform(15, 200), draws.uniform()
    since = (samples + draws.uniform(0, 200)) % period
    width = draws.log_uniform(0.8, 60).minimum(0.55 * period)
    square = since.clamp_max(1) - (since - width).clamp(0, 1)
    decay = (-since / draws.log_uniform(0.7, 8)).exp() - draws.uniform(0, 0.3) * (-since / 10).exp()
    spike = 1.5 * since.clamp_max(1) * decay
    ringing = torch.sin(since * draws.uniform(0.9, 3.1) + draws.uniform(0, 6.3))
    burst = ringing * torch.sin(math.pi * (since / draws.log_uniform(5, 25)).clamp_max(1))
    return torch.where(kind < 0.35, square, torch.where(kind < 0.7, spike, burst))


def _with_pulses(strips: Strips, level: Tensor) -> Strips:
    """A stimulator, a scanner or a test signal over the heart. As tall as the QRS, it is noise."""
    draws, (depth, is_whole) = Draws(strips.x), _depth_in_span(strips, 0.3)
    chosen, gain = draws.happens(0.06), draws.log_uniform(0.7, 12)
    x = (
        strips.x
        + level * (gain * draws.sign() * (chosen & (depth > 0)) * _pulses(strips.x))[:, None]
    )
    return _marked_noisy(strips._replace(x=x), depth, is_whole, chosen, chosen & (gain > 2))


def _marked_noisy(
    strips: Strips, depth: Tensor, is_whole: Tensor, doubtful: Tensor, hopeless: Tensor
) -> Strips:
    """Only the class changes. The networks still learn the waves and the beats as they were."""
    rhythms = int(Mark.ANY_RHYTHM | Mark.FLUTTER)
    marks = strips.marks | int(Mark.NOISY) * (doubtful & (depth > -1) & (strips.marks > 0))
    labels = strips.labels | int(Mark.NOISY) * (doubtful[:, 0] & (strips.labels > 0))
    return strips._replace(
        marks=torch.where(hopeless & (depth > 1), marks & ~rhythms, marks),
        labels=torch.where((hopeless & is_whole)[:, 0], labels & ~rhythms, labels),
    )


def _with_block(strips: Strips) -> Strips:
    """In a few rows of sinus rhythm, a line takes the place of some QRS-Ts, and leaves their P."""
    x, beats, draws = strips.x, strips.beats.float(), Draws(strips.x)
    marks, order = strips.marks_at(strips.beats, FS), torch.arange(beats.shape[1], device=x.device)
    following = pad(beats[:, 1:], [0, 1], value=torch.inf)
    depth = _depth_in_span(strips, 0.7)[0].gather(1, (beats * FS).clamp_max(x.shape[-1] - 1).long())
    gone = draws.happens(0.07) & (depth > 0) & (following - beats > 0.62) & following.isfinite()
    gone &= has(marks, Mark.PLACED) & has(marks, Mark.N) & ~has(marks, Mark.AF | Mark.ANY_WAVE)
    gone &= (order % draws.whole(2, 6) == 0) | (draws.happens(0.7) & (depth < 99))
    ends = torch.maximum(following - draws.uniform(0.24, 0.5), beats + 0.42).minimum(
        following - 0.2
    )
    samples = torch.arange(x.shape[-1], device=x.device).expand(len(x), -1).contiguous()
    starts = beats - draws.uniform(0.06, 0.09)
    owner = (torch.searchsorted(starts * FS, samples) - 1).clamp_min(0)
    start, end = (
        (one.gather(1, owner) * FS).clamp(0, x.shape[-1] - 1).long() for one in (starts, ends)
    )
    lost = gone.gather(1, owner) & (samples > start) & (samples < end)
    changed = gone.any(1, keepdim=True) & (strips.marks > 0)
    other = torch.where(gone.gather(1, owner), strips.marks & ~int(Mark.NORMAL), strips.marks)
    return strips._replace(
        x=torch.where(lost[:, None], _lines(x, start, end), x),
        marks=other | int(Mark.OTHER) * changed,
        beats=strips.beats.masked_fill(gone, torch.inf).sort(1).values,
        labels=strips.labels.masked_fill(gone.any(1) & (strips.labels > 0), int(Mark.OTHER)),
    )


def _lines(x: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """At each sample of each lead, the line between the samples ``start`` and ``end``."""
    start, end = start[:, None].expand_as(x), end[:, None].expand_as(x)
    along = (torch.arange(x.shape[-1], device=x.device) - start) / (end - start + 1e-6)
    return torch.lerp(x.gather(2, start), x.gather(2, end), along)


def _recoloured(x: Tensor, lengths: Tensor) -> Tensor:
    """Another recorder's frequency response, the swell of breathing, and a gain that jumps."""
    rows, size = x.flatten(0, 1), x.shape[-1]
    draws, padded = Draws(rows), -(-(size + 200) // 512) * 512
    held = hold_edges(rows, lengths.repeat_interleave(x.shape[1]), 100, padded - size - 100)
    spectrum = torch.fft.rfft(held - held.mean(1, keepdim=True))
    hertz = torch.linspace(0, FS / 2, spectrum.shape[1], device=x.device)
    gain = (hertz / 50 * draws.uniform(-1.2, 0.7)).exp()
    high_pass = 1j * hertz / (1j * hertz + draws.log_uniform(0.03, 1.2))
    y = torch.fft.irfft(spectrum * gain * high_pass)[:, 100 : 100 + size]
    time = torch.arange(size, device=x.device) / FS
    breath = draws.uniform(0, 0.15) * torch.sin(
        time * draws.uniform(0.5, 2.5) + draws.uniform(0, 7)
    )
    jump = (2 * (time - draws.uniform(0, size / FS))).sigmoid() * draws.uniform(-1.6, 1.6)
    return torch.where(
        draws.happens(0.55), y * (breath + jump * draws.happens(0.08)).exp(), rows
    ).view_as(x)


def _with_gaps(strips: Strips) -> Strips:
    """Lost packets, in rows that have no gap, with a line across each as scoring draws it."""
    x, draws, slot = strips.x, Draws(strips.x), 128
    count = -(-x.shape[-1] // slot)
    sizes = (draws.log_uniform(6, 80) * draws.log_uniform(0.5, 1.5, count)).long()
    first = slot * torch.arange(count, device=x.device) + draws.whole(0, 9999, count) % (
        slot - sizes
    )
    last, share = first + sizes, draws.uniform(0.05, 0.9) * (30 / sizes).clamp_max(1)
    chosen = draws.happens(0.1) & strips.gaps[:, :1, 0].isinf()
    lost = chosen & draws.happens(share, count) & (last < strips.lengths[:, None] - 1)
    samples = torch.arange(x.shape[-1], device=x.device)
    start, end = ((edge * lost)[:, samples // slot] for edge in (first, last))
    gaps = (torch.stack([first, last], -1).double() / FS).masked_fill(~lost[..., None], torch.inf)
    gaps = torch.cat([strips.gaps, gaps], 1).sort(1).values
    within = ((samples > start) & (samples < end))[:, None]
    return strips._replace(x=torch.where(within, _lines(x, start, end), x), gaps=gaps)
