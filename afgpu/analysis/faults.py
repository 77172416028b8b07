"""What a recorder puts into a signal that no heart did: gaps, dropouts, hum and pacing spikes."""

from functools import lru_cache

import numpy as np

from afgpu.io.recording import Samples
from afgpu.io.spans import lengths, runs, union

_ABSURD_MV = 1e7
_NONE = np.empty((0, 2), int)
_BRIDGED_S = 0.04  # a gap this brief cannot hide a QRS
# A flat run is a dropout. A coarse recorder is often flat between beats, and needs a longer one.
_DROPOUT_S, _FLAT_S, _OFTEN_FLAT = 0.3, 2.0, 0.02
_PROBE_S, _HUM_SHARE, _HEARTLESS, _HUM_LEAST_FS = 0.2, 0.9, 0.04, 125.0
_SPIKE_MV, _SPIKE_REACH_S, _SPIKE_LEAST_FS = 0.5, 0.003, 240.0


def bridge_missing(x: Samples) -> tuple[Samples, np.ndarray]:
    """The signal with lines across its missing samples, and where those were."""
    if x.min() > -_ABSURD_MV and x.max() < _ABSURD_MV:
        return x, _NONE
    missing = ~(np.abs(x) < _ABSURD_MV)
    return _with_lines(x, missing), runs(missing)


def _with_lines(x: Samples, missing: np.ndarray) -> Samples:
    if missing.all():
        return np.zeros_like(x)
    lost, shores = np.flatnonzero(missing), (runs(missing) + np.array([-1, 0])).ravel()
    shores = shores[(shores >= 0) & (shores < len(x))]
    x = x.copy()
    x[lost] = np.interp(lost, shores, x[shores])
    return x


def flat_runs(x: Samples, fs: float, shortest_s: float) -> np.ndarray:
    """Judged every 40 ms or so, which is quick."""
    stride = max(1, int(fs / 25))
    level = runs(x[stride::stride] == x[:-stride:stride]) * stride
    return level[lengths(level) >= shortest_s * fs]


def _dropouts(x: Samples, fs: float) -> np.ndarray:
    """Zeros, or a held value, where a packet was lost or a lead came off."""
    if not len(flat_runs(x, fs, _DROPOUT_S - 0.1)):
        return _NONE
    flat = runs(x[1:] == x[:-1]) + np.array([0, 1])
    seconds = lengths(flat) / fs
    coarse = (
        seconds[(seconds > _DROPOUT_S / 3) & (seconds < _DROPOUT_S)].sum()
        > _OFTEN_FLAT * len(x) / fs
    )
    return flat[seconds >= (_FLAT_S if coarse else _DROPOUT_S)]


@lru_cache(32)
def _mains(fs: float) -> np.ndarray:
    """An orthonormal basis, ``(5, samples)``, of an offset and of hum at 50 and 60 Hz."""
    phase = 2 * np.pi * np.arange(round(_PROBE_S * fs))[:, None] / fs * [50, 60]
    waves = np.concatenate([np.ones_like(phase[:, :1]), np.sin(phase), np.cos(phase)], 1)
    return np.ascontiguousarray(np.linalg.qr(waves)[0].T, np.float32)


def _hum_and_rest(frames: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    frames = frames - frames[:, :1]
    # Not ``@``: NumPy's BLAS threads go on spinning after it, and take the other workers' cores.
    parts = np.square(np.einsum("ij,kj->ik", frames, basis))
    return parts[:, 1:].sum(1), np.einsum("ij,ij->i", frames, frames) - parts.sum(1)


def _hum_alone(x: Samples, fs: float) -> np.ndarray:
    """Stretches of mains hum with no heartbeat under it for longer than any usual interval."""
    if fs < _HUM_LEAST_FS:
        return _NONE
    basis = _mains(fs)
    size = basis.shape[1]
    frames = x[: len(x) // size * size].reshape(-1, size)
    hum, rest = _hum_and_rest(frames[::5], basis)
    if not (hum * (1 - _HUM_SHARE) > rest + 1e-9).any():
        return _NONE
    hum, rest = _hum_and_rest(frames, basis)
    # Hum can dwarf a heart, too; its beats then still stand out from the rest of what is left.
    humming = hum * _HEARTLESS > rest + 1e-9
    found = [
        span * size
        for span in runs(humming)
        if span[1] - span[0] >= _FLAT_S / _PROBE_S
        and _is_steady(rest[slice(*span)], hum[slice(*span)])
    ]
    return np.reshape(found, (-1, 2)).astype(int)


def _is_steady(rest: np.ndarray, hum: np.ndarray) -> bool:
    return bool(np.quantile(rest, 0.9) < 5 * np.quantile(rest, 0.2) + 1e-5 * hum.mean())


def _without_spikes(x: Samples, fs: float) -> Samples:
    """A pacing spike rises and falls within a few milliseconds. A QRS is as steep for longer."""
    if fs < _SPIKE_LEAST_FS:
        return x
    reach, steps = int(np.ceil(_SPIKE_REACH_S * fs)), np.diff(x)
    at = np.flatnonzero(np.abs(steps, out=steps) > _SPIKE_MV / reach) + 1
    at = at[(at >= 3 * reach) & (at < len(x) - 3 * reach)]
    if not len(at):
        return x
    far_before, before, tip, after, far_after = (x[at + k * reach] for k in (-2, -1, 0, 1, 2))
    height = np.minimum(np.abs(tip - before), np.abs(tip - after))
    slope = np.maximum(np.abs(before - far_before), np.abs(after - far_after))
    tips = at[((tip - before) * (tip - after) > 0) & (height > np.maximum(_SPIKE_MV, 3 * slope))]
    spiked = np.zeros(len(x), bool)
    spiked[tips[:, None] + np.arange(-reach, 2 * reach + 1)] = True
    return _with_lines(x, spiked) if len(tips) else x


def repair(x: Samples, fs: float) -> tuple[Samples, np.ndarray]:
    """The signal with lines across its faults, and the ``[start, stop)`` of each that is a gap."""
    x, missing = bridge_missing(x)
    dead = np.concatenate([_dropouts(x, fs), _hum_alone(x, fs)])
    if len(dead):
        edges = np.bincount(dead[:, 0], minlength=len(x) + 1) - np.bincount(
            dead[:, 1], minlength=len(x) + 1
        )
        x = _with_lines(x, edges.cumsum()[:-1] > 0)
    missing = missing[lengths(missing) > _BRIDGED_S * fs]
    return _without_spikes(x, fs), union(dead, missing) if len(dead) else missing
