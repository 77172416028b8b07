"""What each beat is called, and the guard of the models that were never taught noise."""

import torch
from torch import Tensor

from afgpu.dsp.padding import row_lengths
from afgpu.dsp.windows import range_means
from afgpu.features.findings.measures import Reading


def is_spiky(band: Tensor, windows: Tensor, fs: float, settling_s: float = 0.3) -> Tensor:
    """For each window in seconds, whether the QRS band ``(batch, time)`` looks like a heart's.

    Its kurtosis is 3 for hiss, 1.5 for hum, and far more than 4 for an ECG.
    """
    power = band.square()
    inner = torch.stack([windows[..., 0] + settling_s, windows[..., 1] - settling_s], -1) * fs
    mean, mean_square = range_means(torch.stack([power, power.square()], -1), inner.long()).unbind(
        -1
    )
    return mean_square > 4 * mean.square()


def beat_kinds(
    readings: dict[str, Reading],
    beats: Tensor,
    band: Tensor | None,
    lengths: Tensor | None,
    fs: float,
    reach_s: float = 15.0,
) -> Tensor:
    """``(batch, beats)``: 0 to 2 for N, S and V, 3 for no beat, and -1 if beats are not typed.

    Given the QRS ``band``, what was found in hiss or hum is no beat.
    """
    kinds = torch.full_like(beats, -1, dtype=torch.int8)
    if "n_beats" in readings:
        names = ["n_beats", "s_beats", "v_beats", "false_beats"]
        kinds = torch.stack([readings[name].value for name in names], -1).argmax(-1).to(torch.int8)
    if band is not None:
        ends = row_lengths(band, lengths)[:, None, None] / fs
        around = torch.stack([beats - reach_s, beats + reach_s], -1).clamp_min(0.0).minimum(ends)
        kinds = kinds.masked_fill(~is_spiky(band, around, fs), 3)
    return kinds
