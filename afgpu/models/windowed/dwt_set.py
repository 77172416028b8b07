"""The five wavelet statistics of Klangkarn (2015)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.normalise import normalise
from afgpu.dsp.wavelets import DWT
from afgpu.dsp.windows import range_means, sliding_windows
from afgpu.errors import UsageError
from afgpu.findings.inputs import Input

NAMES = ("energy", "maximum", "minimum", "mean", "sd")


class DwtSet(nn.Module):
    """The mean, over a window, of the statistics of D4 in its segments of 1,200 samples.

    The thesis fixes no rate and does not define energy. Here a segment is 4.8 s at 250 Hz,
    and energy is the mean square of the 75 coefficients.
    """

    def __init__(self, normalisation: str = "zscore") -> None:
        super().__init__()
        if normalisation not in ("zscore", "minmax", "symmetric"):
            raise UsageError("the normalisation is zscore, minmax or symmetric")
        self.options, self.normalisation = {"normalisation": normalisation}, normalisation
        self.fs, self.inputs = 250.0, tuple(Input(name, "", f"{name} of D4") for name in NAMES)
        self.segment_s, self.hop_s = 4.8, 4.8
        self.dwt = DWT("db4", level=5, mode="periodization")

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        segments = sliding_windows(pad(x, [0, max(0, 1200 - x.shape[-1])]), 1200, 1200)
        _, _, d4, _, _, _ = self.dwt(normalise(segments, self.normalisation))
        sd = (d4.var(-1) + 1e-12).sqrt()
        values = torch.stack([d4.square().mean(-1), d4.amax(-1), d4.amin(-1), d4.mean(-1), sd], -1)
        first, last = (windows[..., 0] / 4.8 - 1e-3).ceil(), (windows[..., 1] / 4.8 + 1e-4).floor()
        return range_means(values, torch.stack([first, last], -1).long())
