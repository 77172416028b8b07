"""Reading labelled recordings for training, at a model's rate."""

import errno
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from afgpu.datasets.labelled import Labelled
from afgpu.dsp.resample import Resample
from afgpu.errors import ReadError
from afgpu.io.reader import named_error, read
from afgpu.io.recording import Beats, Channel, ReadOptions, Recording

_resampler = lru_cache(Resample)
_DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
Loaded = TypeVar("Loaded")


def signal_at(
    lead: Channel, start_s: float, end_s: float, fs: float, least_known: float = 0.99
) -> Tensor | None:
    """A stretch of a lead at another rate, or None if too much of it is missing."""
    x = lead.read(round(start_s * lead.fs), min(round(end_s * lead.fs), lead.length))
    known = np.isfinite(x)
    if known.mean() < least_known:
        return None
    if not known.all():
        x = np.interp(np.arange(len(x)), np.flatnonzero(known), x[known]).astype(np.float32)
    return _resampler(lead.fs, fs)(torch.from_numpy(x)[None])[0].clone()


def open_signal(item: Labelled, options: ReadOptions) -> Recording:
    recording = item.open(options)
    if isinstance(recording, Beats):
        raise ReadError("it holds no signal; only the rr model trains on beats")
    if recording.duration_s < 5:
        raise ReadError("it is shorter than 5 s")
    return recording


def each_readable(
    items: Iterable[Labelled], load: Callable[[Labelled], Iterable[Loaded]]
) -> list[Loaded]:
    """All that ``load`` gives for the recordings. An unreadable one only warns."""
    loaded: list[Loaded] = []
    for item in items:
        try:
            with torch.no_grad():
                loaded += load(item)
        except (ReadError, OSError) as error:
            if isinstance(error, OSError) and error.errno in _DISK_FULL:
                raise
            warnings.warn(f"left out {named_error(item.path, error)}", stacklevel=3)
    return loaded


def noise_tracks(paths: Sequence[str]) -> list[Tensor]:
    """The first two thirds of each lead; the rest is left for testing."""
    leads = [lead for path in paths for lead in read(path).leads]
    tracks = [signal_at(lead, 0, lead.duration_s * 2 / 3, 100.0) for lead in leads]
    return [track for track in tracks if track is not None]
