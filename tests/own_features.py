"""A user's own features, for pipelines."""

import torch
from torch import Tensor, nn

import afgpu
from afgpu import dsp


@afgpu.register
class Waves(nn.Module):
    """Every kind of layer that can learn, and a norm of torch's."""

    def __init__(self, fs: int, level: int = 3) -> None:
        super().__init__()
        self.band = dsp.BandPass(2, 20, fs, learnable=True, tolerance=1e-3)
        self.sods = dsp.SODSFeatures(fs)
        self.wavelets = dsp.WaveletFeatures("db2", level=level, learnable=True)
        self.names = self.sods.names + self.wavelets.names
        self.norm = nn.BatchNorm1d(len(self.names), momentum=0.5)

    def forward(self, x: Tensor) -> Tensor:
        y = self.band(x)
        return self.norm(torch.cat([self.sods(y), self.wavelets(y)], 1))


def waves_pipeline(fs=128, classes=("sinus", "af")):
    return afgpu.Pipeline(Waves(fs, level=4), None, classes, fs)
