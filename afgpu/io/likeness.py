"""Telling an ECG from other signals by its look, for channels whose names say nothing."""

from typing import NamedTuple

import numpy as np

from afgpu.io.recording import Channel

_PROBE_S, _PROBES = 10, 7
_QRS_HZ, _BEAT_HZ = (12.0, 35.0), (0.5, 35.0)
# Sharpness was at most 0.045 for pulse and pressure waves, and at least 0.079 in 1,000 ECG leads.
_LEAST_SHARPNESS, _LEAST_SPIKINESS = 0.06, 4.5


class Look(NamedTuple):
    """How like an ECG a signal is.

    ``sharpness`` is the swing in the QRS band over the whole swing. ``spikiness`` is the kurtosis
    in that band, which is 3 for noise. ``pulsing`` is the share of power at heart rates.
    """

    sharpness: float
    spikiness: float
    pulsing: float

    @property
    def is_pulse_wave(self) -> bool:
        return self.sharpness < _LEAST_SHARPNESS and self.pulsing > 0.5

    @property
    def is_ecg(self) -> bool:
        return self.sharpness >= _LEAST_SHARPNESS and self.spikiness > _LEAST_SPIKINESS


def probes(channel: Channel, count: int = _PROBES) -> list[np.ndarray]:
    """Stretches from all over a signal, without their missing samples, and none that is flat."""
    size = min(channel.length, round(_PROBE_S * channel.fs))
    starts = sorted({at * (channel.length - size) // max(count - 1, 1) for at in range(count)})
    stretches = (channel.read(a, a + size) for a in starts)
    parts = (part[np.isfinite(part)].astype(float) for part in stretches)
    return [part for part in parts if part.size and part.min() < part.max()]


def _look(x: np.ndarray, fs: float) -> Look:
    if np.abs(np.diff(x)).max() > 0.9 * np.ptp(x):  # a signal that overflows its range wraps round
        x = np.unwrap(x, period=np.ptp(x))
    spectrum = np.fft.rfft(np.concatenate([x, x[::-1]]) - x.mean())  # mirrored, so without a step
    hertz = np.fft.rfftfreq(2 * len(x), 1 / fs)

    def band(low: float, high: float) -> np.ndarray:
        return np.fft.irfft(spectrum * ((hertz >= low) & (hertz <= high)))[: len(x)]

    qrs, beat = band(*_QRS_HZ), band(*_BEAT_HZ)
    swing, whole = (np.ptp(np.quantile(part, [0.01, 0.99])) + 1e-300 for part in (qrs, beat))
    qrs = qrs / swing
    pulsing = np.var(band(0.6, 4.0) / whole) / (np.var(beat / whole) + 1e-12)
    return Look(swing / whole, np.mean(qrs**4) / (np.var(qrs) ** 2 + 1e-12), pulsing)


def look_of(channel: Channel) -> Look:
    looks = [_look(x, channel.fs) for x in probes(channel) if len(x) > channel.fs]
    return Look(*np.median(looks, 0)) if looks else Look(0.0, 0.0, 0.0)
