"""The shapes of the waves in one lead of a made-up heart: cut from a real ECG, or drawn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from afgpu.datasets.marks import Mark
from afgpu.findings.cuts import FS
from afgpu.io.spans import runs
from afgpu.training.data.corpus import Stretch

_ALONG = np.linspace(0, 1, 25)


class Complex(NamedTuple):
    """Curves in units of the QRS's height. ``st_t`` goes on from where ``qrs`` ends."""

    p: np.ndarray
    qrs: np.ndarray
    st_t: np.ndarray
    qrs_s: float


def _bump(centre: float, width: float) -> np.ndarray:
    """It is 1 at its highest, and 0 at either end."""
    bump = np.exp(-0.5 * ((_ALONG - centre) / width) ** 2) * np.sqrt(np.sin(np.pi * _ALONG).clip(0))
    return bump / bump.max()


def _drawn_qrs(rng: Generator) -> np.ndarray:
    heights = (
        rng.uniform(-0.25, 0.05),
        rng.uniform(0.1, 1),
        -(rng.random() ** 2),
        0.4 * rng.random() ** 4,
    )
    centres, width = rng.normal([0.2, 0.42, 0.65, 0.82], 0.04), rng.uniform(0.08, 0.17)
    qrs = sum(one * _bump(centre, width) for one, centre in zip(heights, centres, strict=True))
    return np.asarray(qrs / np.abs(qrs).max())


def drawn_complex(rng: Generator) -> Complex:
    p = _bump(0.4, 0.2) + rng.uniform(-1, 0.7) * _bump(0.7, 0.15)
    t = rng.normal(0.2, 0.25) * _bump(rng.uniform(0.6, 0.72), rng.uniform(0.11, 0.2))
    return Complex(rng.uniform(0.04, 0.2) * p, _drawn_qrs(rng), t, rng.uniform(0.07, 0.11))


def broadened(rng: Generator, narrow: Complex) -> Complex:
    """Broaden a complex and turn its T wave, as in a ventricular beat or bundle branch block."""
    qrs = np.interp(_ALONG, np.linspace(0, 1, len(narrow.qrs)), narrow.qrs)
    qrs += np.sign(qrs.sum()) * rng.uniform(0, 1) * _bump(rng.uniform(0.4, 0.65), 0.22)
    qrs = (qrs - qrs[-1] * _ALONG) / np.abs(qrs).max()
    t = -np.sign(qrs.sum()) * rng.uniform(0.15, 0.6) * _bump(rng.uniform(0.45, 0.65), 0.25)
    return Complex(narrow.p, qrs, t, rng.uniform(0.125, 0.2))


def u_wave(rng: Generator) -> np.ndarray:
    """Draw a U wave, which most hearts lack. It is broader than P, and follows the T wave."""
    height = rng.normal(0.04, 0.07) * (rng.random() < 0.35)
    return height * _bump(rng.uniform(0.3, 0.55), rng.uniform(0.2, 0.4))


def _levelled(curve: np.ndarray) -> np.ndarray:
    return curve - np.linspace(curve[0], curve[-1], len(curve))


class Templates:
    """The marked sinus beats of some stretches. Without any, every shape is drawn."""

    def __init__(self, stretches: Sequence[Stretch]) -> None:
        self.beats: list[tuple[Stretch, np.ndarray]] = []
        for stretch in (one for one in stretches if one.has_waves and not one.label & Mark.AF):
            waves = stretch.marks_of(0, stretch.size) & Mark.ANY_WAVE
            p, qrs, t = (runs(waves == one) for one in (Mark.P_WAVE, Mark.QRS, Mark.T_WAVE))
            for onset, offset in qrs[1:-1:4].tolist():
                before, after = p[p[:, 1] <= onset][-1:], t[t[:, 0] >= offset][:1]
                edges = np.concatenate([before.ravel(), [onset, offset], after[:, 1]])
                if len(edges) == 5 and 40 < edges[-1] - edges[0] < 85 and offset - onset > 4:
                    self.beats.append((stretch, edges))

    def draw(self, rng: Generator) -> Complex:
        if not self.beats or rng.random() < 0.12:
            return drawn_complex(rng)
        stretch, edges = self.beats[rng.integers(len(self.beats))]
        x = stretch.samples(int(rng.integers(stretch.leads)), edges[0], edges[-1])
        _, p_end, onset, offset, _ = edges - edges[0]
        beat = _levelled(x[onset:])
        height, size = max(np.abs(beat[: offset - onset]).max(), 0.1), offset - onset
        qrs, st_t = beat[: size + 1] / height, beat[size:] / height
        return Complex(_levelled(x[: p_end + 1]) / height, qrs, st_t, size / FS)


def restless_waves(
    rng: Generator, size: int, hertz: float, unsteadiness: float, sharpness: float
) -> np.ndarray:
    """Waves of unit variance, whose period, size and harmonics wander by their ``unsteadiness``.

    That is about 0 for a flutter's sawtooth, and 1 for fibrillation.
    """

    def wandering(most: float, every: int) -> np.ndarray:
        knots = rng.normal(0, rng.uniform(0.3, 1) * most * unsteadiness, size // every + 2)
        return np.exp(np.interp(np.arange(size) / every, np.arange(len(knots)), knots))

    phase = (hertz * wandering(0.35, 20)).cumsum() * (2 * np.pi / FS) + rng.uniform(0, 7)
    total = np.sin(phase)
    for harmonic in (2, 3, 4):
        height = rng.random() * sharpness / harmonic**1.3 * wandering(0.6, 60)
        total += height * np.sin(harmonic * phase + rng.uniform(0, 7))
    total *= wandering(0.5, 50)
    return total / max(total.std(), 0.3)
