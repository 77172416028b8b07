"""What a TorchScript file holds: the pipeline, with checks on its input, and episodes."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.faults import Faults, marked_spans, merged, span_lengths
from afgpu.dsp.padding import row_lengths
from afgpu.dsp.windows import whole_rows
from afgpu.models.decoding import (
    LONGEST_STRIDE,
    LONGEST_WHOLE_S,
    NO_BEATS_S,
    SHORTEST_S,
    STEP_S,
    RunDecoder,
    beats_at,
)
from afgpu.models.model import AtRate, Model


class Deployed(AtRate):
    def __init__(self, model: Model, fs: float) -> None:
        super().__init__(model, fs)
        self.shortest_s = SHORTEST_S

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
        self.check(x, max(2, min(x.dim(), 3)), "[batch, samples] or [batch, leads, samples]")
        if lengths is not None and bool((lengths > x.shape[-1]).any()):
            raise ValueError("a length is more than the samples that a row has")
        if lengths is not None and bool((lengths < self.shortest_s * self.fs - 1e-6).any()):
            raise ValueError("a row is shorter than 5 s, which is the least that is scored")
        return self.probabilities(x, lengths)


class DeployedWithEpisodes(Deployed):
    """Finds episodes as ``score`` does: with the same faults, outputs, silences and decoder."""

    def __init__(self, model: Model, fs: float) -> None:
        super().__init__(model, fs)
        self.faults, self.decoder = Faults(fs, NO_BEATS_S), RunDecoder()
        self.af, self.noisy = self.classes.index("af"), (*self.classes, "noisy").index("noisy")
        self.longest_whole_s, self.step_s, self.silence_s = LONGEST_WHOLE_S, STEP_S, NO_BEATS_S
        self.stride = LONGEST_STRIDE
        self.clock = model.fs / self.resample.output_fs  # true seconds to one of the model's

    @torch.jit.export
    def episodes(self, x: Tensor, min_episode_s: float = 30.0) -> Tensor:
        """One lead ``[samples]`` in mV to rows of start and end in seconds, and p_af.

        Missing samples are NaN. Up to 64 s is judged whole, and is all AF or not at all.
        """
        x = x[0] if x.dim() == 2 and x.shape[0] == 1 else x
        self.check(x, 1, "[samples]")
        x, stretches, gaps = self.faults(x)
        if x.shape[0] / self.fs <= self.longest_whole_s:
            return self._of_whole(x, stretches, gaps.double() / self.fs)
        rate, duration_s = self.fs * self.clock, x.shape[0] / self.fs
        stretches, gaps = stretches.double() / rate, gaps.double() / rate
        runs = self._of_steps(self.resample(x[None]), stretches, gaps, duration_s)
        return runs[runs[:, 1] - runs[:, 0] >= min_episode_s]

    def _outputs(self, signal: Tensor, gaps: Tensor, whole: bool) -> list[Tensor]:
        """Those of one row. ``gaps`` are in seconds from its start, and may lie outside it."""
        window = whole_rows(row_lengths(signal, None), self.model.fs)
        own = gaps[(gaps[:, 1] > 0) & (gaps[:, 0] < window[0, 0, 1])].clamp_min(0.0)[None]
        batch = self.model.prepare(signal, None, window, own if own.shape[1] > 0 else None)
        overall, beats, chances, types, atria, breaks = self.model.outputs(batch, whole)[:6]
        found, broken = beats.isfinite(), breaks[breaks[..., 0].isfinite()]
        overall = self.model.of_classes(overall) if whole else overall
        by_beat = [
            beats[found],
            self.model.of_classes(chances[found]),
            types[found] < 3,
            atria[found][:, 0],
        ]
        return [overall[0]] + by_beat + [broken, span_lengths(own[0]).sum()]

    def _of_whole(self, x: Tensor, stretches: Tensor, gaps: Tensor) -> Tensor:
        """The mean over the readable stretches, weighted by their lengths."""
        readable, total = gaps[:0], gaps.new_zeros([len(self.classes)])
        for stretch in stretches[span_lengths(stretches) >= self.shortest_s * self.fs - 1e-6]:
            span = stretch.double() / self.fs
            signal = self.resample(x[None, stretch[0] : stretch[1]])
            overall, _, _, real, _, _, lost_s = self._outputs(signal, gaps - span[0], True)
            recorded_s = float(span[1] - span[0] - lost_s)
            beating = int(real.sum()) > max(recorded_s / self.silence_s, 2.0)
            if (
                beating
                and recorded_s >= self.shortest_s - 1e-6
                and int(overall.argmax()) != self.noisy
            ):
                readable, total = torch.cat([readable, span[None]]), total + recorded_s * overall[0]
        if readable.shape[0] == 0 or int(total.argmax()) != self.af:
            return gaps.new_zeros([0, 3])
        p_af = float(total[self.af] / total.sum())
        return pad(merged(readable, self.decoder.brief_gap_s), [0, 1], value=p_af)

    def _of_steps(
        self, signal: Tensor, stretches: Tensor, gaps: Tensor, duration_s: float
    ) -> Tensor:
        """Every run of AF. ``stretches`` and ``gaps`` are in the model's seconds."""
        end_s, step_s, fs = duration_s / self.clock, self.step_s, self.model.fs
        count = int(end_s / step_s + 0.5)
        lost = torch.ones(count, dtype=torch.bool, device=gaps.device)
        times, unreadable = [gaps[:0, 0]], [gaps[:0]]
        p_af, p_waves = [signal[0, :0]], [signal[0, :0]]
        for stretch in stretches:
            first, stop_s = math.ceil(float(stretch[0]) / step_s - 1e-6), float(stretch[1])
            last = count if stop_s > end_s - 0.05 else math.floor(stop_s / step_s + 1e-6)
            start_s = first * step_s
            if stop_s - start_s < self.shortest_s:
                continue
            # As in scoring, it begins on a stride, and what lies before its first step is a gap.
            early_s = first % self.stride * step_s
            own = signal[:, int((start_s - early_s) * fs + 0.5) : int(stop_s * fs + 1e-3)]
            before = torch.tensor([[-early_s, 0.0]], dtype=gaps.dtype, device=gaps.device)
            own_gaps = merged(torch.cat([before, gaps[gaps[:, 1] > start_s] - start_s])) + early_s
            _, beats, chances, real, p_wave, broken, _ = self._outputs(own, own_gaps, False)
            beats, broken = beats - early_s, (broken - early_s).clamp_min(0.0)
            broken = broken[span_lengths(broken) > 1e-6]
            if int(real.sum()) < 3:
                continue
            middles = (torch.arange(last - first, device=gaps.device).double() + 0.5) * step_s
            nearest, beating = beats_at(middles, beats, real, stop_s - start_s, self.silence_s)
            lost[first:last] = ~beating | (chances[nearest].argmax(1) == self.noisy)
            step = first + (beats / step_s).long().clamp_max(last - first - 1)
            over_s = (last + 0.5) * step_s  # the last step takes what is left, up to half of one
            covered = start_s + beats < (over_s if stop_s < over_s else last * step_s)
            kept = real & ~lost[step] & covered
            readable = 1 - chances[kept, self.noisy : self.noisy + 1].sum(1)
            times.append(start_s + beats[kept])
            p_af.append(chances[kept, self.af] / readable.clamp_min(1e-9))
            p_waves.append(p_wave[kept])
            unreadable.append(start_s + broken)
        steps = marked_spans(lost)
        unreadable.append(torch.where(steps == count, end_s + 1e-6, steps.double() * step_s))
        spans = merged(torch.cat(unreadable)) * self.clock
        return self.decoder(
            torch.cat(times) * self.clock, torch.cat(p_af), torch.cat(p_waves), spans, duration_s
        )
