"""Laying the waves of a made-up heart at the times of its rhythms, and marking each of them."""

import numpy as np
from numpy.random import Generator

from afgpu.datasets.marks import Mark
from afgpu.findings.cuts import FS
from afgpu.training.data.marking import Marked
from afgpu.training.synthetic import rhythms
from afgpu.training.synthetic.rhythms import Rhythm
from afgpu.training.synthetic.shapes import Complex, Templates, broadened, restless_waves, u_wave

_REFRACTORY_S = 0.35  # between the last beat of one rhythm and the first of the next
_SPIKE = np.array([0.0, 1.0, -0.3, 0.0])
# For waves that never rest: their least and greatest size beside the QRS, and their unsteadiness.
_WAVES = {
    "fibrillation": (0.008, 0.12, 1.0),
    "flutter": (0.018, 0.22, 0.03),
    "ventricular": (0.12, 0.7, 0.8),
}


class Heart:
    """One lead's shapes. All the leads of a strip share the first's durations and its marks."""

    def __init__(self, rng: Generator, templates: Templates, broad: bool) -> None:
        own, others = templates.draw(rng), [templates.draw(rng) for _ in range(2)]
        self.conducted = broadened(rng, own) if broad else own
        self.ectopic = broadened(rng, others[0])
        self.ectopic_gain = rng.choice([-1, 1]) * rng.lognormal(0.3, 0.6)
        # Few real P waves are tall, and it is those that pass for beats.
        gain = min(rng.lognormal(0.15, 0.5), 0.6 / (np.abs(own.p).max() + 1e-3))
        self.p_waves = [gain * own.p, *(rng.normal(0, 1) * one.p for one in others)]
        self.p_s, self.t_s = rng.uniform(0.085, 0.125), 0.25 + 0.25 * rng.random() ** 2
        self.u_wave, self.u_s = u_wave(rng), rng.uniform(0.18, 0.4)


def _laid(
    size: int, curve: np.ndarray, starts: np.ndarray, widths: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """A curve from each start, for so many seconds."""
    at = np.ceil(starts * FS)[:, None] + np.arange(int(widths.max(initial=0) * FS) + 1)
    along = (at / FS - starts[:, None]) / widths[:, None]
    values = np.interp(along, np.linspace(0, 1, len(curve)), curve) * (along < 1) * gains[:, None]
    return np.bincount(at.clip(-1, size).astype(int).ravel() + 1, values.ravel(), size + 2)[1:-1]


def _covered(size: int, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return _laid(size, np.ones(2), starts, widths, np.ones(len(starts))) > 0


def _rhythms(rng: Generator, seconds: float) -> list[tuple[float, float, Rhythm]]:
    """Half of the strips change rhythm. Each rhythm comes with its start and its end."""
    changes = rng.integers(1, 2 + int(seconds // 20)) if rng.random() < 0.5 else 0
    kinds, found, start_s = list(rhythms.SHARES), [], -rng.uniform(1, 2)
    for end_s in [*np.sort(rng.uniform(1, seconds - 1, changes)).tolist(), seconds + 0.5]:
        kind = kinds[rng.choice(len(kinds), p=list(rhythms.SHARES.values()))]
        kind = rhythms.sinus if changes and rng.random() < 0.25 else kind
        rhythm = kind(rng, end_s - start_s + 1)
        if kind in rhythms.WITH_ECTOPY and rng.random() < 0.25:
            rhythm = rhythms.with_ventricular_ectopy(rng, rhythm)
        last = start_s + rhythm.beats[rhythm.beats < end_s - start_s].max(initial=0)
        if end_s < seconds and last > end_s - 1.5:  # so that a change brings no pause of itself
            end_s = last + 0.01
        found.append((start_s, end_s, rhythm))
        start_s = end_s
    return found


class _Strip:
    """``x`` is ``(leads, size)``, to which one rhythm after another is added."""

    def __init__(self, rng: Generator, templates: Templates, leads: int, size: int) -> None:
        self.rng, self.size, self.broad = rng, size, rng.random() < 0.22
        self.hearts = [Heart(rng, templates, self.broad) for _ in range(leads)]
        self.x, self.beats = np.zeros((leads, size)), [np.empty(0)]
        self.marks, self.waves = np.zeros(size, int), np.full(size, int(Mark.BASELINE))

    def add(self, start_s: float, end_s: float, rhythm: Rhythm) -> None:
        span = slice(*(max(round((edge + _REFRACTORY_S) * FS), 0) for edge in (start_s, end_s)))
        self.marks[span] = self._mark_of(rhythm, end_s - start_s)
        kept = (rhythm.beats > _REFRACTORY_S) & (rhythm.beats < end_s - start_s)
        broad = (rhythm.types & Mark.V > 0) | rhythm.paced
        self._add_p_waves(rhythm, start_s, end_s)
        self._add_beats(start_s + rhythm.beats[kept], rhythm.types[kept], broad[kept], span)
        spikes = start_s + rhythm.spikes[(rhythm.spikes > 0.3) & (rhythm.spikes < end_s - start_s)]
        for x, heart in zip(self.x, self.hearts, strict=True):
            heights = np.full(len(spikes), self.rng.normal(0, 0.8))
            x += _laid(self.size, _SPIKE, spikes, np.full(len(spikes), 0.035), heights)
            if rhythm.waves and (count := len(x[span])):
                x[span] += self._restless(rhythm, heart, count)

    def _restless(self, rhythm: Rhythm, heart: Heart, size: int) -> np.ndarray:
        """Flutter is a sawtooth in some leads, and in others a train of waves like P."""
        least, most, unsteadiness = _WAVES[rhythm.waves]
        waves = restless_waves(self.rng, size, rhythm.wave_hz, unsteadiness, 1.3)
        waves *= least * (most / least) ** self.rng.random()
        if rhythm.waves != "flutter" or self.rng.random() < 0.55:
            return waves
        onsets = np.arange(-self.rng.random(), size / FS, 1 / rhythm.wave_hz)
        widths, gains = np.full(
            (2, len(onsets)), [[self.rng.uniform(0.07, 0.15)], [self.rng.choice([-1, 1])]]
        )
        return 0.25 * waves + _laid(size, heart.p_waves[0], onsets, widths, gains)

    def _mark_of(self, rhythm: Rhythm, seconds: float) -> Mark:
        """A broad fast rhythm with no P waves cannot be told from a ventricular one."""
        mark = rhythm.mark | Mark.PLACED | Mark.ANY_P
        if mark & Mark.VENTRICULAR and seconds < 3:
            mark ^= Mark.VENTRICULAR | Mark.MAYBE_VENTRICULAR
        is_fast = len(rhythm.beats) > 3 and np.median(np.diff(rhythm.beats)) < 0.6
        if self.broad and is_fast and not len(rhythm.p_waves) and rhythm.mark != Mark.AF:
            mark |= Mark.MAYBE_VENTRICULAR | Mark.ANY_TYPE
        return mark | Mark.OTHER if self.broad and mark & Mark.NORMAL else mark

    def _add_p_waves(self, rhythm: Rhythm, start_s: float, end_s: float) -> None:
        kept = (rhythm.p_waves > 0.1) & (rhythm.p_waves < end_s - start_s - 0.1)
        onsets = start_s + rhythm.p_waves[kept]
        foci = np.broadcast_to(rhythm.foci, kept.shape)[kept]
        if len(onsets) < 2:
            onsets, foci = onsets[:0], foci[:0]
        narrower = min(1, np.median(np.diff(onsets)) / 0.5) if len(onsets) else 1
        widths = np.full(len(onsets), self.hearts[0].p_s * narrower)
        self.waves[_covered(self.size, onsets, widths)] = Mark.P_WAVE
        for x, heart in zip(self.x, self.hearts, strict=True):
            for focus in np.unique(foci):
                gains = (foci == focus) * self.rng.normal(1, 0.08, len(foci))
                x += _laid(self.size, heart.p_waves[focus], onsets, widths, gains)

    def _add_beats(
        self, onsets: np.ndarray, types: np.ndarray, broad: np.ndarray, span: slice
    ) -> None:
        """The T wave shortens with the interval, and at an infant's rates the QRS does too."""
        if not len(onsets):
            return
        rr, first = np.diff(onsets, append=onsets[-1] + 1), self.hearts[0]
        usual = float(np.median(rr))
        conducted_s = first.conducted.qrs_s * (1 if self.broad else min(1, 0.45 + usual))
        qrs_s = np.minimum(np.where(broad, first.ectopic.qrs_s, conducted_s), 0.6 * usual)
        t_s = first.t_s * np.sqrt(0.7 * min(usual, 1.4) + 0.3 * np.roll(rr, 1).clip(max=1.4))
        t_s = np.minimum(t_s, np.maximum(rr - qrs_s, 0.08))
        u_s = np.full(len(onsets), first.u_s * min(usual, 1))
        for x, heart in zip(self.x, self.hearts, strict=True):
            gains = self.rng.normal(1, self.rng.uniform(0.01, 0.08), len(onsets))
            x += _laid(self.size, heart.u_wave, onsets + qrs_s + 0.95 * t_s, u_s, gains * u_s / 0.3)
            self._lay(x, heart.conducted, onsets, qrs_s, t_s, gains * ~broad)
            if broad.any():
                self._lay(x, heart.ectopic, onsets, qrs_s, t_s, gains * broad * heart.ectopic_gain)
        t_waves = _covered(self.size, onsets + qrs_s + 0.3 * t_s, 0.7 * t_s)
        self.waves[t_waves & (self.waves != Mark.P_WAVE)] = Mark.T_WAVE
        self.waves[_covered(self.size, onsets, qrs_s)] = Mark.QRS
        self.beats.append(middles := onsets + qrs_s / 2)
        moments = np.arange(self.size)[span] / FS
        self.marks[span] |= types[np.searchsorted((middles[1:] + middles[:-1]) / 2, moments)]

    def _lay(
        self,
        x: np.ndarray,
        shape: Complex,
        onsets: np.ndarray,
        qrs_s: np.ndarray,
        t_s: np.ndarray,
        gains: np.ndarray,
    ) -> None:
        x += _laid(self.size, shape.qrs, onsets, qrs_s, gains)
        x += _laid(self.size, shape.st_t, onsets + qrs_s, t_s, gains)


def synthetic_strip(
    rng: Generator, templates: Templates, leads: int, size: int
) -> tuple[np.ndarray, Marked]:
    """A signal ``(leads, size)`` in mV at 100 Hz, and its marks. One rhythm gives it a label."""
    strip, parts = _Strip(rng, templates, leads, size), _rhythms(rng, size / FS)
    for part in parts:
        strip.add(*part)
    hiss = rng.normal(0, 1, (leads, size + 1))
    hiss = (hiss[:, 1:] + rng.random() * hiss[:, :-1]) * np.exp(rng.uniform(-6.2, -3.9))
    label = int(strip.marks[0] & (Mark.ANY_CLASS | Mark.FLUTTER)) if len(parts) == 1 else 0
    beats = np.concatenate(strip.beats)
    marked = Marked(strip.marks | strip.waves, beats[(beats > 0) & (beats < size / FS)], label, [])
    return (strip.x + hiss).astype(np.float32), marked
