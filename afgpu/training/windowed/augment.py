"""Changes to a 100 Hz example that teach the model what AF is not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from afgpu.dsp.beats import BeatDetector
from afgpu.dsp.filters import BandPass
from afgpu.dsp.windows import cut
from afgpu.training.examples import Example

_BEFORE, _SPAN = 28, 200  # a beat's piece begins 280 ms before R, and lasts up to 2 s


@dataclass(frozen=True)
class Augmented:
    """``maybe_noisy``: so much noise was added that "noisy" is as right as the label."""

    example: Example
    maybe_noisy: bool = False


def signal_level(x: Tensor, fs: int) -> float:
    """The root of the Noise Stress Test's signal power, an eighth of the squared QRS swing."""
    pieces = x.unfold(0, 3 * fs // 2, 3 * fs // 2)
    return float((pieces.amax(1) - pieces.amin(1)).median()) / 8**0.5


def breathing(rr: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sinus arrhythmia, which is scarce in AF patients: a share to add to each interval.

    It is a gentle wave, or at a slow rate the vagus's sudden slowing and gradual recovery.
    """
    column = len(rr), 1
    pace = rng.uniform(0.09, 0.33, column) * np.exp(rng.normal(0, 0.25, rr.shape))
    breaths = (rr * pace).cumsum(1)
    phase, peak = breaths % 1, rng.uniform(0.05, 0.4, column)
    burst = np.minimum(phase / peak, np.exp(-rng.uniform(2, 7, column) * (phase - peak)))
    depths = 1 - rng.uniform(0.2, 1, column) * rng.random(rr.shape)
    burst *= np.take_along_axis(depths, breaths.astype(int) % rr.shape[1], 1)
    burst = rng.uniform(0.1, 0.7, column) * burst * (1 + rng.normal(0, 0.15, rr.shape))
    wave = rng.uniform(0, 0.13, column) * np.sin(2 * np.pi * breaths)
    kind, slow = rng.random(column), np.median(rr, 1, keepdims=True) > 0.7
    return np.where(kind < 0.2, wave, burst * (slow & (kind < 0.5)))


class Augmenter:
    def __init__(self, noise: Sequence[Tensor]) -> None:
        self.band, self.detector = BandPass(0.7, 40.0, 100.0, tolerance=1e-3), BeatDetector(100.0)
        self.noise = [self.band(track[None])[0] for track in noise]

    def __call__(self, example: Example, rng: np.random.Generator) -> Augmented:
        chance = rng.random()
        if chance < 0.008:
            return Augmented(Example(self._no_heart(len(example.signal), rng), "noisy", ""))
        if chance < 0.07 and example.label not in ("noisy", "other", "flutter"):
            example = self._with_premature_beats(example, rng)
        elif chance > 0.9 and example.label in ("normal", "bradycardia", "not_af"):
            example = self._with_sinus_arrhythmia(example, rng)
        if rng.random() < 0.5:
            example = replace(example, signal=_recoloured(example.signal, rng))
        if rng.random() < 0.4:
            return self._with_noise(example, rng)
        return Augmented(example)

    def _noise(self, size: int, rng: np.random.Generator) -> Tensor:
        """Recorded noise if there is any, else hiss or a rumble; of unit power."""
        tracks = [track for track in self.noise if len(track) > size]
        if tracks and rng.random() < 0.85:
            track = tracks[rng.integers(len(tracks))]
            start = rng.integers(len(track) - size)
            noise = track[start : start + size] * float(rng.choice([-1, 1]))
        else:
            white = rng.standard_normal(size)
            kernel = np.hanning(int(rng.choice([3, 3, 6, 16])))
            noise = torch.from_numpy(np.convolve(white, kernel, "same")).float()
        return noise / noise.std().clamp_min(1e-9)

    def _no_heart(self, size: int, rng: np.random.Generator) -> Tensor:
        """A loose electrode: noise, hum that has aliased, or next to nothing."""
        hum = torch.sin(torch.arange(size) * rng.uniform(0.05, math.pi))
        mix = rng.choice([0.0, 0.0, 0.7, 0.98])
        return ((1 - mix) * self._noise(size, rng) + mix * hum) * 10 ** rng.uniform(-4.5, 0)

    def _with_noise(self, example: Example, rng: np.random.Generator) -> Augmented:
        x = example.signal
        decibels = rng.uniform(12, 32) if rng.random() < 0.8 else rng.uniform(-9, 12)
        noise = self._noise(len(x), rng) * (signal_level(x, 100) * 10 ** (-decibels / 20))
        label = "noisy" if decibels < -5 else example.label
        return Augmented(replace(example, signal=x + noise, label=label), decibels < 15)

    def _r_peaks(self, x: Tensor) -> Tensor:
        beats = self.detector(x)[0]
        return (beats[beats.isfinite()] * 100).round().long()

    def _with_sinus_arrhythmia(self, example: Example, rng: np.random.Generator) -> Example:
        """Stretch the rest between each T wave and the next P wave."""
        r, time = self._r_peaks(example.signal[None]).numpy(), np.arange(len(example.signal))
        if len(rr := np.diff(r)) < 5 or rr.min() < 70:
            return example
        longer = breathing(rr[None] / 100, rng)[0] * rr
        shifts = np.append(0, (longer - longer.min()).round().cumsum()).repeat(2)[1:-1]
        if not shifts.any():
            return example
        knots = np.stack([r[:-1] + 42, r[1:] - 26], 1).ravel()
        y = np.interp(time - np.interp(time, knots + shifts, shifts), time, example.signal)
        return replace(example, signal=torch.from_numpy(y).float(), label="not_af")

    def _with_premature_beats(self, example: Example, rng: np.random.Generator) -> Example:
        """Take the signal apart into beats, and put it together with some of them early."""
        x = self.band(example.signal[None])
        r = self._r_peaks(x)
        rr = r.diff().double()
        if len(rr) < 7 or rr.median() < 55 or rr.max() > 190:
            return example
        at = torch.arange(_SPAN)
        fade = ((at + 1) / 6).clamp(0, 1) * ((rr[:, None] + 5 - at) / 6).clamp(0, 1)
        pieces = cut(x - x.median(), r[None, :-1] - _BEFORE, _SPAN)[0] * fade.float()

        period = int(rng.choice([0, 0, 2, 3, 4]))
        order = np.arange(len(rr))
        pattern = order % period == 0 if period else rng.random(len(rr)) < rng.uniform(0.08, 0.45)
        early = torch.from_numpy(pattern & (order > 1))
        if early.sum() < 2:
            return example
        coupling = rng.uniform(0.55, 0.8) + rng.uniform(0, 0.08) * rng.standard_normal(len(rr))
        sooner = rr.roll(1) * early * torch.from_numpy(1 - coupling.clip(0.5, 0.88))
        ventricular = example.label == "af" or rng.random() < 0.4
        rebound = 1.0 if ventricular else rng.uniform(0.0, 0.7)
        steps = (rr - sooner.roll(-1) + rebound * sooner).clamp_min(34).round().long()
        if ventricular:
            stretched = (_BEFORE + (at - _BEFORE) / rng.uniform(1.6, 2.6)).long()
            qrs = pieces.median(0).values[stretched] * ((at - 12) / 6).clamp(0, 1) * (at < 48)
            qrs = torch.from_numpy(np.convolve(qrs, np.hanning(6) / 2.5, "same")).float()
            t_wave = -0.35 * qrs[qrs.abs().argmax()] * (-((at - _BEFORE - 26) / 8).square()).exp()
            pieces[early] = (qrs + t_wave) * rng.uniform(0.7, 1.8) * float(rng.choice([-1, 1]))
        else:
            pieces[early, : _BEFORE - 7] *= rng.uniform(-1, 1.2)
        starts = steps.cumsum(0) - steps
        y = torch.zeros(int(steps.sum()) + _SPAN)
        y.index_add_(0, (starts[:, None] + at).ravel(), pieces.ravel())
        y = y[: int(steps.sum())].repeat(3)[: len(example.signal)]
        if example.label == "af":
            return replace(example, signal=y, ectopy=math.nan)
        return replace(example, signal=y, label="other", ectopy=1.0)


def _recoloured(x: Tensor, rng: np.random.Generator) -> Tensor:
    """Another recorder's frequency response, and the swell of breathing."""
    size = -(-len(x) // 512) * 512
    spectrum = torch.fft.rfft(x - x.mean(), size)
    hertz = torch.linspace(0, 50, len(spectrum))
    gain = (hertz / 50 * rng.uniform(-0.8, 0.6)).exp()
    high_pass = 1j * hertz / (1j * hertz + rng.uniform(0.01, 0.5))
    y = torch.fft.irfft(spectrum * gain * high_pass, size)[: len(x)]
    breath = torch.sin(torch.arange(len(x)) * rng.uniform(0.005, 0.025) + rng.uniform(0, 7))
    return y * (1 + rng.uniform(0, 0.15) * breath)
