"""A network that suspects tachycardia, flutter or fibrillation of the ventricles, without beats."""

import torch
from torch import Tensor, nn

from afgpu.dsp.padding import ceil_div, hold_edges, row_lengths, valid_mask
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.spectra import StepSpectra
from afgpu.dsp.windows import across, frames, side_by_side, window_sums
from afgpu.findings.cuts import FS, STEP
from afgpu.findings.layers import Linear
from afgpu.models.stored.layers import AcrossBeats


class VentricularNetwork(nn.Module):
    """The log-odds of such a rhythm in each step of 1.92 s, from the 15 steps about it.

    Those rhythms are waves of 2 to 8 Hz that never rest, where any other has brief complexes on a
    baseline. So it sees the shape of the spectrum, and how evenly the signal's slope and its QRS
    energy are spread in time. It is not told the gain or the polarity. But waves of under about
    0.1 mV from top to bottom are by convention asystole, and not fibrillation.
    """

    around: Tensor
    to_waves: Tensor

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.step = STEP
        self.spectra = StepSpectra(FS / 2, STEP // 2, 128, 1.1, 13.0)
        self.register_buffer("around", torch.ones(1, 21), persistent=False)
        hertz, self.least_mv = self.spectra.hertz[:, None], 0.03  # root mean square, from 2 Hz up
        of_slope = (4 * torch.sin(torch.pi * hertz / (FS / 2))).square()
        self.register_buffer("to_waves", (hertz >= 2) / of_slope, persistent=False)
        self.join = Linear(len(self.spectra.hertz) + 8, width)
        self.across = AcrossBeats(width, (1, 2, 4), 1)

    def forward(self, x: Tensor, lengths: Tensor | None, energy: Tensor) -> Tensor:
        """Return log-odds for ``(rows, time)`` at 100 Hz, whose ``energy`` is in cells of 40 ms."""
        pairs = hold_edges(x, lengths, 0, -x.shape[-1] % self.step + 2)
        slope = (pairs[:, ::2] + pairs[:, 1::2]).diff()
        power = self.spectra(slope) + 1e-10
        total = power.sum(-1)
        present = valid_mask(ceil_div(row_lengths(x, lengths), self.step), power.shape[1])
        shares = power / total[..., None]
        present = present.to(total.dtype)
        level = (total + 1e-7).log() * present
        summed, count = window_sums(side_by_side([level, present]), self.around).unbind(-1)
        facts = [5 * shares.square().sum(-1), 0.5 * (level - summed / count.clamp_min(1))]
        facts += self._evenness(frames(slope, self.step // 2), total)
        facts += self._qrs_energy(energy, total)
        parts = [4 * shares.sqrt() - 0.5, side_by_side(facts)]
        hidden = self.join(torch.cat(parts, -1))
        log_odds = self.across(hidden.relu_(), present)[..., 0]
        is_flat = exact_matmul(power, self.to_waves.to(power))[..., 0] < self.least_mv**2
        return torch.where(is_flat, log_odds.clamp_max(-4.0), log_odds)

    def _evenness(self, slope: Tensor, total: Tensor) -> list[Tensor]:
        size = slope.abs()
        power = slope.square().mean(-1) + 1e-9
        return [
            8 * (size.mean(-1) * power.rsqrt() - 0.65),
            (slope * size).mean(-1).abs() / power * 4,
            (power / total).log().clamp(-4.0, 4.0),
        ]

    def _qrs_energy(self, energy: Tensor, total: Tensor) -> list[Tensor]:
        cells = across(frames(energy, self.step // 4)) + 1e-9
        mean = cells.mean(-1)
        return [
            (cells.amax(-1) / mean + 1e-3).log() - 1.5,
            (cells.log().mean(-1) - mean.log()) + 1,
            0.5 * (mean / total).log().clamp(-8.0, 8.0),
        ]
