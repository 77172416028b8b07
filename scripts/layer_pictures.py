"""Pictures of the layers at work. For the README's: python -m scripts.layer_pictures"""

from pathlib import Path
from typing import Any

import numpy as np
import pywt
import torch
from matplotlib.figure import Figure

from afgpu.report import plots

_STYLES = {"before": {"color": "0.45", "linestyle": "--"}, "after": {"color": "C3"}}


@torch.no_grad()
def learned_layers(before: Any, after: Any, out: Path) -> None:
    """The ``band`` and the ``wavelets`` of a pipeline's features, before and after training."""
    figure = Figure((9, 3.2), layout="constrained")
    gains, shapes = figure.subplots(1, 2)
    for (name, style), features in zip(_STYLES.items(), (before, after), strict=True):
        fs, size = features.band.fs, 2**14
        impulse = torch.zeros(1, size).index_fill(1, torch.tensor([size // 2]), 1.0)
        gain = torch.fft.rfft(features.band(impulse)[0]).abs()
        label = "{}: {:.2f} to {:.1f} Hz".format(name, *features.band.cutoffs())
        gains.semilogx(np.fft.rfftfreq(size, 1 / fs)[6:], gain[6:], label=label, **style)
        low, high = features.wavelets.dwt.filters().numpy()
        wavelet = pywt.Wavelet(name, [low[::-1], high[::-1], low, high])
        wavelet.orthogonal = True
        _, psi, time = wavelet.wavefun(5)
        shapes.plot(time, psi, label=name, **style)
    gains.set(title="The band-pass", xlabel="Hz", ylabel="gain", ylim=(0, 1.3))
    shapes.set(title="The wavelet", xlabel="time, in samples of its level")
    for axes in (gains, shapes):
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, ncols=2, loc="upper center", fontsize=9)
    plots.save(figure, out)
