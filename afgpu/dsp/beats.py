"""R-peak detection for whole batches at once.

It follows Pan and Tompkins (1985) in band-pass, energy envelope, T-wave veto and search
back. It departs from them in looking both ways in time: thresholds come from the
surrounding seconds, not from a running state, so no step waits for the one before.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from afgpu.checks import checked
from afgpu.dsp.banded import apply_banded, banded_matrix
from afgpu.dsp.filters import BandPass
from afgpu.dsp.layer import LEADS, Layer
from afgpu.dsp.leads import each_lead, joint_gains
from afgpu.dsp.medians import running_median
from afgpu.dsp.normalise import peak_level
from afgpu.dsp.padding import (
    ceil_div,
    compact,
    neighbours,
    next_marked,
    occupied_width,
    previous_marked,
    row_lengths,
    zero_tail,
)
from afgpu.dsp.ticks import elapsed, never, occurs, of_samples, seconds
from afgpu.dsp.windows import cut, frame_maxima, frames, range_means


def beat_counts(beats: Tensor) -> Tensor:
    """How many beats each row of ``(batch, slots)`` holds; empty slots are infinite."""
    return occurs(beats).sum(-1)


@checked(beats="(..., slots)")
def rr_intervals(beats: Tensor) -> tuple[Tensor, Tensor]:
    """Beat times to RR intervals ``(batch, slots - 1)`` in seconds, and their counts.

    Padding is 1 s, which is safe to divide by and to take the logarithm of.

    >>> rr, counts = dsp.rr_intervals(torch.tensor([[0.5, 1.25, 2.75, torch.inf]]))
    >>> rr[0, : counts[0]].tolist()
    [0.75, 1.5]
    """
    rr = torch.where(occurs(beats[..., 1:]), elapsed(beats[..., :-1], beats[..., 1:]), 1.0)
    return rr, (beat_counts(beats) - 1).clamp_min(0)


def interval_ranges(beats: Tensor, windows: Tensor) -> Tensor:
    """Which RR intervals lie wholly in each window (seconds): ``(batch, w, 2)`` indices."""
    inside = torch.searchsorted(beats.contiguous(), windows.flatten(1).contiguous())
    first, last = inside.view(windows.shape).unbind(-1)
    return torch.stack([first, last - 1], -1)


def _usual_interval(time: Tensor, beat: Tensor) -> Tensor:
    """The median of the nine RR intervals around each step."""
    rr, count = rr_intervals(compact(time, beat, float(never())))
    usual = running_median(rr, count, 4)
    index = torch.minimum(beat.cumsum(-1), count[:, None]) - 1
    return usual.gather(-1, index.clamp_min(0))


class BeatDetector(Layer, shapes=LEADS):
    """Millivolts ``(batch, time)`` at ``fs`` to R-peak times ``(batch, slots)`` in seconds.

    Times are float64 and ascending; unused slots are infinite. They do not depend on the
    signal's polarity, nor on its gain above a few microvolts. Given ``(batch, leads, time)``,
    it finds each row's beats once, from all of its leads.

    >>> x = torch.zeros(1, 500)
    >>> x[0, 50::100] = 1.0
    >>> beats = dsp.BeatDetector(100)(x)
    >>> beats[beats.isfinite()].round(decimals=2).tolist()
    [0.5, 1.5, 2.5, 3.5, 4.5]
    """

    smoother: Tensor

    @checked()
    def __init__(self, fs: float) -> None:
        super().__init__()
        self.fs = float(fs)
        self.cell = max(1, round(0.04 * fs))
        self.band = BandPass(8.0, min(26.0, 0.45 * fs), fs, tolerance=1e-4)
        self.reach = round(0.08 * fs)
        hann = torch.hann_window(2 * self.reach + 3, periodic=False, dtype=torch.float64)[1:-1]
        smoother = banded_matrix(hann[None] / hann.sum(), 1, 32)
        self.register_buffer("smoother", smoother, persistent=False)
        self.threshold, self.search_threshold = 0.25, 0.08  # of the way from noise to beats
        self.floor_mv = 0.002
        self.t_wave_s = 0.36  # from R; Pan and Tompkins's. The shares were set on mitdb
        self.t_wave_share, self.splitter_share = 0.55, 0.6  # of the beats beside it, in height

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return seconds(self._in_ticks(x, lengths))

    def _in_ticks(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        with torch.no_grad():
            count = row_lengths(x, lengths)
            if x.dim() == 3 and x.shape[1] > 1:
                energy = self._joint_energy(x, count)
            else:
                energy = self._energy(x.flatten(1), lengths)
            time, height, level, floor = self._candidates(energy, count)
            beat = self._select(time, height, level, floor)
            return compact(time, beat, float(never()), occupied_width(beat))

    def _energy(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        band = zero_tail(self.band(x, lengths), lengths)
        power = pad(band.square(), [self.reach, self.reach])
        return zero_tail(apply_banded(power, self.smoother, 1, x.shape[-1])[..., 0], lengths)

    def _joint_energy(self, x: Tensor, lengths: Tensor) -> Tensor:
        energy = self._energy(x.flatten(0, 1), each_lead(lengths, x.shape[1]))
        cells = frame_maxima(energy, self.cell).unflatten(0, [-1, x.shape[1]])
        gains, _ = joint_gains(cells, ceil_div(lengths, self.cell), self.floor_mv)
        return (energy.view_as(x) * gains.repeat_interleave(self.cell, -1)[..., : x.shape[-1]]).sum(
            1
        )

    def _candidates(self, energy: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The envelope's peaks, 0.2 s or more apart, with the beat and noise levels there."""
        cells = frame_maxima(energy, self.cell)
        reach = max_pool1d(pad(cells, [5, 5])[:, None], 5, 1)[:, 0]
        summit = (cells > reach[:, :-6]) & (cells >= reach[:, 6:])
        # Four cells hold one summit at most, so one slot a frame is room for them all.
        summits = cells * summit
        peak = frame_maxima(summits, 4)
        steps = ceil_div(lengths, 4 * self.cell)
        level = peak_level(frame_maxima(cells, 4), steps, 6)
        means = avg_pool1d(frames(cells, 4).flatten(1)[:, None], 4)[:, 0]
        quiet = neighbours(means, steps, 9)[:, ::6].kthvalue(7).values
        floor = quiet.repeat_interleave(6, -1)

        found = peak > self.floor_mv**2
        slots = torch.arange(peak.shape[-1], device=peak.device).expand_as(peak)
        slot = compact(slots, found, -1.0, occupied_width(found, True))
        used, slot = slot >= 0, slot.clamp_min(0)
        which = cut(summits, 4 * slot, 4).argmax(-1)
        time = self._summit_time(energy, (4 * slot + which) * self.cell)
        height = peak.gather(-1, slot).sqrt() * used
        return time, height, level.gather(-1, slot).sqrt(), floor.gather(-1, slot).sqrt()

    def _summit_time(self, energy: Tensor, start: Tensor) -> Tensor:
        """The top of a parabola through the highest sample of each cell and its neighbours."""
        padded = pad(energy, [1, self.cell + 1])
        span = start[..., None] + torch.arange(1, self.cell + 1, device=start.device)
        top = start + padded.gather(-1, span.flatten(1)).view(span.shape).argmax(-1)
        a, b, c = padded.gather(-1, top), padded.gather(-1, top + 1), padded.gather(-1, top + 2)
        shift = (0.5 * (c - a) / (2 * b - a - c).clamp_min(1e-20)).clamp(-0.5, 0.5)
        return of_samples(top, shift, self.fs).clamp_min(0)

    def _select(self, time: Tensor, height: Tensor, level: Tensor, floor: Tensor) -> Tensor:
        far = 1e18  # ticks
        rise, span = height - floor, (level - floor).clamp_min(1e-9)
        beat = (rise > self.threshold * span) & (height > 0)

        soon = elapsed(previous_marked(time, beat, -far), time) < self.t_wave_s
        t_wave = soon & (height < self.t_wave_share * previous_marked(height, beat, 0.0))
        beat = beat & ~t_wave

        # A small peak that splits one ordinary interval in two is noise, or a P or T wave.
        usual = _usual_interval(time, beat)
        across = elapsed(previous_marked(time, beat, -far), next_marked(time, beat, far))
        beside = torch.minimum(previous_marked(height, beat, 0.0), next_marked(height, beat, 0.0))
        small = height < self.splitter_share * beside.minimum(level)
        beat = beat & ~(small & (across < 1.3 * usual))

        # A long interval may hide a small beat: take its highest peak. Twice, for runs.
        usual = _usual_interval(time, beat)
        plausible = (rise > self.search_threshold * span) & (height > 1.8 * floor)
        for _ in range(2):
            since = elapsed(previous_marked(time, beat, -far), time)
            until = elapsed(time, next_marked(time, beat, far))
            past_t_wave = since > (0.5 * usual).clamp_min(self.t_wave_s)
            room = past_t_wave & (until > (0.4 * usual).clamp_min(0.3))
            hidden = ~beat & plausible & room & (since + until > 1.5 * usual) & (since + until < 6)
            gap, offer = beat.cumsum(-1), height * hidden
            best = pad(torch.zeros_like(height), [0, 1]).scatter_reduce(-1, gap, offer, "amax")
            beat = beat | (hidden & (offer >= best.gather(-1, gap)))
        return beat


def is_spiky(band: Tensor, windows: Tensor, fs: float, settling_s: float = 0.3) -> Tensor:
    """Return whether the QRS band ``(batch, time)`` looks like a heart's in each window.

    Its kurtosis is 3 for hiss, 1.5 for hum, and far more than 4 for an ECG.
    """
    power = band.square()
    inner = torch.stack([windows[..., 0] + settling_s, windows[..., 1] - settling_s], -1) * fs
    powers = torch.stack([power, power.square()], -1)
    mean, mean_square = range_means(powers, inner.long()).unbind(-1)
    return mean_square > 4 * mean.square()
