"""How fast the atria beat, and how steadily: a second-order system fitted to their waves."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.products import exact_matmul
from afgpu.dsp.sods import SODSFit
from afgpu.dsp.spectra import StepSpectra
from afgpu.dsp.ticks import in_ticks, nearest_samples, ticks
from afgpu.dsp.windows import frames
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import FS, STEP, Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing

_MERGED, _LAGS = 3, 27  # samples that are averaged into one; and 0.8 s of those
_BAND_HZ, _WINDOW, _STEPS = (2.8, 11.0), 96, 5
_T_WAVE = Span(70, 440)


class AtrialSignals(nn.Module):
    """Two versions of the signal at a third of its rate, ``(batch, 2, time)``, with no QRS.

    A line crosses each QRS. In the first, each conducted beat's usual T wave is taken away too,
    which leaves fibrillation bare. But flutter with a fixed conduction ratio is locked to the
    beats, so the template would cancel its waves, and the second version keeps them.
    """

    merge: Tensor
    t_waves: Tensor

    def __init__(self, frame: int) -> None:
        super().__init__()
        self.fs, self.merged, self.frame, self.t_wave = FS, _MERGED, frame, _T_WAVE
        self.bridged, self.t_size = 6, 11  # the bridge starts 80 to 100 ms before R
        merge = torch.eye(16).repeat_interleave(_MERGED, 0) / _MERGED
        # A template's T wave merged likewise, for each of the three ways in which it can fall.
        taper = ((self.t_size - torch.arange(self.t_size)) / 3).clamp_max(1.0)
        own = merge[: _MERGED * self.t_size, : self.t_size] * taper
        spare = _T_WAVE.size - len(own)
        t_waves = torch.cat([pad(own, [0, 0, at, spare - at]) for at in (3, 2, 1)], 1)
        self.register_buffer("merge", merge, persistent=False)
        self.register_buffer("t_waves", t_waves, persistent=False)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> Tensor:
        whole = frames(cuts.signal, self.frame).flatten(1)
        kept = exact_matmul(
            whole.unflatten(1, [-1, self.merge.shape[0]]), self.merge.to(whole)
        ).flatten(1)
        size, margin = kept.shape[1], 20
        kept, start = pad(kept, [margin, 2 * margin]), nearest_samples(timing.times, self.fs) - 5
        # The slots without a beat write in the margin, past the end.
        first = torch.where(timing.present, start // self.merged, size + 2) + margin
        ways = exact_matmul(self.t_wave(cuts.template), self.t_waves.to(whole)).unflatten(
            -1, [3, -1]
        )
        way = (start % self.merged)[..., None, None].expand(-1, -1, 1, self.t_size)
        t_waves = ways.gather(2, way)[:, :, 0] * (-cuts.scale * conducted(found))[..., None]
        places = first[..., None] + torch.arange(5, 5 + self.t_size, device=first.device)
        cancelled = kept.scatter_add(1, places.flatten(1), t_waves.flatten(1).to(kept))
        return self._bridged(torch.stack([cancelled, kept], 1), first)[..., margin : margin + size]

    def _bridged(self, x: Tensor, first: Tensor) -> Tensor:
        """A line from two samples before each ``first``."""
        along = torch.arange(self.bridged + 2, device=first.device)[:, None]
        places = (first[:, None] + (along - 2))[:, None].expand(-1, 2, -1, -1)
        left, right = x.gather(2, places[:, :, 0]), x.gather(2, places[:, :, -1])
        shares = along[1:-1].to(x.dtype) / (self.bridged + 1)
        lines = torch.lerp(left[:, :, None], right[:, :, None], shares)
        return x.scatter(2, places[:, :, 1:-1].flatten(2), lines.flatten(2))


@register
class AtrialRhythm(Finding):
    """SODS on the autocorrelation of the atrial signal from 3 to 11 Hz, in each 9.6 s.

    Its ω is the atrial rate. Its ζ is near zero for flutter's steady waves, and larger for those of
    fibrillation. Readings named ``locked`` keep the waves that are locked to the beats, and those
    named ``fibrillation`` give the rate that is reported for AF.
    """

    measures = (
        geometric_mean(
            "atrial_rate",
            "bpm",
            "atrial waves a minute: the ω of a second-order system fitted to them",
            words=("slow atrial waves", "fast atrial waves"),
            anchors=(250, 320, 400),
            supports="af",
            opposes="flutter",
        ),
        geometric_mean(
            "atrial_damping",
            "",
            "the ζ of that system, which is low if the waves are organised",
            words=("organised atrial waves", "disorganised atrial waves"),
            anchors=(0.04, 0.12, 0.3),
            opposes="flutter",
        ),
        geometric_mean(
            "locked_damping",
            "",
            "the same ζ, with the waves that are locked to the beats left in",
            words=("steady waves between the beats", "no steady waves between the beats"),
            anchors=(0.025, 0.08, 0.25),
            supports="af",
            opposes="flutter",
        ),
    )
    lags: Tensor
    higher: Tensor

    def __init__(self) -> None:
        super().__init__()
        fs, self.steps, self.step_s = FS / _MERGED, _STEPS, STEP / FS
        self.signals = AtrialSignals(_STEPS * STEP)
        self.spectra = StepSpectra(fs, STEP // _MERGED, _WINDOW, *_BAND_HZ)
        self.fit = SODSFit(fs, _LAGS, 3.3, 9.5, frequencies=42, dampings=6, sharpness=50.0)
        self.lowest_lead = "atrial_damping", "locked_damping"  # flutter may show in one lead alone
        self.per_minute = 60 / (2 * math.pi)
        # The autocorrelation is the spectrum's cosine transform, once the window's own is undone.
        hertz, lag = self.spectra.hertz[:, None], torch.arange(_LAGS)
        turn = 2 * math.pi * lag / _WINDOW
        of_window = ((1 - lag / _WINDOW) * (2 + turn.cos()) + 1.5 / math.pi * turn.sin()) / 3
        rising = ((hertz - _BAND_HZ[0]) / 0.8).clamp_max(1.0)  # what is left of T waves lies lower
        lags = rising * (2 * math.pi * hertz * lag / fs).cos() / of_window
        self.register_buffer("lags", lags, persistent=False)
        # Fibrillation is faster than flutter, so its rate can be read further from the T waves.
        self.register_buffer(
            "higher", ((hertz - 3.2) / 1.5).clamp(0, 1)[:, 0] / rising[:, 0], persistent=False
        )

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        power = self.spectra(self.signals(timing, cuts, found))
        step = (ticks(timing.times) // in_ticks(self.step_s)).clamp_max(power.shape[2] - 1)
        counts = torch.zeros_like(power[:, 0, :, 0]).scatter_add(1, step, cuts.intact.to(power))
        beating = counts.clamp_max(1.0).unflatten(1, [-1, self.steps])[:, None]
        # Each step counts alike, so that one ectopic beat or artefact cannot outweigh the rest.
        total = (power.sum(-1) + 1e-9).unflatten(2, [-1, self.steps])
        shares = (power.unflatten(2, [-1, self.steps]) * (beating / total)[..., None]).sum(3)
        shares = torch.cat([shares, shares[:, :1] * self.higher], 1)
        omega, zeta, fit = self.fit(exact_matmul(shares, self.lags.to(shares)))
        size = (0.5 * (total.log() * beating).sum(-1) / beating.sum(-1).clamp_min(1.0)).exp()
        size = torch.cat([size, size[:, :1]], 1)
        # The lead and the time that show the waves best count most.
        clearness = (fit.clamp_min(0.0).pow(4) / (1 + 5 * zeta) * beating.mean(-1)).detach()
        series = torch.stack([self.per_minute * omega, zeta, fit, size, clearness])
        by_beat = series.gather(3, (step // self.steps)[:, None].expand(5, -1, 3, -1))
        weights = (by_beat[4] * cuts.intact[:, None]).unbind(1)
        readings: dict[str, Reading] = {}
        for at, signal in enumerate(["atrial_", "locked_", "fibrillation_"]):
            for row, name in enumerate(["rate", "damping", "fit", "mv"]):
                readings[signal + name] = Reading(by_beat[row, :, at], weights[at])
        return readings
