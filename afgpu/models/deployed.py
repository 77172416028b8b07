"""What a TorchScript file holds: the pipeline, with checks on its input, and episodes."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.beats import beat_counts
from afgpu.dsp.padding import next_marked, previous_marked
from afgpu.features.findings.timing import gaps_that_matter, outside_gaps
from afgpu.models.calls import beat_kinds
from afgpu.models.decoding import RunDecoder
from afgpu.models.model import Model, Pipeline


class Deployed(Pipeline):
    def __init__(self, model: Model, fs: float) -> None:
        super().__init__(model, fs)
        self.shortest_s = 5.0

    def check(self, x: Tensor, dimensions: int, shape: str) -> None:
        if x.dtype != torch.float32:
            raise ValueError("the signal must be float32, in millivolts; pass x.float()")
        if x.dim() != dimensions:
            raise ValueError(f"the signal's shape must be {shape}, not {list(x.shape)}")
        if x.shape[-1] < self.shortest_s * self.fs - 1e-6:
            raise ValueError(
                f"the signal has {x.shape[-1]} samples; 5 s is the least that is scored"
            )

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        self.check(x, 2, "[batch, samples]")
        if lengths is not None and bool((lengths < self.shortest_s * self.fs - 1e-6).any()):
            raise ValueError("a row is shorter than 5 s, which is the least that is scored")
        return self.probabilities(x, lengths)


class DeployedByBeat(Deployed):
    """Its steps, and what it takes for a gap or for silence, are those of ``afgpu.analysis``."""

    def __init__(self, model: Model, fs: float) -> None:
        super().__init__(model, fs)
        self.decoder, self.guarded = RunDecoder(), not model.design.knows_noise
        self.af, self.noisy = self.classes.index("af"), (*self.classes, "noisy").index("noisy")
        self.longest_whole_s, self.step_s, self.silence_s = 64.0, 1.92, 6.0
        self.bridged_s, self.dropout_s, self.flat_s = 0.04, 0.3, 2.0

    @torch.jit.export
    def episodes(self, x: Tensor, min_episode_s: float = 30.0) -> Tensor:
        """One lead ``[samples]`` in mV to rows of start and end in seconds, and p_af.

        Missing samples are NaN. Up to 64 s is judged whole, and is one episode or none.
        """
        x = x[0] if x.dim() == 2 and x.shape[0] == 1 else x
        self.check(x, 1, "[samples]")
        duration_s, clock = x.shape[0] / self.fs, self.model.fs / self.resample.output_fs
        x, gaps = self._mended(x)
        signal = self.resample(x[None])
        beats = self.model.detector(signal, None)
        breaks: Tensor | None = None
        missing: Tensor | None = None
        if gaps.shape[0] > 0:
            missing = gaps[None] / clock
            breaks = gaps_that_matter(beats, missing)
        beats = outside_gaps(beats, breaks)
        readings = self.model.features.read(signal, None, beats, breaks, missing)
        band = self.model.detector.band(signal, None) if self.guarded else None
        count = int(beat_counts(beats)[0])
        real = beat_kinds(readings, beats, band, None, self.model.fs)[0, :count] < 3
        if int(real.sum()) < 3:
            return beats.new_zeros([0, 3])
        if duration_s <= self.longest_whole_s:
            whole = pad(beats.new_full([1, 1, 1], duration_s), [1, 0])
            overall = self.model.decide(self.model.of_windows(readings, beats, whole))[0]
            return torch.cat([whole[0], overall[:, self.af, None]], 1)[overall.argmax(1) == self.af]
        times, chances = (
            beats[0, :count] * clock,
            self.model.decide(self.model.of_beats(readings))[0, :count],
        )
        lost = self._unreadable_steps(
            times, real, chances.argmax(1) == self.noisy, gaps, duration_s, clock
        )
        kept = real & ~lost[(times / (self.step_s * clock)).long().clamp_max(lost.shape[0] - 1)]
        p_af = chances[:, self.af] / (1 - chances[:, self.noisy : self.noisy + 1].sum(1)).clamp_min(
            1e-9
        )
        spans = _runs(lost).double() * (self.step_s * clock)
        spans = torch.where(spans > duration_s - self.step_s / 2 - 1e-6, duration_s, spans)
        runs = self.decoder(times[kept], p_af[kept], spans, duration_s)
        return runs[runs[:, 1] - runs[:, 0] >= min_episode_s]

    def _mended(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """With lines across missing samples and dropouts, and where those were, in seconds."""
        flats = _runs(x[1:] == x[:-1]) + torch.arange(2, device=x.device)
        seconds = flats.diff()[:, 0] / self.fs
        brief = seconds[(seconds > self.dropout_s / 3) & (seconds < self.dropout_s)]
        coarse = float(brief.sum()) > 0.02 * x.shape[0] / self.fs  # and so often flat
        flats = flats[seconds >= (self.flat_s if coarse else self.dropout_s)]
        if flats.shape[0] == 0 and bool(x.isfinite().all()):
            return x, flats.double()
        at = torch.arange(x.shape[0], device=x.device)
        missing = ~x.isfinite() | (torch.searchsorted(flats.flatten(), at, right=True) % 2 == 1)
        known, place, values = ~missing[None], at.double()[None], x.nan_to_num(0.0, 0.0, 0.0)[None]
        before, after = previous_marked(place, known, -1e18), next_marked(place, known, 1e18)
        line = torch.lerp(
            previous_marked(values, known, 0.0),
            next_marked(values, known, 0.0),
            ((place - before) / (after - before)).float(),
        )
        gaps = _runs(missing).double() / self.fs
        return torch.where(missing, line[0], x), gaps[gaps.diff()[:, 0] > self.bridged_s]

    def _unreadable_steps(
        self,
        times: Tensor,
        real: Tensor,
        noisy: Tensor,
        gaps: Tensor,
        duration_s: float,
        clock: float,
    ) -> Tensor:
        """Those whose nearest beat is in noise, that are in a long silence, or meet a long gap."""
        step_s = self.step_s * clock
        count = max(1, int(duration_s / step_s + 0.5))
        middles = (torch.arange(count, device=times.device).double() + 0.5) * step_s
        nearest = torch.searchsorted((times[1:] + times[:-1]) / 2, middles)
        silences = pad(pad(times[real], [1, 0]), [0, 1], value=duration_s).diff()
        silent = silences[torch.searchsorted(times[real], middles)] > self.silence_s
        long = gaps[gaps.diff()[:, 0] > self.silence_s]
        begun = torch.searchsorted(long[:, 0].contiguous(), middles + step_s / 2)
        ended = torch.searchsorted(long[:, 1].contiguous(), middles - step_s / 2, right=True)
        return noisy[nearest] | silent | (begun > ended)


def _runs(mask: Tensor) -> Tensor:
    """The ``[start, stop)`` of each run of true values."""
    return pad(mask, [1, 1]).diff().nonzero().view(-1, 2)


def deployed(model: Model, fs: float) -> nn.Module:
    return (DeployedByBeat if model.design.by_beat else Deployed)(model, fs).eval()
