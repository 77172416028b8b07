"""Scoring from Python: arrays, tensors, open recordings or paths."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from afgpu.analysis.analyser import Analyser
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.io.given import recordings_of
from afgpu.io.recording import AnyRecording, ReadOptions
from afgpu.models.checkpoint import choose_device, load
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Model

ModelGiven = str | Path | Model | None
_shipped = lru_cache(8)(load)


def analyser_for(model: ModelGiven, options: ScoreOptions) -> Analyser:
    """A model that is passed in stays on its device unless one is named."""
    device = options.device
    if isinstance(model := getattr(model, "model", model), Model):
        loaded = (model.to(choose_device(device)) if device else model).eval()
        return Analyser(replace(options, model=model.name), loaded)
    name = model or ("rr" if options.beats else "default")
    loader = _shipped if name in DESIGNS and not options.compile else load
    return Analyser(replace(options, model=str(model) if model else None), loader(name, device))


def opened(analyser: Analyser, signal: Any) -> tuple[list[AnyRecording], bool]:
    """Whatever was passed, as open recordings, and whether it was a batch."""
    intervals = not analyser.model.design.needs_signal
    return recordings_of(signal, replace(analyser.options.reading, intervals=intervals))


def score(
    signal: Any,
    fs: float | None = None,
    model: ModelGiven = None,
    *,
    lead: str | int | None = None,
    units: str | None = None,
    min_episode_s: float = 30.0,
    device: str | None = None,
) -> Result | list[Result]:
    """Find AF in one recording, or in several.

    Args:
        signal: An array or tensor ``(samples,)``, a path or a :class:`Recording`, which gives a
            :class:`Result`. ``(batch, samples)``, or a list of any of those, gives a list of them.
            Missing samples are NaN.
        fs: The sampling rate in Hz, of an array or of a file that states none.
        model: A shipped model's name, a checkpoint's path, or a loaded model.
        lead: A lead's name or position. With it, a 2-D array is one recording's leads.
        units: ``V``, ``mV`` or ``uV``. An array is in millivolts unless this says otherwise.
        min_episode_s: The shortest episode in a recording of over 64 s.
        device: ``cpu``, ``cuda`` or ``cuda:N``. CUDA if there is one.

    Raises:
        ReadError: If a recording cannot be read, or is shorter than 5 s.
        UsageError: If an argument is wrong.

    >>> result = afgpu.score("night.edf")
    >>> result.label, len(result.episodes)
    ('af', 1)
    >>> signal = afgpu.read("night.edf").signal
    >>> [one.label for one in afgpu.score([signal[:5000], signal[30000:37500]], fs=250)]
    ['normal', 'af']
    """
    reading = ReadOptions.given(lead, fs, units)
    analyser = analyser_for(model, ScoreOptions(None, reading, None, min_episode_s, device))
    recordings, batch = opened(analyser, signal)
    results = analyser.score(recordings)
    return results if batch else results[0]
