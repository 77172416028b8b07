"""What a recorder puts in a signal that no heart did: gaps, dropouts, lines, hum and spikes."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, max_pool2d, pad

from afgpu.dsp.padding import (
    compact,
    is_tracing,
    next_marked,
    nothing_in,
    occupied_width,
    previous_marked,
    row_lengths,
    valid_mask,
)
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.spans import no_spans, runs
from afgpu.dsp.ticks import never
from afgpu.dsp.windows import chosen_steps, frames, in_whole_frames


def _numbered(x: Tensor) -> Tensor:
    return torch.arange(x.shape[1], device=x.device).expand_as(x)


def _neighbours(mask: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample, the places of the last before it and the first after it that are false."""
    places, others = _numbered(mask), ~mask
    after = next_marked(places, others, float(never())).clamp_max(mask.shape[1])
    return previous_marked(places, others, -1.0), after


def run_lengths(mask: Tensor) -> Tensor:
    """Return the length of the run of true values that each of ``(rows, samples)`` is in."""
    before, after = _neighbours(mask)
    return (after - before - 1) * mask


def with_lines(x: Tensor, lost: Tensor, lengths: Tensor) -> Tensor:
    """Return the rows with a straight line across what is ``lost``, or a level one at an end."""
    if nothing_in(lost):
        return x
    before, after = _neighbours(lost)
    x, ends = x.masked_fill(lost, 0.0), lengths[:, None]
    after = torch.where(after < ends, after, before)
    before = torch.where(before < 0, after, before)
    share = (_numbered(x) - before).to(x.dtype) / (after - before).clamp_min(1)
    line = torch.lerp(x.gather(1, before.clamp_min(0)), x.gather(1, after.clamp_min(0)), share)
    return torch.where(lost, line, x)


def _highest(x: Tensor, count: int) -> Tensor:
    """The highest of each step of ``(n, rows, steps)`` and the ``count - 1`` after it."""
    wide = pad(x, [0, count - 1])
    if is_tracing():  # which would take max_pool1d's length for a constant
        return max_pool2d(wide, [1, count], [1, 1])
    return max_pool1d(wide, count, 1)


def _spread(mask: Tensor, before: int, after: int) -> Tensor:
    """True also for so many steps before and after each that is."""
    wide = pad(mask.float(), [after, 0])[None]
    return _highest(wide, before + after + 1)[0].narrow(1, 0, mask.shape[1]) > 0


def _run_starts(mask: Tensor, count: int) -> Tensor:
    """Whether each step is true, and so are the ``count - 1`` after it."""
    spanned = 1
    while spanned < count:  # each round doubles the run that a true value stands for
        further = min(spanned, count - spanned)
        mask, spanned = mask & pad(mask, [0, further])[:, further:], spanned + further
    return mask


def _each_sample(mask: Tensor, step: int, size: int) -> Tensor:
    return mask[..., None].expand(-1, -1, step).flatten(1).narrow(1, 0, size)


class Faults(nn.Module):
    """Rows of mV at ``fs`` to the same with lines across their faults, and their gaps.

    The rows are ``(rows, samples)``, with NaN for what is missing. The gaps are spans of samples,
    as in :mod:`afgpu.dsp.spans`. Faults are rare, so a quick look picks the seconds that may hold
    one, and only those are examined.
    """

    mains: Tensor

    def __init__(self, fs: float) -> None:
        super().__init__()
        self.cached_samples = 700_000  # at once on the CPU, so that no row is padded to a worse one
        self.absurd_mv = 1e7  # a sample that can only stand for a missing one
        self.bridged = int(0.04 * fs)  # a gap this brief cannot hide a QRS
        self.cell = round(0.1 * fs)
        # A flat run is a dropout. A coarse recorder is often flat between beats, and needs longer.
        self.brief, self.dropout, self.flat = 0.1 * fs, 0.3 * fs, 2.0 * fs
        self.line_cells, self.straight_mv = 7, 0.011  # the second is two steps of a coarse recorder
        self.hears_hum, self.hum_probes, self.heartless = fs >= 125, 10, 0.04
        self.sees_spikes, self.spike_mv, self.spike_reach = fs >= 240, 0.5, math.ceil(0.003 * fs)
        # An orthonormal basis of an offset and of hum at 50 and 60 Hz, for a probe of two cells.
        time = torch.arange(2 * self.cell, dtype=torch.float64)[:, None] / fs
        phase = 2 * math.pi * time * torch.tensor([50, 60])
        waves = torch.cat([torch.ones_like(time), phase.sin(), phase.cos()], 1)
        self.register_buffer("mains", torch.linalg.qr(waves).Q.float(), persistent=False)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        lengths = row_lengths(x, lengths)
        if is_tracing():
            whole, lost = self.examined(in_whole_frames(x, 2 * self.cell), lengths)
            return whole.gather(1, _numbered(x)), runs(
                lost, _numbered(lost), _numbered(lost) + 1, True
            )
        if not x.is_cpu or x.numel() <= self.cached_samples:
            return self._mended(x, lengths)
        rows = max(self.cached_samples // x.shape[1], 1)
        parts = [
            self._mended(x[at : at + rows], lengths[at : at + rows])
            for at in range(0, x.shape[0], rows)
        ]
        slots = max([gaps.shape[1] for _, gaps in parts])
        every = [
            torch.cat([gaps, no_spans(y).expand(-1, slots - gaps.shape[1], -1)], 1)
            for y, gaps in parts
        ]
        return torch.cat([y for y, _ in parts]), torch.cat(every)

    def _mended(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        suspect = self._suspect_seconds(x.detach(), lengths)
        if nothing_in(suspect):
            return x, no_spans(x)
        if not x.is_cpu:
            return self._in_seconds(x, lengths, suspect)
        rows = suspect.any(1).nonzero()[:, 0]
        mended, gaps = self._in_seconds(x[rows], lengths[rows], suspect[rows])
        every = no_spans(x).expand(-1, gaps.shape[1], -1).index_copy(0, rows, gaps)
        return x.index_copy(0, rows, mended), every

    def _in_seconds(self, x: Tensor, lengths: Tensor, suspect: Tensor) -> tuple[Tensor, Tensor]:
        """Examine each row's suspect seconds, laid end to end, and put them back."""
        size, count = 10 * self.cell, suspect.shape[1]
        chosen = compact(_numbered(suspect), suspect, float(count), occupied_width(suspect, True))
        seconds = pad(x, [0, (count + 1) * size - x.shape[1]]).unflatten(1, [-1, size])
        held = (lengths[:, None] - chosen * size).clamp(0, size).sum(1)
        mended, lost = self.examined(chosen_steps(seconds, chosen).flatten(1), held)
        mended = mended.unflatten(1, [-1, size])
        seconds = seconds.scatter(1, chosen[..., None].expand_as(mended), mended)
        x = seconds.flatten(1)[:, : x.shape[1]]
        if nothing_in(lost):
            return x, no_spans(x)
        places = (chosen[..., None] * size + torch.arange(size, device=x.device)).flatten(1)
        return x, runs(lost, places, places + 1, True)

    def _suspect_seconds(self, x: Tensor, lengths: Tensor) -> Tensor:
        """``(rows, seconds)``: those that may hold a fault, and three either side of them."""
        cell = self.cell
        if self.sees_spikes:  # few signals turn as sharply as a spike, and NaN is seen too
            turns = self._turns(x, self.spike_reach)
            odd = ~(frames(turns, cell).amax(-1) < 2 * self.spike_mv)
            if not nothing_in(odd):  # a tall QRS may do so, but then turns further from afar
                narrow = self._turns(x, 2 * self.spike_reach).mul_(-0.75).add_(turns)
                sharp = torch.minimum(narrow, turns.sub_(2 * self.spike_mv))
                absurd = ~(frames(turns, cell).amax(-1) < self.absurd_mv)
                odd = odd & (absurd | ~(frames(sharp, cell).amax(-1) < 0))
        else:
            odd = ~(frames(x, cell).sum(-1).abs() < self.absurd_mv)
        firsts, recorded = x[:, ::cell], valid_mask((lengths + cell - 1) // cell, odd.shape[1])
        rise = pad(firsts.diff(), [0, 1], value=1.0)
        middles = pad(x[:, cell // 2 :: cell], [0, 1])[:, : odd.shape[1]]
        flat = _run_starts((rise == 0) & (middles == firsts) & pad(recorded[:, 1:], [0, 1]), 2)
        following = pad(rise[:, 1:], [0, 1], value=9.0)
        even = ((following - rise).abs() < self.straight_mv) & (following * rise >= 0) & recorded
        odd = odd | flat | _run_starts(even, self.line_cells - 1)
        suspect = frames(odd & recorded, 10).any(-1)
        if self.hears_hum:
            hum, rest = self._hum_and_rest(x.unfold(1, 2 * cell, 10 * cell))
            humming = hum * self.heartless > rest + 1e-9
            suspect = suspect | pad(humming, [0, suspect.shape[1] - humming.shape[1]])
        return _spread(suspect, 3, 3)

    def _turns(self, x: Tensor, reach: int) -> Tensor:
        """The size of the second difference over so many samples, and zero at the ends."""
        turns = x.new_empty(x.shape)
        turns[:, :reach], turns[:, -reach:] = 0 * x[:, :reach], 0 * x[:, -reach:]
        inner = torch.add(x[:, : -2 * reach], x[:, 2 * reach :], out=turns[:, reach:-reach])
        inner.sub_(x[:, reach:-reach], alpha=2).abs_()
        return turns

    def examined(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mended rows, and which of their samples lie in a gap."""
        valid = valid_mask(lengths, x.shape[1])
        missing = ~(x.abs() < self.absurd_mv)
        x = with_lines(x.masked_fill(missing | ~valid, 0.0), missing & valid, lengths)
        signal = x.detach().masked_fill(~valid, 9.0)  # which no line or hum runs on into
        dead = self._dropouts(signal, valid) | self._drawn_lines(signal)
        dead = (dead | self._hum_alone(signal) if self.hears_hum else dead) & valid
        x = with_lines(
            x, dead | (self._spikes(signal) & valid) if self.sees_spikes else dead, lengths
        )
        missing = missing & valid
        return x, dead if nothing_in(missing) else dead | (run_lengths(missing) > self.bridged)

    def _dropouts(self, x: Tensor, valid: Tensor) -> Tensor:
        """Zeros, or a held value, where a packet was lost or a lead came off."""
        level = pad(x[:, 1:] == x[:, :-1], [1, 0]) & valid
        if not is_tracing() and x.is_cpu and nothing_in(_run_starts(level, int(self.dropout) - 1)):
            return torch.zeros_like(level)
        size = run_lengths(level) + 1
        brief = frames((size > self.brief) & (size < self.dropout), self.cell).any(-1)
        coarse = _each_sample(_spread(brief, 25, 25), self.cell, x.shape[1])
        held = (size >= self.flat) | ((size >= self.dropout) & ~coarse)
        return held | pad(held[:, 1:], [0, 1])

    def _drawn_lines(self, x: Tensor) -> Tensor:
        """Where a dropout was filled by interpolation: an even slope that never once turns back.

        A living tracing has noise, however little. Rounding may change a cell's rise by one step.
        """
        steps, count = frames(pad(x.diff(), [0, 1], value=9.0), self.cell), self.line_cells
        rise = steps.sum(-1)
        extremes = torch.stack([steps.amax(-1), -steps.amin(-1), rise, -rise])
        up, down, most, least = _highest(extremes, count).unbind()
        unevenness, step = most + least, torch.maximum(up, down)
        straight = (unevenness <= 1.1 * step) & (unevenness < self.straight_mv) & (step > 0)
        lines = straight & (torch.minimum(up, down) <= 0)
        return _each_sample(_spread(lines, 0, count - 1), self.cell, x.shape[1])

    def _hum_and_rest(self, probes: Tensor) -> tuple[Tensor, Tensor]:
        probes = probes - probes[..., :1]
        parts = exact_matmul(probes, self.mains.to(probes.dtype)).square()
        return parts[..., 1:].sum(-1), (probes * probes).sum(-1) - parts.sum(-1)

    def _hum_alone(self, x: Tensor) -> Tensor:
        """Mains hum with no heartbeat under it for longer than any usual interval.

        Hum can dwarf a heart, too. Its beats then still stand out from the rest of what is left.
        """
        hum, rest = self._hum_and_rest(frames(x, 2 * self.cell))
        clean = (hum * self.heartless <= rest + 1e-9).to(x.dtype)
        extremes = torch.stack([pad(clean[:, :-1], [0, 1], value=1.0), rest, -rest, hum])
        any_clean, most, least, power = _highest(extremes, self.hum_probes).unbind()
        alone = (any_clean == 0) & (most < 1e-5 * power - 6 * least)
        return _each_sample(_spread(alone, 0, self.hum_probes - 1), 2 * self.cell, x.shape[1])

    def _spikes(self, x: Tensor) -> Tensor:
        """A pacing spike rises and falls in a few milliseconds. A QRS is as steep for longer."""
        reach, size = self.spike_reach, x.shape[1]
        steps = pad(x[:, reach:] - x[:, :-reach], [2 * reach, 2 * reach])
        rise, fall = steps.narrow(1, reach, size), -steps.narrow(1, 2 * reach, size)
        height = torch.maximum(torch.minimum(rise, fall), -torch.maximum(rise, fall))
        slope = torch.maximum(
            steps.narrow(1, 0, size).abs(), steps.narrow(1, 3 * reach, size).abs()
        )
        tips = height > (3 * slope).clamp_min(self.spike_mv)
        if nothing_in(tips):
            return tips
        return _spread(
            tips & (pad(x.diff(), [1, 0]).abs() > self.spike_mv / reach), reach, 2 * reach
        )
