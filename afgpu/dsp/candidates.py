"""Every peak of QRS energy that might be a beat, for a network to choose among.

The envelope is ``BeatDetector``'s, from 8 to 26 Hz and smoothed over 160 ms. So smooth a curve is
known from one value in each cell of 40 ms, and a parabola finds its peaks to within a millisecond.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad

from afgpu.dsp.banded import apply_banded, apply_held, banded_matrix, samples_read
from afgpu.dsp.medians import running_median
from afgpu.dsp.padding import ceil_div, compact, occupied_width, valid_mask, zero_tail
from afgpu.dsp.statistics import masked_mean
from afgpu.dsp.ticks import of_samples
from afgpu.dsp.windows import across, cut, frame_maxima, frames, window_sums

_BAND_HZ, _BAND_REACH_S, _SMOOTHING_S = (8.0, 26.0), 0.1, 0.08


class Candidates(nn.Module):
    """Finds the envelope of rows in mV at ``fs``, its levels, and its peaks."""

    band: Tensor
    smoother: Tensor
    lasting: Tensor

    def __init__(self, fs: float) -> None:
        super().__init__()
        self.fs, self.cell, self.frame = fs, round(0.04 * fs), 24  # samples, and cells
        self.band_reach, self.reach = round(_BAND_REACH_S * fs), round(_SMOOTHING_S * fs)
        self.floor_mv, self.dead_mv = 0.002, 5e-5  # less than any beat; and than any living noise
        self.least_share = 0.01  # of the energy of the highest peak within half a second
        at = torch.arange(-self.band_reach, self.band_reach + 1, dtype=torch.float64)
        low, high = (2 * edge / fs * torch.sinc(2 * edge / fs * at) for edge in _BAND_HZ)
        band = (high - low) * torch.hamming_window(len(at), periodic=False, dtype=at.dtype)
        hann = torch.hann_window(2 * self.reach + 3, periodic=False, dtype=at.dtype)[1:-1]
        constants = {
            "band": banded_matrix((band - band.mean())[None], 1, 16),
            "smoother": banded_matrix(hann[None] / hann.sum(), self.cell, 16),
            "lasting": torch.ones(1, 41),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    @torch.jit.export
    def in_band(self, x: Tensor, lengths: Tensor | None, margin: int, count: int) -> Tensor:
        """Return ``count`` samples of each row's 8 to 26 Hz, from ``margin`` before its start."""
        return apply_held(x, lengths, self.band_reach + margin, self.band, 1, count)[..., 0]

    @torch.jit.export
    def envelope(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        """Return the QRS energy about the first sample of each cell, ``(rows, cells)``."""
        cells = (x.shape[-1] + self.cell - 1) // self.cell
        band = self.in_band(x, lengths, self.reach, samples_read(self.smoother, self.cell, cells))
        energy = apply_banded(band.square(), self.smoother, self.cell, cells)[..., 0]
        return zero_tail(energy, None if lengths is None else ceil_div(lengths, self.cell))

    @torch.jit.export
    def levels(self, energy: Tensor, lengths: Tensor, has_gaps: bool = False) -> Tensor:
        """Sizes of an envelope in mV, for each frame of about a second: ``(3, rows, frames)``.

        They are the usual peak of nine seconds, the mean of that over 40 s, and the usual trough.
        A row that ``has_gaps``, as a lead of a print has, takes its levels from the rest.
        """
        count = ceil_div(lengths, self.cell * self.frame)
        by_frame = across(frames(energy, self.frame))
        highest = max_pool1d(pad(by_frame.amax(-1), [0, 1])[:, None], 2, 1)[:, 0]
        quiet = by_frame.unflatten(-1, [-1, 4]).mean(-1).amin(-1)
        if has_gaps:
            alive = quiet > self.dead_mv**2
            usable = alive | ~alive.any(1, keepdim=True)
            highest = torch.where(usable, highest, masked_mean(highest, alive)[:, None])
            quiet = torch.where(usable, quiet, masked_mean(quiet, alive)[:, None])
        medians = running_median(torch.cat([highest, quiet]), count.repeat(2), 4)
        near, floor = medians.sqrt().unflatten(0, [2, -1]).unbind()
        present = valid_mask(count, near.shape[-1]).to(near.dtype)
        sums = window_sums(torch.stack([near * present, present], -1), self.lasting)
        return torch.stack([near, sums[..., 0] / sums[..., 1].clamp_min(1), floor])

    @torch.jit.export
    def summits(self, energy: Tensor) -> Tensor:
        """The cells ``(rows, slots)`` of the peaks, 160 ms or more apart; -1 in unused slots."""
        wide = pad(energy, [3, 3])
        beside = torch.maximum(torch.maximum(wide[:, :-2], wide[:, 1:-1]), wide[:, 2:])
        # Arithmetic on the signs is several times as fast as comparisons and a choice.
        above_before = (energy - beside[:, :-4]).sign_()
        peaks = energy * above_before.minimum((energy - beside[:, 4:]).sign_() + 1).relu_()
        # Four cells hold one summit at most, so one slot for each four is room for them all.
        height = frame_maxima(peaks, 4)
        highest = max_pool1d(height[:, None], 7, 1, 3)[:, 0]
        found = height > (self.least_share * highest).clamp_min(self.floor_mv**2)
        cells = torch.arange(0, 4 * height.shape[-1], 4, device=height.device).expand_as(height)
        first = compact(cells, found, -4.0, occupied_width(found, True))
        return (first + cut(peaks, first, 4).argmax(-1)).clamp_min(-1)

    @torch.jit.export
    def nearest_summits(self, energy: Tensor, cells: Tensor) -> Tensor:
        """Return one lead's own peaks, within a cell of those that several leads make together."""
        return (cells - 1 + cut(energy, cells - 1, 3).argmax(-1)).clamp_min(0)

    @torch.jit.export
    def times_and_heights(self, energy: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The top of a parabola through the logs about each cell, in ticks; and its mV."""
        before, top, after = (across(cut(energy, cells - 1, 3)) + 1e-12).log().unbind(-1)
        shift = 0.5 * (after - before) / (2 * top - before - after).clamp_min(1e-6)
        times = of_samples(cells, shift.clamp(-0.5, 0.5), self.fs / self.cell)
        return times.clamp_min(0), (top / 2).exp()
