"""Moments as ticks: whole nanoseconds in int64, which is a sample's number and a fraction in one.

A beat's time needs more digits than float32 has, and most GPUs are very slow at float64 or lack it.
Each function takes ticks, or seconds in floating point. A slot without a moment is inf in seconds,
and :func:`never` in ticks.
"""

import torch
from torch import Tensor


def never() -> int:
    """Later than any moment, with room to add to it. It is exact in float32, as ONNX needs."""
    return 3 << 60


def in_ticks(seconds: float) -> int:
    """Return a number of seconds in ticks."""
    return int(seconds * 1e9 + (0.5 if seconds > 0 else -0.5))


def ticks(moments: Tensor) -> Tensor:
    """Return moments in ticks, whether they are given in seconds or in ticks."""
    if not moments.is_floating_point():
        return moments
    return (moments.detach().double() * 1e9).round().clamp_max(float(never())).long()


def seconds(moments: Tensor) -> Tensor:
    """Return moments in seconds, as float64, with inf for padding."""
    if moments.is_floating_point():
        return moments
    return torch.where(occurs(moments), moments.double() / 1e9, torch.inf)


def occurs(moments: Tensor) -> Tensor:
    """Return which moments are real, and are not padding."""
    return moments.isfinite() if moments.is_floating_point() else moments < never()


def elapsed(start: Tensor, end: Tensor) -> Tensor:
    """Seconds, in float32."""
    return (end - start).float() if end.is_floating_point() else (end - start).float() * 1e-9


def of_samples(samples: Tensor, fractions: Tensor, fs: float) -> Tensor:
    """The ticks of a whole number of samples and a float32 fraction."""
    period = 1e9 / fs
    rest = fractions * period
    if period != int(period):
        rest = rest + samples * (period - int(period))
    return samples * int(period) + rest.long()


def samples_and_fractions(moments: Tensor, fs: float) -> tuple[Tensor, Tensor]:
    """Return each moment's sample at ``fs`` and its fraction, which has the seconds' gradient."""
    if moments.is_floating_point():
        whole = (moments * fs).floor()
        return whole.long(), moments * fs - whole
    period = in_ticks(1 / fs)
    return moments // period, (moments % period) / period


def nearest_samples(moments: Tensor, fs: float) -> Tensor:
    """Return the number of the sample at ``fs`` that is nearest to each moment."""
    period = in_ticks(1 / fs)
    return (ticks(moments) + period // 2) // period
