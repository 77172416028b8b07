"""A stretch of a lead as ECG paper shows it. It is for the eye, and no decision rests on it."""

import numpy as np

from afgpu.io.recording import Channel

PAPER_FS, MM_PER_S, MM_PER_MV = 250.0, 25, 10
BAND_HZ = 0.5, 45.0
_MARGIN_S = 4.0  # for the filter to settle in


def paper_signal(lead: Channel, start_s: float, end_s: float) -> np.ndarray:
    """Millivolts at ``PAPER_FS``, without wander or hiss; NaN where missing, or past either end."""
    times = start_s + np.arange(round((end_s - start_s) * PAPER_FS)) / PAPER_FS
    first = min(max(round((start_s - _MARGIN_S) * lead.fs), 0), lead.length - 1)
    raw = lead.read(first, max(min(round((end_s + _MARGIN_S) * lead.fs), lead.length), first + 1))
    known, at = np.abs(raw) < 1e7, np.arange(len(raw))
    if not known.any():
        return np.full(len(times), np.nan)
    margin = round(_MARGIN_S * lead.fs)
    held = np.interp(np.arange(-margin, len(raw) + margin), at[known], raw[known])
    held -= np.linspace(held[0], held[-1], len(held))
    size = 2 ** len(held).bit_length()
    hertz = np.fft.rfftfreq(size, 1 / lead.fs)
    gain = hertz**4 / (hertz**4 + BAND_HZ[0] ** 4) / (1 + (hertz / BAND_HZ[1]) ** 4)
    finer = int(np.ceil(2 * PAPER_FS / lead.fs))  # so that a line between samples cuts no peak
    smooth = finer * np.fft.irfft(np.fft.rfft(held, size) * gain, finer * size)
    places = times * lead.fs - first
    shown = np.interp(finer * (places + margin), np.arange(len(smooth)), smooth)
    within = (places > -0.5) & (places < len(raw))
    recorded = within & known[places.astype(int).clip(0, len(raw) - 1)]
    return np.where(recorded, shown, np.nan)


def svg_path(mm: np.ndarray, left_mm: float) -> str:
    """A line through heights at ``PAPER_FS``, which breaks where they are NaN."""
    known, x = np.isfinite(mm), left_mm + np.arange(len(mm)) * MM_PER_S / PAPER_FS
    moves = np.where(np.append(False, known[:-1]), "L", "M")
    points = zip(moves[known], x[known], mm[known], strict=True)
    return "".join(f"{move}{a:.1f} {b:.1f}" for move, a, b in points)
