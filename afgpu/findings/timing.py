"""The interval that ends at each beat. None spans a gap in the recording."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.medians import running_median
from afgpu.dsp.padding import held_from_marked, neighbours
from afgpu.dsp.ticks import elapsed, in_ticks, never, occurs, seconds, ticks


class Timing(NamedTuple):
    """The beats' ``times`` in seconds, and the interval that ends at each, as ``(batch, beats)``.

    A row has ``counts`` beats, which are ``present``; its other slots are padding.
    ``log`` is the natural log of the interval in seconds, so that differences are shares. Where
    it is not ``known``, it repeats the last that was. ``usual`` is the median of nine.
    """

    times: Tensor
    present: Tensor
    counts: Tensor
    known: Tensor
    log: Tensor
    usual: Tensor


def meets_gap(start: Tensor, end: Tensor, gaps: Tensor) -> Tensor:
    """Whether each stretch ``(batch, n)`` overlaps one of ``(batch, gaps, 2)``."""
    firsts, lasts = ticks(gaps).movedim(-1, 0).contiguous().unbind()
    begun = torch.searchsorted(firsts, ticks(end).contiguous())
    return begun > torch.searchsorted(lasts, ticks(start).contiguous(), right=True)


def near_gap(times: Tensor, before_s: float, after_s: float, gaps: Tensor) -> Tensor:
    """Return whether a gap lies within so many seconds before or after each time."""
    at = ticks(times)
    return meets_gap(at - in_ticks(before_s), at + in_ticks(after_s), gaps)


def gaps_that_matter(beats: Tensor, gaps: Tensor, slit_s: float = 0.205) -> Tensor:
    """Leave out the slits, too brief to hide much, whose interval is too short to hide a beat.

    ``beats`` and the result are in ticks.
    """
    timing, gaps = timing_of(beats), ticks(gaps)
    short = neighbours(timing.log, timing.counts, 4).sort(-1).values[..., 1]
    # That is 1.6 times the second shortest of nine, as most of them may hide a beat too.
    doubled = timing.log - short > 0.47
    closing = torch.searchsorted(beats.contiguous(), gaps[..., 0].contiguous())
    hides = doubled.gather(1, closing.clamp_max(beats.shape[1] - 1))
    matters = hides | (gaps[..., 1] - gaps[..., 0] > in_ticks(slit_s))
    return gaps.masked_fill(~matters[..., None], never()).sort(1).values


def in_seconds(timing: Timing) -> Timing:
    """Return a timing in seconds, as a user's finding takes it. Shipped ones also take ticks."""
    times, present, counts, known, log, usual = timing
    return Timing(seconds(times), present, counts, known, log, usual)


def earlier(values: Tensor, beats: int = 1) -> Tensor:
    """The value that many beats before; zero where there is none."""
    return pad(values, [beats, 0]).narrow(-1, 0, values.shape[-1])


def lagged(values: Tensor, lags: int) -> Tensor:
    """Return the values 1, 2... beats before, ``(lags, ..., beats)``."""
    wide, size = pad(values, [lags, 0]), values.shape[-1]
    return torch.stack([wide.narrow(-1, lags - 1 - at, size) for at in range(lags)])


def lagged_products(curves: Tensor, lags: int) -> list[Tensor]:
    """Return each beat's dot product with those 1, 2... before, of ``(batch, samples, beats)``."""
    return [
        pad((curves[..., lag:] * curves[..., :-lag]).sum(1), [lag, 0]) for lag in range(1, lags + 1)
    ]


def later(values: Tensor, beats: int = 1) -> Tensor:
    """Return each beat's value from so many beats later, or zero past the end."""
    return pad(values, [0, beats])[..., beats:]


def timing_of(beats: Tensor, gaps: Tensor | None = None, longest_s: float = 6.0) -> Timing:
    """Return the intervals of beat times ``(batch, beats)``, in seconds or ticks as given.

    A longer silence than any pause is a gap.
    """
    present = occurs(beats)
    times = beats.masked_fill(~present, 0)
    before = torch.cat([times[:, :1], times[:, :-1]], 1)
    interval = elapsed(before, times)
    known = present & (interval > 0) & (interval < longest_s)
    known = known if gaps is None else known & ~meets_gap(before, times, gaps)
    log = interval.clamp(0.2, 3.0).log()
    log = held_from_marked(log, known)
    counts = present.sum(-1)
    return Timing(times, present, counts, known, log, running_median(log, counts, 4))


def change(timing: Timing) -> Tensor:
    """Return the log of each interval over the one before, or zero unless both are known."""
    return pad(timing.log.diff() * (timing.known[:, 1:] & timing.known[:, :-1]), [1, 0])


def changes(timing: Timing, lags: int) -> Tensor:
    """The same over 1, 2... beats: ``(lags, batch, beats)``."""
    return (timing.log - lagged(timing.log, lags)) * (timing.known & lagged(timing.known, lags))
