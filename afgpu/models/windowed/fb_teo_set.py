"""The 47 Fourier-Bessel and Teager energy predictors of Patidar et al. (2017).

The paper names them and gives no formulas; docs/methods.md lists the readings taken here.
"""

from functools import partial

import torch
from torch import Tensor, nn

from afgpu.dsp.beats import interval_ranges, rr_intervals
from afgpu.dsp.bessel import bessel_spectrum, fourier_bessel
from afgpu.dsp.entropy import (
    histogram,
    ordinal_patterns,
    permutation_entropy,
    sample_entropy,
    shannon_entropy,
)
from afgpu.dsp.padding import valid_mask
from afgpu.dsp.statistics import (
    masked_mean,
    masked_mode,
    masked_moment,
    masked_quantile,
    masked_std,
)
from afgpu.dsp.teager import teager_energy
from afgpu.dsp.windows import cut, frames, range_means
from afgpu.findings.cuts import FS, Span
from afgpu.findings.inputs import Input
from afgpu.models.windowed.upright import Upright

NAMES = """
    fbc_rr_shannon teo_rr_shannon_shares teo_rr_shannon_histogram teo_rr_shannon_energy
    ecg_repe rr_repe_fine rr_repe_coarse fbc_hr_repe fbc_rr_repe
    hr_sample_entropy rr_sample_entropy fbc_rr_sample_entropy
    teo_hr_energy teo_hr_kurtosis teo_ecg_kurtosis teo_fbc_hr_skewness teo_fbc_hr_sd teo_hr_sd
    hr_spectral_entropy fbc_hr_mode ecg_spectral_entropy ecg_shannon
    rr_median rr_mode rr_kurtosis rr_skewness hr_mean hr_median hr_mode hr_variance
    ecg_kurtosis_median ecg_kurtosis_skewness ecg_median_median
    ecg_sample_entropy_median ecg_sample_entropy_sd rs_width_ratio_mean r_width_mode s_width_mode
    r_width_sd r_prominence_sd r_width_variance s_width_variance rs_height_mean rs_width_mean
    rs_height_median rs_delay_kurtosis p_t_morphology
""".split()
_span = partial(Span, cut_from_ms=-320)
_BEAT, _P_WAVE, _BASELINE = _span(-320, 400), _span(-260, -60), _span(-100, -70)
_QRS, _BEFORE_Q, _T_WAVE = _span(-120, 160), _span(-120, -80), _span(140, 400)


def _members(values: Tensor, ranges: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """``(batch, time, n)`` to the first values ``(batch * windows, n, most)`` of each range."""
    index = ranges[..., :1] + torch.arange(most, device=values.device)
    rows = torch.arange(values.shape[0], device=values.device)[:, None, None]
    chosen = values[rows, index.clamp(0, values.shape[1] - 1)].flatten(0, 1).transpose(1, 2)
    return chosen, ranges.diff().flatten().clamp(0, most)


def _width(wave: Tensor, at: Tensor) -> Tensor:
    """The samples near a peak that are above half of its height, counted softly, in ms."""
    near = (torch.arange(wave.shape[-1], device=wave.device) - at).abs() <= 6
    share = wave / wave.gather(-1, at).clamp_min(0.02)
    return 10 * ((2 * share - 0.5).clamp(0.0, 1.0) * near).sum(-1)


def _peak_measures(waves: Tensor) -> Tensor:
    """R and S widths, R prominence, R less S, and the delay of S. R is within 50 ms of the beat."""
    qrs = _QRS(waves) - _BEFORE_Q(waves).mean(-1, keepdim=True)
    at = torch.arange(_QRS.size, device=waves.device)
    far = (_QRS.start_ms + _QRS.sample_ms * at).abs() > 50
    r, r_at = qrs.masked_fill(far, -1e3).max(-1, keepdim=True)
    s, s_at = qrs.masked_fill((at <= r_at) | (at > r_at + 10), 1e3).min(-1, keepdim=True)
    q = qrs.masked_fill(at >= r_at, 1e3).amin(-1, keepdim=True)
    widths = torch.stack([_width(qrs, r_at), _width(-qrs, s_at)], -1)
    return torch.cat([widths, r - q.maximum(s), r - s, 10.0 * (s_at - r_at).to(r.dtype)], -1)


def _p_t_morphology(beat: Tensor) -> Tensor:
    """The P peak of the averaged beat over its weighted sum with the T peak; 0 without a P wave."""
    before = _P_WAVE(beat)
    bumps = before[..., 5:-5] - torch.maximum(before[..., :-10], before[..., 10:])
    p = bumps.amax(-1).clamp_min(0.0)
    t = (_T_WAVE(beat) - _BASELINE(beat).mean(-1, keepdim=True)).abs().amax(-1)
    return (p + 0.002) / (p + 0.1 * t + 0.02)


class FbTeoSet(nn.Module):
    """A window's first 128 beats and 64 seconds count."""

    bases: Tensor
    weights: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.fs, self.inputs = FS, tuple(Input(name) for name in NAMES)
        self.prepare = Upright()
        bases = torch.zeros(129, 128, 128)
        for size in range(1, 129):
            bases[size, :size, :size] = fourier_bessel(torch.eye(size))
        self.register_buffer("bases", bases, persistent=False)
        self.register_buffer("weights", bessel_spectrum(torch.ones(1, 128)), persistent=False)

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        z, ranges = self.prepare(x, lengths), interval_ranges(beats, windows)
        rr, count = _members(rr_intervals(beats)[0].clamp(0.2, 3.0)[..., None], ranges, 128)
        found = self._of_intervals(rr[:, 0], count) | self._of_signal(z, windows)
        found |= self._of_peaks(z, beats, ranges)
        return torch.stack([found[name] for name in NAMES], -1).unflatten(0, windows.shape[:2])

    def _of_intervals(self, rr: Tensor, count: Tensor) -> dict[str, Tensor]:
        keep, inner, hr = valid_mask(count, 128), valid_mask(count - 2, 126), 60 / rr
        usual = masked_quantile(rr, keep, 0.5).clamp_min(0.2)[:, None]
        # About the median, or the level would drown the changes in every coefficient.
        changes = torch.stack([rr / usual - 1, usual / rr - 1], 1) * keep[:, None]
        fbc_rr, fbc_hr = (changes @ self.bases[count]).unbind(1)
        teo_rr, teo_hr = (teager_energy(changes + 1) * inner[:, None]).unbind(1)
        teo_fbc = teager_energy(fbc_hr)
        bins = torch.arange(-12, 13, device=rr.device)
        levels = (teo_rr / 0.04).round().clamp(-12, 12)[..., None] == bins
        energy = teo_rr.square()
        return {
            "fbc_rr_shannon": shannon_entropy(fbc_rr.square() * self.weights),
            "teo_rr_shannon_shares": shannon_entropy(energy) - count.clamp_min(1).log(),
            "teo_rr_shannon_histogram": shannon_entropy((levels & inner[..., None]).sum(1).float()),
            "teo_rr_shannon_energy": masked_mean(
                -energy * (energy / (1 + energy) + 1e-12).log(), inner
            ),
            "rr_repe_fine": permutation_entropy(rr / usual, count, 0.03),
            "rr_repe_coarse": permutation_entropy(rr / usual, count, 0.12),
            "fbc_hr_repe": permutation_entropy(fbc_hr, count, 0.1),
            "fbc_rr_repe": permutation_entropy(fbc_rr, count, 0.3),
            "hr_sample_entropy": sample_entropy(hr, 0.06 * 60 / usual[:, 0], count, 2),
            "rr_sample_entropy": sample_entropy(rr, 0.03 * usual[:, 0], count, 1),
            "fbc_rr_sample_entropy": sample_entropy(
                fbc_rr, 0.2 * masked_std(fbc_rr, keep), count, 1
            ),
            "teo_hr_energy": masked_mean(teo_hr.square(), inner),
            "teo_hr_kurtosis": masked_moment(teo_hr, inner, 4),
            "teo_fbc_hr_skewness": masked_moment(teo_fbc, inner, 3),
            "teo_fbc_hr_sd": masked_std(teo_fbc, inner),
            "teo_hr_sd": masked_std(teo_hr, inner),
            "hr_spectral_entropy": shannon_entropy(fbc_hr.square() * self.weights)
            - count.clamp_min(1).log(),
            "fbc_hr_mode": masked_mode(fbc_hr.abs(), keep),
            "rr_median": usual[:, 0],
            "rr_mode": masked_mode(rr, keep),
            "rr_kurtosis": masked_moment(rr, keep, 4),
            "rr_skewness": masked_moment(rr, keep, 3),
            "hr_mean": masked_mean(hr, keep),
            "hr_median": masked_quantile(hr, keep, 0.5),
            "hr_mode": masked_mode(hr, keep),
            "hr_variance": masked_std(hr, keep).square(),
        }

    def _of_signal(self, z: Tensor, windows: Tensor) -> dict[str, Tensor]:
        """From segments of 0.96 s, which overlapping windows share."""
        parts, ranges = frames(z, 96), (windows / 0.96 + 0.01).long()
        flat, everything = parts.flatten(0, 1), torch.ones_like(parts, dtype=torch.bool)
        entropy = sample_entropy(flat, flat.new_full(flat.shape[:1], 0.03)).view(parts.shape[:2])
        peakedness = masked_moment(parts, everything, 4)
        each = torch.stack([peakedness, parts.median(-1).values, entropy], -1)
        chosen, count = _members(each, ranges, 64)
        (kurtosis, median, entropy), keep = chosen.unbind(1), valid_mask(count, 64)

        def pooled(values: Tensor) -> Tensor:
            return range_means(values, ranges).flatten(0, 1)

        teo = teager_energy(parts)
        powers = torch.stack([teo.pow(n).mean(-1) for n in (1, 2, 3, 4)], -1)
        m1, m2, m3, m4 = pooled(powers).unbind(-1)
        bounds = flat.new_ones(len(flat), 1)
        levels = histogram(torch.cat([flat.clamp(-1, 1), bounds, -bounds], -1), None, 32)
        tapered = parts * torch.hann_window(96, device=z.device)
        spectrum = torch.view_as_real(torch.fft.rfft(tapered))
        return {
            "ecg_repe": shannon_entropy(pooled(ordinal_patterns(parts, 0.02).mean(-2))),
            "teo_ecg_kurtosis": (m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4)
            / ((m2 - m1**2).square() + 1e-12),
            "ecg_spectral_entropy": shannon_entropy(pooled(spectrum.square().sum(-1))),
            "ecg_shannon": shannon_entropy(pooled(levels.unflatten(0, parts.shape[:2]))),
            "ecg_kurtosis_median": masked_quantile(kurtosis, keep, 0.5),
            "ecg_kurtosis_skewness": masked_moment(kurtosis, keep, 3),
            "ecg_median_median": masked_quantile(median, keep, 0.5),
            "ecg_sample_entropy_median": masked_quantile(entropy, keep, 0.5),
            "ecg_sample_entropy_sd": masked_std(entropy, keep),
        }

    def _of_peaks(self, z: Tensor, beats: Tensor, ranges: Tensor) -> dict[str, Tensor]:
        times = beats[:, 1:]
        peaks = (torch.where(times.isfinite(), times, 0.0) * FS).round().long()
        waves = cut(z, peaks + _BEAT.start_ms // _BEAT.sample_ms, _BEAT.size)
        chosen, count = _members(_peak_measures(waves), ranges, 128)
        (r_width, s_width, prominence, height, delay) = chosen.unbind(1)
        keep = valid_mask(count, 128)
        r_sd = masked_std(r_width, keep)
        return {
            "rs_width_ratio_mean": masked_mean(r_width / (s_width + 10), keep),
            "r_width_mode": masked_mode(r_width, keep),
            "s_width_mode": masked_mode(s_width, keep),
            "r_width_sd": r_sd,
            "r_prominence_sd": masked_std(prominence, keep),
            "r_width_variance": r_sd.square(),
            "s_width_variance": masked_std(s_width, keep).square(),
            "rs_height_mean": masked_mean(height, keep),
            "rs_width_mean": masked_mean(r_width - s_width, keep),
            "rs_height_median": masked_quantile(height, keep, 0.5),
            "rs_delay_kurtosis": masked_moment(delay, keep, 4),
            "p_t_morphology": _p_t_morphology(range_means(waves, ranges).flatten(0, 1)),
        }
