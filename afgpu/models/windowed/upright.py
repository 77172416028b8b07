"""A signal at 100 Hz whose gain and polarity are taken out."""

from torch import Tensor, nn

from afgpu.dsp.filters import BandPass
from afgpu.dsp.normalise import normalise_locally
from afgpu.dsp.windows import frames, moving_sum
from afgpu.findings.cuts import FS


class Upright(nn.Module):
    """Band-pass from 0.7 to 40 Hz, scale nearby beats to 1, and turn them upright.

    Gain and polarity thus cannot reach anything downstream.
    """

    def __init__(self) -> None:
        super().__init__()
        self.band = BandPass(0.7, 40.0, FS, tolerance=1e-4)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        framed = frames(normalise_locally(self.band(x, lengths), lengths, 16), 16)
        # The sharpest turn of a beat is the tip of its main wave, however tall the T wave.
        tip = -framed.detach().clamp(-1.5, 1.5).diff(2)
        upright = moving_sum((tip * tip * tip).sum(-1, keepdim=True), 96).sign()
        return (framed * upright).flatten(1)[:, : x.shape[-1]]
