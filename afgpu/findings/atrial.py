"""The atrial signal that is left when QRST is cancelled, and its SODS and wavelet measures."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.filters import BandPass
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.sods import sods
from afgpu.dsp.statistics import root_mean_square
from afgpu.dsp.ticks import nearest_samples
from afgpu.dsp.wavelets import DWT
from afgpu.dsp.windows import cut, window_sums
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import FS, Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing, earlier, later

ATRIAL_BAND_HZ = 3.0, 11.0
_QRST, _BRIDGED = Span(-80, 440), Span(-80, 110)
_SAMPLES, _SETTLING = 80, 8  # of the stretch that ends at each R; and of the filter, at each end
_LOCKED = Measure(
    "atrial_locked",
    "%",
    "share of the atrial energy that is locked to the beats",
    words=("atrial waves unrelated to the beats", "atrial waves locked to the beats"),
    anchors=(8, 45, 85),
    opposes="af",
)


def _chord(curve: Tensor) -> Tensor:
    """The straight line from a curve's first value to its last."""
    along = torch.linspace(0.0, 1.0, curve.shape[-1], device=curve.device, dtype=curve.dtype)
    return torch.lerp(curve[..., :1], curve[..., -1:], along)


class Canceller(nn.Module):
    """The signal ``(batch, time)`` less each beat's template, with a line across each QRS.

    The template says nothing of a ventricular beat, so the line then runs to the end of T.
    """

    def __init__(self) -> None:
        super().__init__()
        self.fs, self.qrst, self.bridged = FS, _QRST, _BRIDGED.size

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> Tensor:
        template = self.qrst(cuts.template)
        left = self.qrst(cuts.own) - template + _chord(template)
        left = torch.cat([_chord(left[..., : self.bridged]), left[..., self.bridged :]], -1)
        left = torch.lerp(_chord(left), left, conducted(found)[..., None]) * cuts.scale[..., None]

        size = cuts.signal.shape[-1]
        first = nearest_samples(timing.times, self.fs) + self.qrst.start_ms // self.qrst.sample_ms
        stop = torch.where(later(timing.present), later(first), size)
        stop = torch.where(timing.present, stop, first)
        # A beat's samples go in a margin if they are before the row, or from the next beat on.
        margin, along = self.qrst.size, torch.arange(self.qrst.size, device=first.device)
        own = along.float() < (stop - first).float()[..., None]
        place = (first[..., None] + margin + along).mul_(own)
        atrial = pad(cuts.signal, [margin, 0]).scatter(-1, place.flatten(1), left.flatten(1))
        return atrial[:, margin:]


@register
class AtrialActivity(Finding):
    """Formulas on the 0.8 s of atrial signal before each beat.

    This ω describes the waves' shape. It is not the fibrillatory rate.
    """

    name = "atrial"
    measures = (
        _LOCKED.near(5),
        Measure(
            "sods_omega",
            "rad/s",
            "natural frequency ω of the atrial signal",
            anchors=(38, 43, 48),
            opposes="af",
            pooling="geometric",
        ),
        geometric_mean(
            "sods_zeta",
            "",
            "damping |ζ| of the atrial signal",
            anchors=(0.17, 0.23, 0.3),
            supports="af",
        ),
        geometric_mean(
            "sods_mu",
            "SD",
            "forcing |μ| of the atrial signal",
            anchors=(0.15, 0.22, 0.3),
            supports="af",
        ),
        geometric_mean(
            "wavelet_d2",
            "%",
            "db4 detail at 12 to 25 Hz, as a share of the atrial energy",
            anchors=(1, 3, 9),
            supports="af",
        ),
        geometric_mean(
            "wavelet_d3",
            "%",
            "db4 detail at 6 to 12 Hz, as a share of the atrial energy",
            anchors=(4, 10, 22),
            supports="af",
        ),
    )
    band: Tensor
    wavelets: Tensor
    bands: Tensor
    around: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.cancel, self.fs, self.samples = Canceller(), FS, _SAMPLES
        self.p_wave = 14  # samples at half the rate: the last 280 ms
        # On so short a stretch, each transform is one small matrix.
        impulses = torch.eye(_SAMPLES)
        band = BandPass(*ATRIAL_BAND_HZ, FS)(impulses)[:, _SETTLING : -_SETTLING // 2 : 2]
        levels = DWT("db4", level=4, mode="periodization")(impulses - _chord(impulses))
        level_of = torch.cat([torch.full_like(own[0], at) for at, own in enumerate(levels)])
        constants = {
            "band": band,
            "wavelets": torch.cat(levels, -1),
            "bands": (level_of[:, None] == torch.arange(len(levels))).float(),
            "around": (torch.arange(-8, 9) != 0)[None].float(),
        }
        for name, value in constants.items():
            self.register_buffer(name, value.contiguous(), persistent=False)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        start = nearest_samples(timing.times, self.fs) - self.samples
        atrial = cut(self.cancel(timing, cuts, found), start, self.samples)
        # With the beats last in memory, each of the many steps below runs along it.
        waves = exact_matmul(self.band.T.to(atrial.dtype), atrial.mT).mT
        waves = waves / (root_mean_square(waves) + 1e-3 * cuts.scale.abs())[..., None]
        weight = cuts.intact * earlier(cuts.intact) * timing.known * conducted(found)

        omega, zeta, mu = sods(waves, self.fs / 2, step=2, eps=1e-4)
        coefficients = exact_matmul(atrial, self.wavelets.to(atrial.dtype))
        energy = exact_matmul(self.bands.T.to(atrial.dtype), (coefficients * coefficients).mT)
        energy = energy / cuts.scale.square()[:, None] + 1e-7
        _, _, d3, d2, _ = (100 * energy / energy.sum(1, keepdim=True)).unbind(1)
        return {
            "atrial_locked": Reading(100 * self._locked(waves, weight), weight),
            "sods_omega": Reading(omega.clamp(10.0, 150.0).log().mean(-1).exp(), weight),
            "sods_zeta": Reading(_typical_size(zeta), weight),
            "sods_mu": Reading(_typical_size(mu), weight),
            "wavelet_d2": Reading(d2, weight),
            "wavelet_d3": Reading(d3, weight),
        }

    def _locked(self, waves: Tensor, weight: Tensor) -> Tensor:
        """A beat's waves times its neighbours' mean, over their power. P waves are locked."""
        own = waves[..., -self.p_wave :].contiguous()
        count = window_sums(weight[..., None], self.around) + 0.1
        usual = window_sums(own * weight[..., None], self.around) / count
        return (own * usual).mean(-1) / (own.square().mean(-1) + usual.square().mean(-1) + 1e-3) * 2


def _typical_size(values: Tensor) -> Tensor:
    """A geometric mean of magnitudes, limited so that SODS's poles and zeros do not sway it."""
    return values.abs().clamp(0.02, 4.0).log().mean(-1).exp()
