"""What a recorder puts in a signal that no heart did: gaps, dropouts, lines, hum and spikes.

Scoring, live samples and exported files all use this. A signal is one lead ``(samples,)`` in mV,
and spans are ``(n, 2)`` rows of ``[start, stop)``, in samples.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.products import exact_matmul

_ABSURD_MV = 1e7


def marked_spans(mask: Tensor) -> Tensor:
    """The span of each run of true values."""
    return pad(mask, [1, 1]).diff().nonzero().view(-1, 2)


def span_lengths(spans: Tensor) -> Tensor:
    return (spans[:, 1] - spans[:, 0]).double()


def merged(spans: Tensor, within: float = 0.0) -> Tensor:
    """Spans in any order, with those joined that overlap or are ``within`` so much of another."""
    if spans.shape[0] < 2:
        return spans
    starts, stops = spans.sort(0).values.unbind(1)
    apart = (starts[1:] - stops[:-1] > within).nonzero()[:, 0]
    return torch.stack([starts[pad(apart + 1, [1, 0])], stops[pad(apart, [0, 1], value=-1.0)]], 1)


def left_free(spans: Tensor, size: int) -> Tensor:
    """What spans that are in order leave of a signal."""
    free = pad(pad(spans.flatten(), [1, 0]), [0, 1], value=float(size)).view(-1, 2)
    return free[free[:, 1] > free[:, 0]]


def with_lines(x: Tensor, spans: Tensor) -> Tensor:
    """The signal with a straight line across each span, or a level one at either end."""
    if spans.shape[0] == 0:
        return x
    before, after = spans[:, 0] - 1, spans[:, 1]
    counts = after - before - 1
    if int(counts[0]) == x.shape[0]:
        return torch.zeros_like(x)
    left = x[torch.where(before < 0, after, before)].double()
    right = x[torch.where(after == x.shape[0], before, after)].double()
    slope, owner = (right - left) / (after - before), torch.repeat_interleave(counts)
    lost = torch.arange(owner.shape[0], device=x.device) + (after - counts.cumsum(0))[owner]
    return x.scatter(0, lost, (slope[owner] * (lost - before[owner]) + left[owner]).to(x.dtype))


def missing_spans(x: Tensor, absurd_mv: float = _ABSURD_MV) -> Tensor:
    """Where samples are NaN, or so large that they can only stand for a missing one."""
    lowest, highest = torch.aminmax(x)
    if float(lowest) > -absurd_mv and float(highest) < absurd_mv:
        return torch.zeros([0, 2], dtype=torch.long, device=x.device)
    return marked_spans(~(x.abs() < absurd_mv))


def _level(x: Tensor, fs: float) -> tuple[Tensor, int]:
    """Whether the signal is as it was a stride before. Looking every 40 ms or so is quick."""
    stride = max(1, int(fs / 25))
    return x[..., stride::stride] == x[..., :-stride:stride], stride


def has_run(mask: Tensor, needed: int) -> Tensor:
    """Whether so many values in a row are true, along the last axis."""
    spanned = 1
    while spanned < needed:  # each round doubles the run that a true value stands for
        further = min(spanned, needed - spanned)
        mask, spanned = mask[..., :-further] & mask[..., further:], spanned + further
    return mask.any(-1)


def flat_spans(x: Tensor, fs: float, shortest_s: float) -> Tensor:
    level, stride = _level(x, fs)
    spans = marked_spans(level) * stride
    return spans[span_lengths(spans) >= shortest_s * fs]


def _is_straight(x: Tensor) -> bool:
    """Whether it slopes, and keeps within one of its own steps of its chord, as rounding would."""
    chord = torch.lerp(x[0], x[-1], torch.linspace(0, 1, x.shape[0], device=x.device))
    step = float(x.diff().abs().max())
    return step > 0 and float((x - chord).abs().max()) <= 1.1 * step


class Faults(nn.Module):
    """A signal at ``fs`` to the same with lines across its faults, its stretches, and its gaps.

    A gap of over ``longest_gap_s``, or at either end, parts the stretches. The others lie in them.
    """

    mains: Tensor
    none: Tensor

    def __init__(self, fs: float, longest_gap_s: float) -> None:
        super().__init__()
        self.fs, self.longest_gap_s = float(fs), longest_gap_s
        self.bridged_s = 0.04  # a gap this brief cannot hide a QRS
        # A flat run is a dropout. A coarse recorder is often flat between beats, and needs longer.
        self.dropout_s, self.flat_s, self.often_flat = 0.3, 2.0, 0.02
        self.line_s, self.straight_mv = 0.8, 0.011  # the second is two steps of a coarse recorder
        self.probe_s, self.hum_share, self.heartless, self.hum_least_fs = 0.2, 0.9, 0.04, 125.0
        self.spike_mv, self.spike_reach, self.spike_least_fs = 0.5, math.ceil(0.003 * fs), 240.0
        # An orthonormal basis of an offset and of hum at 50 and 60 Hz.
        time = torch.arange(round(self.probe_s * fs), dtype=torch.float64)[:, None] / fs
        phase = 2 * math.pi * time * torch.tensor([50, 60])
        waves = torch.cat([torch.ones_like(time), phase.sin(), phase.cos()], 1)
        self.register_buffer("mains", torch.linalg.qr(waves).Q.float(), persistent=False)
        self.register_buffer("none", torch.zeros(0, 2, dtype=torch.long), persistent=False)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        missing, size = missing_spans(x), x.shape[0]
        x, drawn = with_lines(x, missing), self._drawn_lines(x)
        dead, others = self._dropouts(x), torch.cat([self._hum_alone(x), drawn])
        dead = merged(torch.cat([dead, others])) if others.shape[0] > 0 else dead
        x = with_lines(x, dead)
        x = with_lines(x, self._spikes(x))
        if dead.shape[0] + missing.shape[0] == 0:
            return x, torch.tensor([[0, size]], device=x.device), dead
        gaps = merged(torch.cat([dead, missing[span_lengths(missing) > self.bridged_s * self.fs]]))
        long = span_lengths(gaps) > self.longest_gap_s * self.fs
        parting = long | (gaps[:, 0] == 0) | (gaps[:, 1] == size)
        return x, left_free(gaps[parting], size), gaps[~parting]

    def are_sound(self, leads: Tensor) -> Tensor:
        """Which of ``(leads, samples)`` surely have no fault. It is one quick look for them all."""
        lowest, highest = torch.aminmax(leads, dim=-1)
        whole = (lowest > -_ABSURD_MV) & (highest < _ABSURD_MV)
        even, needed, _ = self._even_slopes(leads)
        suspect = self._is_ever_flat(leads) | has_run(even, needed) | self._may_hum(leads)
        if self.fs >= self.spike_least_fs and leads.shape[-1] > 6 * self.spike_reach:
            suspect = suspect | (self._turns(leads).amax(-1) >= 2 * self.spike_mv)
        return whole & ~suspect

    def _is_ever_flat(self, x: Tensor) -> Tensor:
        level, stride = _level(x, self.fs)
        return has_run(level, math.ceil((self.dropout_s - 0.1) * self.fs / stride))

    def _dropouts(self, x: Tensor) -> Tensor:
        """Zeros, or a held value, where a packet was lost or a lead came off."""
        if not bool(self._is_ever_flat(x)):
            return self.none
        flat = marked_spans(x[1:] == x[:-1]) + torch.arange(2, device=x.device)
        seconds = span_lengths(flat) / self.fs
        brief = seconds[(seconds > self.dropout_s / 3) & (seconds < self.dropout_s)]
        coarse = float(brief.sum()) > self.often_flat * x.shape[0] / self.fs
        return flat[seconds >= (self.flat_s if coarse else self.dropout_s)]

    def _even_slopes(self, x: Tensor) -> tuple[Tensor, int, int]:
        """Where it looks straight from afar; how many such steps make a line; and their stride."""
        stride = max(1, int(0.1 * self.fs))
        rise = x[..., ::stride].diff()
        even = (rise.diff().abs() < self.straight_mv) & (rise[..., 1:] * rise[..., :-1] >= 0)
        return even, int(self.line_s * self.fs / stride) - 2, stride

    def _drawn_lines(self, x: Tensor) -> Tensor:
        """Where a dropout was filled by interpolation: a slope that never once turns back.

        A living tracing has noise, however little. Only what looks straight from afar is examined.
        """
        even, needed, stride = self._even_slopes(x)
        if not bool(has_run(even, needed)):
            return self.none
        straight = marked_spans(even)
        found = [self.none]
        for span in straight[span_lengths(straight) >= needed] * stride:
            first = max(int(span[0]) - stride, 0)
            own = x[first : int(span[1]) + 3 * stride]
            steps = own.diff()
            gentle = steps.abs() <= 2 * steps.abs().median() + self.straight_mv / 2
            for onward in [steps >= 0, steps <= 0]:
                lines = marked_spans(onward & gentle)
                for line in lines[span_lengths(lines) >= self.line_s * self.fs]:
                    if _is_straight(own[line[0] + stride // 2 : line[1] - stride // 2]):
                        found.append((first + line + torch.arange(2, device=x.device))[None])
        return torch.cat(found)

    def _hum_and_rest(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        frames = frames - frames[..., :1]
        parts = exact_matmul(frames, self.mains).square()
        return parts[..., 1:].sum(-1), (frames * frames).sum(-1) - parts.sum(-1)

    def _may_hum(self, x: Tensor) -> Tensor:
        size = self.mains.shape[0]
        if self.fs < self.hum_least_fs or x.shape[-1] < size:
            return torch.zeros(x.shape[:-1], dtype=torch.bool, device=x.device)
        hum, rest = self._hum_and_rest(x.unfold(-1, size, 5 * size))
        return rest.sub(hum, alpha=1 - self.hum_share).amin(-1) < -1e-9

    def _hum_alone(self, x: Tensor) -> Tensor:
        """Mains hum with no heartbeat under it for longer than any usual interval."""
        if not bool(self._may_hum(x)):
            return self.none
        size = self.mains.shape[0]
        hum, rest = self._hum_and_rest(x.unfold(0, size, size))
        # Hum can dwarf a heart, too; its beats then still stand out from the rest of what is left.
        humming = marked_spans(hum * self.heartless > rest + 1e-9)
        found = [self.none]
        for span in humming[span_lengths(humming) >= self.flat_s / self.probe_s]:
            left, power = rest[span[0] : span[1]], hum[span[0] : span[1]].mean()
            if bool(left.quantile(0.9) < 5 * left.quantile(0.2) + 1e-5 * power):
                found.append(span[None] * size)
        return torch.cat(found)

    def _turns(self, x: Tensor) -> Tensor:
        """Few signals turn as sharply as a spike anywhere, which is quick to see."""
        reach = self.spike_reach
        beside = x[..., : -2 * reach] + x[..., 2 * reach :]
        return beside.sub_(x[..., reach:-reach], alpha=2).abs_()

    def _spikes(self, x: Tensor) -> Tensor:
        """A pacing spike rises and falls in a few milliseconds. A QRS is as steep for longer."""
        reach = self.spike_reach
        if self.fs < self.spike_least_fs or x.shape[0] <= 6 * reach:
            return self.none
        turn = self._turns(x)
        if float(turn.max()) < 2 * self.spike_mv:
            return self.none
        at = (turn[2 * reach : -2 * reach] >= 2 * self.spike_mv).nonzero() + 3 * reach
        at = at[(x[at] - x[at - 1]).abs()[:, 0] > self.spike_mv / reach]
        around = x[at + reach * torch.arange(-2, 3, device=x.device)]
        far_before, before, tip, after, far_after = around.unbind(1)
        height = torch.minimum((tip - before).abs(), (tip - after).abs())
        slope = torch.maximum((before - far_before).abs(), (after - far_after).abs())
        turns = (tip - before) * (tip - after) > 0
        tips = at[turns & (height > (3 * slope).clamp_min(self.spike_mv))]
        return merged(torch.cat([tips - reach, tips + 2 * reach + 1], 1))
