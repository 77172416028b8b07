"""When the atria and the ventricles beat, in each of the rhythms that are made up."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from afgpu.datasets.marks import IN_VENTRICULAR_RHYTHM, Mark

_NONE = np.empty(0)


@dataclass(frozen=True)
class Rhythm:
    """Onsets in seconds. ``mark`` is what holds throughout, and ``types`` are marks of ``beats``.

    ``foci`` numbers the shape of each of ``p_waves``, from 0 for the sinus node's. ``waves`` names
    any that never rest: ``fibrillation`` or ``flutter`` of the atria, or ``ventricular`` ones, at
    ``wave_hz``. ``paced`` says which beats a pacemaker gave, and ``spikes`` when it fired.
    """

    mark: Mark
    beats: np.ndarray
    types: np.ndarray
    p_waves: np.ndarray = field(default_factory=_NONE.copy)
    foci: np.ndarray | int = 0
    waves: str = ""
    wave_hz: float = 0.0
    paced: np.ndarray | bool = False
    spikes: np.ndarray = field(default_factory=_NONE.copy)


def _of_type(mark: Mark, beats: np.ndarray, kind: Mark = Mark.N, **rest: Any) -> Rhythm:
    return Rhythm(mark, beats, np.full(len(beats), int(kind)), **rest)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _intervals(rng: Generator, bpm: float, seconds: float, sway: float) -> np.ndarray:
    """Enough for so many seconds even if many come early, with breathing and a slow drift."""
    order = np.arange(int(2.5 * seconds * bpm / 60) + 8)
    breaths = (60 / bpm * rng.uniform(0.12, 0.35) * rng.lognormal(0, 0.2, len(order))).cumsum()
    drift = rng.normal(0, sway / 8, len(order)).cumsum().clip(-0.2, 0.2)
    change = (
        sway * np.sin(2 * np.pi * breaths) + drift + rng.normal(0, 0.003 + sway / 6, len(order))
    )
    return 60 / bpm * np.exp(change)


def _steady(rng: Generator, bpm: float, seconds: float) -> np.ndarray:
    return _intervals(rng, bpm, seconds, _log_uniform(rng, 0.002, 0.025)).cumsum() - 60 / bpm


def _sinus_intervals(rng: Generator, bpm: float, seconds: float) -> np.ndarray:
    return _intervals(rng, bpm, seconds, _log_uniform(rng, 0.008, 0.25) * min(1, 70 / bpm) ** 2)


def _pr(rng: Generator, bpm: float) -> float:
    usual = rng.uniform(0.12, 0.2) if rng.random() < 0.8 else rng.uniform(0.2, 0.42)
    return min(usual * min(1, 110 / bpm), 0.5 * 60 / bpm)


def _sometimes(rng: Generator, count: int) -> np.ndarray:
    """Which beats are chosen: every second, third or fourth, or some at random."""
    if rng.random() < 0.35:
        return (np.arange(count) % rng.integers(2, 5) == 1) & (rng.random(count) < 0.92)
    return rng.random(count) < _log_uniform(rng, 0.04, 0.45)


def sinus(rng: Generator, seconds: float) -> Rhythm:
    """Draw sinus rhythm, from an athlete's rate to an infant's."""
    bpm = rng.uniform(55, 95) if rng.random() < 0.4 else _log_uniform(rng, 32, 200)
    p_waves, pr = _sinus_intervals(rng, bpm, seconds).cumsum() - 60 / bpm, _pr(rng, bpm)
    mark = Mark.NOT_AF if 45 < bpm < 112 else Mark.OTHER
    return _of_type(
        Mark.NORMAL if 60 < bpm < 90 and pr < 0.2 else mark, p_waves + pr, p_waves=p_waves
    )


def atrial_ectopy(rng: Generator, seconds: float) -> Rhythm:
    """Premature beats alone, in patterns or in runs, of which the earliest may be blocked."""
    bpm = rng.uniform(45, 110)
    intervals = _sinus_intervals(rng, bpm, seconds)
    early = _sometimes(rng, count := len(intervals))
    coupling = max(0.3, rng.uniform(0.42, 0.82) * min(60 / bpm, 0.95))
    spread = rng.uniform(0.01, 0.13)
    if rng.random() < 0.45:
        length = int(_log_uniform(rng, 3, 45))
        early = np.convolve(rng.random(count) < 1 / (8 + length), np.ones(length))[:count] > 0
        spread *= min(1, 6 / length)  # a long run is steady, or it would be AF
    intervals *= np.where(np.roll(early, 1), rng.uniform(1.0, 1.3), 1)
    intervals[early] = rng.lognormal(np.log(coupling), spread, early.sum())
    p_waves = intervals.cumsum() - 60 / bpm
    beats = p_waves + min(_pr(rng, bpm), 0.24) + early * rng.uniform(-0.02, 0.03)
    conducted = ~early | (rng.random(count) > (0.7 if rng.random() < 0.15 else 0))
    types = np.where(early, Mark.S, Mark.N)[conducted]
    foci = early * rng.integers(1, rng.integers(2, 4), count)
    return Rhythm(Mark.OTHER, beats[conducted], types, p_waves, foci)


def _irregular(rng: Generator, mean_s: float, seconds: float) -> np.ndarray:
    """In AF, intervals are skewed to the long side and nearly independent of each other."""
    spread = rng.uniform(0.1, 0.45) * min(1, 1.1 / mean_s)
    draws = rng.lognormal(-(spread**2) / 2, spread, int(1.5 * seconds / mean_s) + 8)
    return (0.2 + (mean_s - 0.2) * draws).clip(0.27, 2.8).cumsum() - mean_s


def multifocal(rng: Generator, seconds: float) -> Rhythm:
    """Draw a multifocal rhythm: as irregular as AF, but with a P wave before each beat."""
    p_waves = _irregular(rng, rng.uniform(0.5, 1.0), seconds)
    foci = rng.integers(3, size=len(p_waves))
    beats = p_waves + rng.uniform(0.12, 0.2, 3)[foci]
    return _of_type(Mark.OTHER, beats, Mark.N | Mark.S, p_waves=p_waves, foci=foci)


def wenckebach(rng: Generator, seconds: float) -> Rhythm:
    """Draw Wenckebach block, in which the PR interval lengthens until a P wave is blocked."""
    bpm = rng.uniform(50, 125)
    p_waves = _steady(rng, bpm, seconds)
    cycles = rng.integers(2, 7) + rng.integers(rng.integers(1, 5), size=len(p_waves))
    place = np.concatenate([np.arange(one) for one in cycles])[: len(p_waves) + 1]
    growth = rng.uniform(0.06, 0.26) * (1 - rng.uniform(0.4, 0.8) ** place[:-1])
    beats = p_waves + rng.uniform(0.14, 0.26) + growth * min(1, 80 / bpm)
    return _of_type(Mark.OTHER, beats[place[1:] > 0], p_waves=p_waves)


def mobitz(rng: Generator, seconds: float) -> Rhythm:
    """P waves are blocked with no change in PR: now and then, in a ratio, or for many seconds."""
    rhythm, kind = sinus(rng, seconds), rng.random()
    blocked = _sometimes(rng, len(rhythm.beats))
    if kind < 0.25:
        blocked = np.arange(len(blocked)) % rng.integers(2, 5) > 0
    elif kind < 0.55:
        blocked = _standstill(rng, rhythm.beats, seconds)
    return _of_type(Mark.OTHER, rhythm.beats[~blocked], p_waves=rhythm.p_waves)


def _standstill(rng: Generator, beats: np.ndarray, seconds: float) -> np.ndarray:
    start_s = rng.uniform(-0.2, 0.8) * seconds
    return (beats > start_s) & (beats < start_s + _log_uniform(rng, 2, 60))


def complete_block(rng: Generator, seconds: float) -> Rhythm:
    kind = Mark.N if rng.random() < 0.6 else Mark.N | Mark.V
    p_waves = _steady(rng, rng.uniform(55, 125), seconds)
    return _of_type(Mark.OTHER, _steady(rng, rng.uniform(24, 58), seconds), kind, p_waves=p_waves)


def sinus_pause(rng: Generator, seconds: float) -> Rhythm:
    rhythm = sinus(rng, seconds)
    lost = _standstill(rng, rhythm.beats, seconds)
    lost = lost if rng.random() < 0.6 else rng.random(len(lost)) < 0.15
    return _of_type(Mark.OTHER, rhythm.beats[~lost], p_waves=rhythm.p_waves[~lost])


def junctional(rng: Generator, seconds: float) -> Rhythm:
    """A regular rhythm with no P wave to be seen: an escape, or a re-entrant tachycardia."""
    if rng.random() < 0.5:
        return _of_type(Mark.OTHER, _steady(rng, rng.uniform(35, 100), seconds), Mark.N | Mark.S)
    return _of_type(Mark.OTHER, _steady(rng, _log_uniform(rng, 135, 290), seconds), Mark.N | Mark.S)


def fibrillation(rng: Generator, seconds: float) -> Rhythm:
    beats = _irregular(rng, _log_uniform(rng, 0.33, 1.7), seconds)
    if rng.random() < 0.08:
        beats = beats[~_standstill(rng, beats, seconds)]
    return _of_type(Mark.AF, beats, waves="fibrillation", wave_hz=rng.uniform(5, 8.5))


def flutter(rng: Generator, seconds: float) -> Rhythm:
    """Every second, third or fourth wave is conducted, in a fixed or a varying ratio."""
    hertz = rng.uniform(200, 345) / 60
    ratios = np.full(int(seconds * hertz), rng.choice([2, 2, 2, 3, 4, 4, 5]))
    if rng.random() < 0.55:
        changed = rng.random(len(ratios)) < rng.uniform(0.1, 0.9)
        ratios = np.where(changed, rng.choice([2, 2, 3, 4, 4, 5, 6], len(ratios)), ratios)
    delays = rng.uniform(0, 0.12) / ratios + rng.normal(0, rng.uniform(0.001, 0.012), len(ratios))
    beats = (ratios.cumsum() - ratios[0] + rng.random()) / hertz + delays
    if rng.random() < 0.06:
        beats = beats[~_standstill(rng, beats, seconds)]
    return _of_type(Mark.FLUTTER | Mark.AF | Mark.OTHER, beats, waves="flutter", wave_hz=hertz)


def ventricular_tachycardia(rng: Generator, seconds: float) -> Rhythm:
    """A broad regular rhythm, behind which the atria may beat on. A slow one is idioventricular."""
    bpm = _log_uniform(rng, 102, 250) if rng.random() < 0.8 else rng.uniform(35, 92)
    p_waves = _steady(rng, rng.uniform(55, 100), seconds) if rng.random() < 0.4 else _NONE
    mark = Mark.OTHER | Mark.VENTRICULAR if bpm > 100 else Mark.OTHER
    return _of_type(mark, _steady(rng, bpm, seconds), Mark.V, p_waves=p_waves)


def ventricular_fibrillation(rng: Generator, seconds: float) -> Rhythm:
    """Draw ventricular fibrillation, into which a pacemaker may go on firing."""
    spikes = np.arange(0, seconds, rng.uniform(0.5, 1.1)) if rng.random() < 0.4 else _NONE
    hertz = rng.uniform(2.5, 7.5)
    return _of_type(IN_VENTRICULAR_RHYTHM, _NONE, spikes=spikes, waves="ventricular", wave_hz=hertz)


def paced(rng: Generator, seconds: float) -> Rhythm:
    """Draw ventricular pacing: after each P wave, or in AF when no beat of their own comes."""
    if rng.random() < 0.35:
        p_waves = _steady(rng, rng.uniform(55, 100), seconds)
        beats = p_waves + rng.uniform(0.13, 0.22)
        return _of_type(Mark.OTHER, beats, p_waves=p_waves, paced=True, spikes=beats - 0.01)
    escape_s = 60 / rng.uniform(50, 90)
    own = np.diff(_irregular(rng, escape_s * _log_uniform(rng, 0.7, 2), 2 * seconds))
    beats, late = own.clip(max=escape_s).cumsum() - escape_s, own > escape_s
    mark = Mark.AF if late.mean() < 0.7 else Mark.AF | Mark.OTHER
    rhythm = _of_type(mark, beats, waves="fibrillation", wave_hz=rng.uniform(5, 8.5))
    return replace(rhythm, paced=late, spikes=beats[late] - 0.01)


def with_ventricular_ectopy(rng: Generator, rhythm: Rhythm) -> Rhythm:
    """Replace some beats by ventricular ones, each with its compensatory pause."""
    beats, coupling = rhythm.beats.copy(), rng.uniform(0.34, 0.62)
    early = _sometimes(rng, len(beats))
    early &= ~np.roll(early, 1) & (np.diff(beats, prepend=np.inf) > coupling + 0.04)
    beats[early] = np.roll(beats, 1)[early] + coupling * rng.lognormal(0, 0.03, early.sum())
    mark = rhythm.mark if rhythm.mark & Mark.AF or not early.any() else Mark.OTHER
    return replace(rhythm, mark=mark, beats=beats, types=np.where(early, Mark.V, rhythm.types))


SHARES: dict[Callable[[Generator, float], Rhythm], float] = {
    sinus: 0.15,
    atrial_ectopy: 0.15,
    multifocal: 0.02,
    wenckebach: 0.07,
    mobitz: 0.07,
    complete_block: 0.05,
    sinus_pause: 0.03,
    junctional: 0.05,
    fibrillation: 0.2,
    flutter: 0.09,
    ventricular_tachycardia: 0.05,
    ventricular_fibrillation: 0.02,
    paced: 0.05,
}
WITH_ECTOPY = sinus, atrial_ectopy, fibrillation, flutter
