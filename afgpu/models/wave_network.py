"""The network that marks waves, beats and rhythms wherever they fall in one lead."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from afgpu.dsp.normalise import compress
from afgpu.dsp.padding import ceil_div, row_lengths, valid_mask
from afgpu.dsp.spectra import StepSpectra
from afgpu.dsp.statistics import energy
from afgpu.dsp.ticks import nearest_samples, samples_and_fractions
from afgpu.dsp.windows import chosen_steps, cut, side_by_side, window_sums
from afgpu.findings.cuts import FS
from afgpu.findings.layers import Linear, as_image, as_sequence
from afgpu.findings.marks import COARSE_FRAME, FRAME
from afgpu.findings.timing import Timing, earlier, later
from afgpu.models.wave_channels import CHANNELS, STEP, Channels, WaveChannels


class LeadLogits(NamedTuple):
    """What the network says of each lead by itself.

    ``waves`` is ``(rows, frames, 6)``: logits of the baseline, P, QRS and T; the log-odds that a
    beat is within 30 ms; and the frames from here to that beat. ``rhythms`` is
    ``(rows, coarse frames, 6)``: logits of neither, fibrillation and flutter of the atria; and the
    log-odds of noise, of an abnormality other than those, and of a ventricular rhythm.

    ``features`` and ``context`` are the last layers at 12.5 and 3.1 Hz. ``present`` and
    ``coarse_present`` are 1 in the frames that hold some of the row. ``signal`` is filtered, in mV.
    """

    waves: Tensor
    rhythms: Tensor
    features: Tensor
    context: Tensor
    present: Tensor
    coarse_present: Tensor
    signal: Tensor


class Convolution(nn.Module):
    """Three taps, ``dilation`` steps apart, along ``(rows, steps, channels)``."""

    def __init__(self, inputs: int, outputs: int, dilation: int = 1, gain: float = 0.7) -> None:
        super().__init__()
        self.dilation = dilation
        self.weight = nn.Parameter(torch.randn(outputs, 3 * inputs) * gain / (3 * inputs) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor, with_bias: bool = True) -> Tensor:
        kernel = as_image(self.weight.unflatten(1, [3, -1]))
        bias, apart = self.bias if with_bias else None, self.dilation
        return as_sequence(conv2d(as_image(x), kernel, bias, [1, 1], [0, apart], [1, apart]))


class ResidualStack(nn.Module):
    """One residual convolution for each dilation. Steps where ``mask`` is 0 stay at zero."""

    def __init__(self, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Convolution(width, width, one) for one in dilations)

    def forward(self, x: Tensor, mask: Tensor | None) -> Tensor:
        if mask is not None:
            mask = mask.to(x.dtype)
            x = x * mask
        for layer in self.layers:
            change = layer(x).relu_()
            if mask is not None:
                x = torch.addcmul(x, change, mask)
            else:
                x = x + change if change.requires_grad else change.add_(x)
        return x


class Periods(nn.Module):
    """The spectra of a few learned traces, such as the atria's, about each coarse frame.

    Convolutions alone are slow to learn that waves recur steadily, which is what tells flutter.
    """

    def __init__(self, fine: int, coarse: int, traces: int = 4) -> None:
        super().__init__()
        self.traces = Linear(fine, STEP // FRAME * traces, bias=False)
        self.spectra = StepSpectra(FS / FRAME, COARSE_FRAME // FRAME, 64, 0.7, 12.2)
        self.count, self.out = traces, Linear(traces * len(self.spectra.hertz), coarse)

    def forward(self, fine: Tensor) -> Tensor:
        traces = self.traces(fine).float().view(fine.shape[0], -1, self.count).mT
        levels = 0.5 * (100 * self.spectra(traces)).log1p() - 0.3
        return self.out(levels.transpose(1, 2).flatten(2).to(self.out.weight.dtype))


def _every(seen: Tensor | None, frames: int) -> Tensor | None:
    return None if seen is None else seen[:, ::frames, None]


def _merged(x: Tensor, steps: int) -> Tensor:
    return x.reshape(x.shape[0], -1, steps * x.shape[2])


def _with_coarser(x: Tensor, coarser: Tensor) -> Tensor:
    return (x.unflatten(1, [coarser.shape[1], -1]) + coarser[:, :, None]).flatten(1, 2)


class WaveNetwork(nn.Module):
    """A U of convolutions at 12.5, 3.1 and 1.6 Hz, which have so many channels as ``widths`` says.

    It takes millivolts ``(rows, samples)`` at 100 Hz, and looks 25 s either way. Neither the gain
    nor the polarity of a row changes what it gives.
    """

    worth_compiling = True

    def __init__(self, widths: tuple[int, int, int] = (32, 48, 64), wavelet: str = "db2") -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.frame, self.coarse_frame = FRAME, COARSE_FRAME
        self.channels = WaveChannels(wavelet)
        self.stem = Convolution(CHANNELS, fine)
        self.fine = ResidualStack(fine, (1, 2))
        self.to_middle, self.middle = Linear(4 * fine, middle), ResidualStack(middle, (1, 2, 1))
        self.to_coarse = Linear(2 * middle, coarse)
        self.periods = Periods(fine, coarse)
        self.coarse = ResidualStack(coarse, (1, 2, 4, 8))
        self.from_coarse, self.middle_up = Linear(coarse, middle), ResidualStack(middle, (1,))
        self.from_middle, self.fine_up = Linear(middle, fine), ResidualStack(fine, (1,))
        self.wave_head, self.rhythm_head = Linear(fine, 12), Linear(coarse, 6)
        self.typer = BeatTyper(fine, middle)

    def forward(
        self, x: Tensor, lengths: Tensor | None = None, recorded: Tensor | None = None
    ) -> LeadLogits:
        """Coarse frames that are not ``recorded`` are read as padding is."""
        count = (x.shape[1] + self.coarse_frame - 1) // self.coarse_frame
        frames = ceil_div(row_lengths(x, lengths), self.frame)
        seen = present = valid_mask(frames, 16 * count).to(x.dtype)
        if recorded is not None:
            seen = (present.unflatten(1, [-1, 16]) * recorded[..., None]).flatten(1)
        is_whole = lengths is None and recorded is None and x.shape[1] % self.coarse_frame == 0
        channels = self.channels(x, lengths, seen[:, ::16])
        return self.of_channels(channels, present, None if is_whole else seen)

    def of_channels(self, given: Channels, present: Tensor, seen: Tensor | None) -> LeadLogits:
        mask, middle_mask, coarse_mask = _every(seen, 2), _every(seen, 8), _every(seen, 16)
        channels, polarity, signal = given
        fine = self.fine(self._stem(channels if mask is None else channels * mask, polarity), mask)
        middle = self.middle(self.to_middle(_merged(fine, 4)), middle_mask)
        coarse = self.coarse(self.to_coarse(_merged(middle, 2)) + self.periods(fine), coarse_mask)
        middle = self.middle_up(_with_coarser(middle, self.from_coarse(coarse)), middle_mask)
        fine = self.fine_up(_with_coarser(fine, self.from_middle(middle)), mask)
        waves = self.wave_head(fine).to(signal.dtype).view(signal.shape[0], -1, 6)
        rhythms = self.rhythm_head(coarse).to(signal.dtype)
        return LeadLogits(waves, rhythms, fine, middle, present, present[:, ::16], signal)

    def _stem(self, channels: Tensor, polarity: Tensor) -> Tensor:
        """A ReLU on the signal turned upright, or the size alone where it has no upright."""
        odd = self.stem(channels, False).unflatten(1, [polarity.shape[1], -1])
        even = torch.addcmul(odd.abs(), odd, polarity[..., None, None].to(odd.dtype))
        return even.flatten(1, 2).add_(self.stem.bias).relu_()


class BeatTyper(nn.Module):
    """Logits of N, S and V ``(rows, beats, 3)``, from the network's features and the intervals.

    An ectopic beat is one that differs from its neighbours, so it is also compared with them.
    A long run is told by its onset, so 31 beats either side are read.
    """

    around: Tensor

    def __init__(self, fine: int, middle: int, width: int = 32) -> None:
        super().__init__()
        self.fs, self.step = FS, STEP
        self.shape, self.join = Linear(2 * fine + middle, width), Linear(2 * width + 7 + 7, width)
        self.across, self.out = ResidualStack(width, (1, 2, 4, 8, 16)), Linear(width, 3)
        self.register_buffer("around", torch.ones(1, 17), persistent=False)

    def forward(self, logits: LeadLogits, timing: Timing) -> Tensor:
        last, mask = logits.features.shape[1] - 1, timing.present[..., None].float()
        frame = (nearest_samples(timing.times, self.fs) // self.step).clamp(0, last)
        parts = [
            chosen_steps(logits.features, frame),
            chosen_steps(logits.features, (frame - 2).clamp_min(0)),  # where its P wave would be
            chosen_steps(logits.context, frame // 4),
        ]
        shape = self.shape(torch.cat(parts, -1).float()).float() * mask
        usual = window_sums(shape, self.around) / window_sums(mask, self.around).clamp_min(1.0)
        known = timing.known.float()
        early = compress(8 * (timing.log - timing.usual)) * known
        step = compress(8 * (timing.log - earlier(timing.log))) * known * earlier(known)
        facts = [early, later(early), step, later(step), 2 * timing.log, 2 * timing.usual, known]
        facts += self._against_neighbours(logits.signal, timing, mask)
        hidden = self.join(
            torch.cat([shape.relu(), (shape - usual).abs(), side_by_side(facts)], -1)
        )
        return self.out(self.across(hidden.relu(), mask)).float()

    def _against_neighbours(self, signal: Tensor, timing: Timing, mask: Tensor) -> list[Tensor]:
        """Each QRS's likeness to the mean and to two either side; its size; its steepness."""
        sample, fraction = samples_and_fractions(timing.times, self.fs)
        wide = cut(signal.detach(), sample - 9, 22)
        qrs = torch.lerp(wide[..., :-1], wide[..., 1:], fraction.to(wide.dtype)[..., None])
        qrs = (qrs - qrs.mean(-1, keepdim=True)).float() * mask
        energies = side_by_side([energy(qrs), energy(qrs.diff())]) + 1e-9
        unit = qrs * energies[..., :1].rsqrt()
        own = torch.cat([unit, energies.log() * mask, mask], -1)
        usual = window_sums(own, self.around)
        usual = usual[..., :-1] / usual[..., -1:].clamp_min(1.0)
        shifted = pad(unit, [0, 0, 2, 2]).unfold(1, 5, 1)
        near = (shifted * unit[..., None]).sum(2).unbind(-1)
        alike = torch.stack([near[0], near[1], near[3], near[4], (unit * usual[..., :-2]).sum(-1)])
        size, steepness = (own[..., -3:-1] - usual[..., -2:]).unbind(-1)
        return list((0.5 * (1.02 - alike).log() + 0.7).unbind()) + [
            0.7 * size,
            1.5 * (steepness - size),
        ]
