"""Scoring from Python: arrays, tensors, open recordings or paths."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afgpu.analysis.analyser import Analyser
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.errors import ReadError, UsageError
from afgpu.io.reader import named_error, open_file
from afgpu.io.recording import AnyRecording, Beats, Channel, ReadOptions, Recording, check_limits
from afgpu.models.checkpoint import choose_device, load
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Model

_shipped = lru_cache(8)(load)


def analyser_for(
    model: str | Path | Model | None, min_episode_s: float, device: str | None
) -> Analyser:
    """A model that is passed in stays on its device unless one is named."""
    chosen = model.name if isinstance(model, Model) else str(model) if model else None
    options = ScoreOptions(chosen, min_episode_s=min_episode_s, device=device)
    if isinstance(model, Model):
        return Analyser(options, (model.to(choose_device(device)) if device else model).eval())
    name = model or "default"
    return Analyser(options, (_shipped if name in DESIGNS else load)(name, device))


def as_samples(signal: Any) -> np.ndarray:
    if isinstance(signal, torch.Tensor):
        signal = signal.detach().cpu().float()
    values = np.asarray(signal)
    if values.dtype.kind not in "fiu":
        raise UsageError(f"a signal is an array of real numbers, not of {values.dtype}")
    return values


def recording_of(values: np.ndarray, fs: float) -> Recording:
    lead = Channel.of(values, float(fs), "signal", "mV")
    check_limits(lead)
    return Recording(Path("signal"), (lead,))


def recordings_of(
    signal: Any, fs: float | None, intervals: bool = False
) -> tuple[list[AnyRecording], bool]:
    """Whatever was passed, as open recordings, and whether it was a batch."""
    if isinstance(signal, str | Path):
        return [open_file(signal, ReadOptions(fs=fs, intervals=intervals))], False
    if isinstance(signal, Recording | Beats):
        return [signal], False
    if fs is None:
        raise UsageError("an array needs its sampling rate: pass fs")
    values = as_samples(signal)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim not in (1, 2) or (values.ndim == 2 and values.shape[1] <= 64):
        raise UsageError(f"a signal is (samples,) or (batch, samples), not {values.shape}")
    return [recording_of(row, fs) for row in np.atleast_2d(values)], values.ndim == 2


def score(
    signal: Any,
    fs: float | None = None,
    model: str | Path | Model | None = None,
    *,
    min_episode_s: float = 30.0,
    device: str | None = None,
) -> Result | list[Result]:
    """Find AF in millivolts at ``fs`` Hz, in an open recording, or in a file.

    ``(samples,)`` gives a :class:`Result`, and ``(batch, samples)`` a list of them.
    """
    analyser = analyser_for(model, min_episode_s, device)
    recordings, batch = recordings_of(signal, fs, not analyser.model.design.needs_signal)
    try:
        results = analyser.score(recordings)
    except ReadError as error:
        raise named_error(recordings[0].path, error) from error
    return results if batch else results[0]
