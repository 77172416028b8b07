"""A network that tells a QRS complex from a P wave, a T wave or an artefact, by wavelet bands."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.padding import hold_edges
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.statistics import energy
from afgpu.dsp.ticks import elapsed, nearest_samples
from afgpu.dsp.wavelets import SWT
from afgpu.dsp.windows import cut, window_sums
from afgpu.findings.layers import Linear
from afgpu.findings.timing import earlier, later
from afgpu.models.stored.layers import AcrossBeats

# In samples of 10 ms from a candidate: the edges of its seven spans, and how far it is cut out.
_SPAN_EDGES, _REACH = (-24, -12, -4, 4, 12, 24), 44
# Where each detail band is read, from the coarsest: first within the QRS, and then about it.
_WITHIN = (-7, 0, 7), (-10, -6, -2, 2, 6, 10), (-9, -6, -3, -1, 1, 3, 6, 9), (-5, -2, 0, 2, 5)
_ABOUT = (
    (-34, -27, -20, -13, 13, 20, 27, 34),
    (-34, -27, -21, -15, 15, 21, 27, 34),
    (-29, -21, -15, 15, 21, 29),
    (-30, -18, 18, 30),
)
_BANDS, _SPANS = len(_WITHIN), len(_SPAN_EDGES) + 1


class QRSNetwork(nn.Module):
    """The log-odds that each candidate is a QRS complex, from its lead and its 15 neighbours.

    It sees the energy of four undecimated wavelet bands in seven spans from -340 to +340 ms, over
    the candidate's own height; how like its neighbours it is in those bands; its height over the
    envelope's levels; and the time to the candidates either side. Gain and polarity reach none of
    that. The ``wavelet`` is only where the bands start, if they are ``learnable``.
    """

    bands: Tensor
    taps: Tensor
    spans: Tensor
    around: Tensor
    folded: Tensor | None

    def __init__(self, width: int = 24, wavelet: str = "sym4", learnable: bool = True) -> None:
        super().__init__()
        self.wavelets = SWT(wavelet, level=_BANDS, learnable=learnable)
        self.reach, self.within = _REACH, sum(map(len, _WITHIN))
        read = [
            (band, at) for part in (_WITHIN, _ABOUT) for band in range(_BANDS) for at in part[band]
        ]
        bands, places = torch.tensor(read).T.contiguous()
        span = bands * _SPANS + torch.bucketize(places, torch.tensor(_SPAN_EDGES))
        members = (span[:, None] == torch.arange(_BANDS * _SPANS)).float()
        lags = torch.arange(-_REACH, _REACH + 1)[:, None] - places
        constants = {
            "bands": bands + 1,  # the first is the approximation
            "taps": lags + self.wavelets.reach + _REACH,
            "spans": members / members.sum(0).clamp_min(1),
            "around": (torch.arange(-10, 11) != 0)[None].float(),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)
        self.register_buffer("folded", None, persistent=False)
        self.join = Linear(_BANDS * _SPANS + 9, width)
        self.across = AcrossBeats(width, (1, 2, 4, 8), 1)

    def fold(self) -> None:
        self.folded = self._matrix()

    def _matrix(self) -> Tensor:
        """The transform at the few places where it is read, as one matrix on a cut-out stretch."""
        weights = pad(self.wavelets.kernels(), [self.reach, self.reach])[self.bands, self.taps]
        return weights - weights.mean(0)  # so that cutting their tails off lets no offset through

    def forward(
        self, x: Tensor, lengths: Tensor | None, times: Tensor, heights: Tensor, levels: Tensor
    ) -> Tensor:
        """Classify candidates ``(rows, slots)`` in signals ``(rows, time)`` at 100 Hz.

        Unused slots have a height of zero. ``levels`` are the envelope's at each.
        """
        used, matrix = heights > 0, self.folded
        if matrix is None:
            matrix = self._matrix()
        held = hold_edges(x, lengths, self.reach, self.reach + 1)
        waves = cut(held, nearest_samples(times, 100.0), 2 * self.reach + 1)
        bands = exact_matmul(waves, matrix.to(x.dtype)) * (used / (heights + 1e-6))[..., None]
        logs = 0.3 * (exact_matmul(bands * bands, self.spans.to(x.dtype)) + 0.01).log()
        steps = elapsed(earlier(times), times).clamp(0.1, 3.0).log() * earlier(used)
        facts = [
            ((heights + 1e-4) / (levels + 1e-4)).log(),
            torch.stack([steps, later(steps * used)]) + 0.5,
            self._likenesses(bands[..., : self.within], heights / (levels[0] + 1e-6)),
        ]
        hidden = self.join(torch.cat([logs, torch.cat(facts).movedim(0, -1)], -1))
        return self.across(hidden.relu_(), used)[..., 0]

    def _likenesses(self, bands: Tensor, sizes: Tensor) -> Tensor:
        """Of ``(rows, slots, n)``: to the large candidates nearby, and to the three before."""
        shape = bands * (energy(bands) + 1e-6).rsqrt()[..., None]
        usual = window_sums(shape * sizes.clamp_max(1.0).square()[..., None], self.around)
        likenesses = [(shape * usual).sum(-1) * (energy(usual) + 1e-6).rsqrt()]
        for lag in (1, 2, 3):
            likenesses.append(pad((shape[:, lag:] * shape[:, :-lag]).sum(-1), [lag, 0]))
        return -0.5 * (1.02 - torch.stack(likenesses)).log() - 0.5
