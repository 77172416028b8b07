"""How fast the atria beat, and how steadily: a second-order system fitted between the marks."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.leads import each_lead
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.sods import SODSFit
from afgpu.dsp.spectra import StepSpectra
from afgpu.dsp.ticks import in_ticks, ticks
from afgpu.dsp.windows import chosen_steps, frames, window_sums
from afgpu.findings.cuts import FS, Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.marks import COARSE_FRAME, FRAME
from afgpu.findings.measures import Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing

_STEP, _WINDOW, _LAGS = 80, 128, 20  # frames of 40 ms


@register
class AtrialWaves(Finding):
    """SODS on the autocorrelation of the signal's slope, with the marked QRS and T masked.

    It is fitted to each 3.2 s with its two neighbours. Its ω is the atrial rate. Its ζ is near zero
    for flutter's steady waves, and larger for those of fibrillation. Flutter may show in one lead
    alone, so the lead that fits best counts most.
    """

    measures = (
        geometric_mean(
            "atrial_rate",
            "bpm",
            "atrial waves a minute: the ω of a second-order system fitted to them",
            words=("slow atrial waves", "fast atrial waves"),
            anchors=(250, 320, 400),
            supports="af",
            opposes="flutter",
        ),
        geometric_mean(
            "atrial_damping",
            "",
            "the ζ of that system, which is low if the waves are organised",
            words=("organised atrial waves", "disorganised atrial waves"),
            anchors=(0.03, 0.11, 0.35),
            opposes="flutter",
        ),
    )
    to_lags: Tensor
    three: Tensor

    def __init__(self) -> None:
        super().__init__()
        fs, self.sees_waves, self.per_minute = FS / FRAME, False, 60 / (2 * math.pi)
        self.frame, self.step, self.step_s = FRAME, _STEP, _STEP / fs
        self.coarse_frames = _STEP * FRAME // COARSE_FRAME
        self.t_share = 0.7  # of the mask, as at fast rates little lies outside the T waves
        self.least_mv, self.least_fit = 0.008, 0.75  # of waves whose rate is worth reporting
        self.spectra = StepSpectra(fs, _STEP, _WINDOW, 0.0, fs / 2)
        self.fit = SODSFit(fs, _LAGS, 3.3, 9.5, frequencies=42, dampings=6, sharpness=50.0)
        hertz = self.spectra.hertz[:, None]
        to_lags = (2 * math.pi * hertz * torch.arange(_LAGS) / fs).cos()
        to_lags[[0, -1]] /= 2
        self.register_buffer("to_lags", to_lags, persistent=False)
        self.register_buffer("three", torch.ones(1, 3), persistent=False)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        waves, _, signals, lead_weights = cuts.marks
        correlations, size_mv = self._autocorrelations(signals, waves)
        omega, zeta, fit = self.fit(correlations)
        series = torch.stack([self.per_minute * omega, zeta, fit, size_mv], -1)
        if signals.shape[1] > 1:
            clearness = (
                (fit.clamp_min(0.01).pow(4) / zeta)
                .square()
                .detach()
                .unflatten(0, [waves.shape[0], -1])
            )
            shares = clearness * frames(lead_weights, self.coarse_frames).sum(-1) + 1e-20
            series = (
                series.unflatten(0, [waves.shape[0], -1])
                * (shares / shares.sum(1, True))[..., None]
            )
            series = series.sum(1)
        step = (ticks(timing.times) // in_ticks(self.step_s)).clamp_max(series.shape[1] - 1)
        rate, damping, fit, size_mv = chosen_steps(series, step).unbind(-1)
        weight = fit.detach().clamp_min(0.0).pow(4) * cuts.intact
        shown = rate * ((fit > self.least_fit) & (size_mv > self.least_mv))
        return {
            "atrial_rate": Reading(rate, weight),
            "atrial_damping": Reading(damping, weight),
            "shown_atrial_rate": Reading(shown, weight),
        }

    def _autocorrelations(self, signals: Tensor, waves: Tensor) -> tuple[Tensor, Tensor]:
        """``(batch * leads, steps, lags)``, over the mask's own; and the waves' size in mV."""
        kept = frames(signals.flatten(0, 1), self.frame * self.step).flatten(1)
        pairs = kept[:, ::2] + kept[:, 1::2]
        halves = pad(pairs, [1, 1])
        slope = halves[:, 2::2] + halves[:, 3::2] - halves[:, :-2:2] - halves[:, 1:-1:2]
        free = pad((1 - waves[..., 1]) * (1 - self.t_share * waves[..., 2]), [1, 1])
        free = (free[:, :-2] * free[:, 1:-1] * free[:, 2:] + 1e-12).sqrt() * free[:, 1:-1]
        mask = each_lead(frames(free, self.step).flatten(1), signals.shape[1]) * (slope != 0)
        power = self.spectra(torch.stack([slope * mask, mask]))
        own, of_mask = exact_matmul(power, self.to_lags.to(power)).unbind()
        size = (own[..., 0] / (of_mask[..., 0] + 1e-3) + 1e-12).sqrt()
        # Each step counts alike, so that one ectopic beat or artefact cannot outweigh the rest.
        alike = torch.cat([own / (size[..., None].square() + 1e-6), of_mask], -1)
        own, of_mask = window_sums(alike, self.three).chunk(2, -1)
        return own / (of_mask + 0.3 * of_mask[..., :1] + 1e-6), size / 4
