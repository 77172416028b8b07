"""A simulated ECG with known beats and AF, for the demo and tests; never for accuracy figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

# P, Q, R, S and T: seconds from R, width in seconds, height in millivolts.
_P, _T = (-0.16, 0.022, 0.15), (0.25, 0.05, 0.28)
_QRS = (-0.028, 0.008, -0.09), (0.0, 0.011, 1.1), (0.028, 0.009, -0.22)


class Simulated(NamedTuple):
    """A simulated ECG, and the true times of its beats."""

    signal_mv: np.ndarray
    beats_s: np.ndarray


def _inside(times: np.ndarray, spans: Sequence[tuple[float, float]]) -> np.ndarray:
    return np.searchsorted(np.ravel(spans), times, "right") % 2 == 1


def _beat_times(
    seconds: float, af: Sequence[tuple[float, float]], bpm: float, rng: np.random.Generator
) -> np.ndarray:
    times = [0.4]
    while (now := times[-1]) < seconds:
        if any(start <= now < end for start, end in af):
            times.append(now + 0.33 + rng.gamma(4.0, 0.075))
        else:
            times.append(now + 60 / bpm * (1 + 0.025 * np.sin(1.5 * now) + rng.normal(0, 0.008)))
    return np.array(times[:-1])


def simulate(
    seconds: float,
    fs: float = 250.0,
    af: Sequence[tuple[float, float]] = (),
    *,
    noise: Sequence[tuple[float, float]] = (),
    bpm: float = 72.0,
    seed: int = 0,
) -> Simulated:
    """Sinus rhythm, but for the ascending ``(start, end)`` spans of ``af`` and of ``noise``."""
    rng = np.random.default_rng(seed)
    beats, time = _beat_times(seconds, af, bpm, rng), np.arange(round(seconds * fs)) / fs
    index = (beats * fs).astype(int)[:, None] + np.arange(-round(0.3 * fs), round(0.5 * fs))
    since = index / fs - beats[:, None]
    pace = np.sqrt(np.diff(beats, prepend=beats[0] - 60 / bpm).clip(0.4, 1.2) / 0.83)[:, None]

    def wave(centre: float, width: float, height: float, stretch: np.ndarray | float) -> np.ndarray:
        return height * np.exp(-0.5 * ((since / stretch - centre) / width) ** 2)

    shapes = wave(*_T, pace) + wave(*_P, 1.0) * ~_inside(beats - 0.3, af)[:, None]
    shapes += sum(wave(*part, 1.0) for part in _QRS)
    kept = (index >= 0) & (index < len(time))
    x = np.bincount(index[kept], shapes[kept], len(time)) * (1 + 0.04 * np.sin(1.5 * time))
    atria = 2 * np.pi * 6.2 * time + rng.normal(0, 3 / np.sqrt(fs), len(time)).cumsum()
    x += _inside(time, af) * 0.035 * (np.sin(atria) + 0.4 * np.sin(2 * atria))
    x += 0.04 * np.sin(1.3 * time) + rng.normal(0, 0.006, len(time))
    if len(noise):
        smooth = np.hanning(max(3, round(fs / 12)))
        rumble = np.convolve(rng.normal(0, 1, len(time)), smooth / np.linalg.norm(smooth), "same")
        x += _inside(time, noise) * (1.2 * rumble + rng.normal(0, 0.5, len(time)))
    return Simulated(x.astype(np.float32), beats)


def save_simulated(header: Path, signal_mv: np.ndarray, fs: float) -> None:
    """Write a signal as a WFDB record of one lead."""
    import wfdb

    header.parent.mkdir(parents=True, exist_ok=True)
    layout = {"units": ["mV"], "sig_name": ["II"], "fmt": ["16"]}
    layout["comments"] = ["simulated by afgpu"]
    signal = signal_mv[:, None].astype(float)
    wfdb.wrsamp(header.stem, round(fs), p_signal=signal, write_dir=str(header.parent), **layout)
