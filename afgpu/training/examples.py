"""Labelled recordings as things to learn from: stretches of signal, or series of beats."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from afgpu.datasets.labels import Labelled
from afgpu.dsp.beats import BeatDetector
from afgpu.dsp.resample import Resample
from afgpu.errors import ReadError
from afgpu.io.formats.wfdb_annotations import Annotations, read_annotations
from afgpu.io.reader import named_error, open_file, read
from afgpu.io.recording import Beats, Channel, ReadOptions, Recording
from afgpu.io.spans import inside

_WINDOW_S, _WHOLE_S, _MOST_LEADS = 30.0, 64.0, 6
_resampler = lru_cache(Resample)
Loaded = TypeVar("Loaded")


@dataclass(frozen=True)
class Example:
    """Millivolts at the model's rate. ``ectopy`` is 1 with premature beats, NaN if unknown."""

    signal: Tensor
    label: str
    patient: str
    ectopy: float = math.nan


@dataclass(frozen=True)
class Series:
    """RR intervals in seconds, and which of them are AF.

    ``ventricular`` marks those that end in such a beat, and ``unsure`` those in flutter or noise.
    """

    rr: np.ndarray
    af: np.ndarray
    patient: str
    ventricular: np.ndarray | bool = False
    unsure: np.ndarray | bool = False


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


def _annotated(notes: Annotations, start: float, end: float) -> tuple[str | None, float]:
    """The label of a stretch that has one rhythm throughout, and its ectopy."""

    def share(spans: np.ndarray) -> float:
        return float(np.diff(spans.clip(start, end)).sum() / (end - start))

    af, flutter = share(notes.spans("AFIB")), share(notes.spans("AFL"))
    if af + flutter > 0 or share(notes.ventricular_flutter) > 0:
        return "af" if af > 0.9 else "flutter" if flutter > 0.9 else None, math.nan
    premature = int(np.diff(np.searchsorted(notes.ectopic, [start + 1, end - 1]))[0])
    return "other" if premature > 2 else "not_af", float(premature > 0)


def open_signal(item: Labelled, options: ReadOptions) -> Recording:
    recording = open_file(item.path, options)
    if isinstance(recording, Beats):
        raise ReadError("it holds no signal; only the rr model trains on beats")
    if recording.duration_s < 5:
        raise ReadError("it is shorter than 5 s")
    return recording


def _examples_of(item: Labelled, fs: float, options: ReadOptions) -> Iterator[Example]:
    recording = open_signal(item, options)
    duration = recording.duration_s
    notes = None if item.label else read_annotations(item.path.with_suffix(""), "atr", recording.fs)
    size = duration if duration <= _WHOLE_S else _WINDOW_S
    for start in np.arange(int(duration / size)) * size:
        label, ectopy = _annotated(notes, start, start + size) if notes else (item.label, math.nan)
        for lead in recording.leads[:_MOST_LEADS]:
            if label and (signal := signal_at(lead, start, start + size, fs)) is not None:
                yield Example(signal, label, item.patient, ectopy)


def each_readable(
    items: Iterable[Labelled], load: Callable[[Labelled], Iterable[Loaded]]
) -> list[Loaded]:
    """All that ``load`` gives for the recordings. An unreadable one only warns."""
    loaded: list[Loaded] = []
    for item in items:
        try:
            loaded += load(item)
        except (ReadError, OSError) as error:
            warnings.warn(f"left out {named_error(item.path, error)}", stacklevel=3)
    return loaded


def load_examples(
    items: Iterable[Labelled], fs: float, options: ReadOptions | None = None
) -> list[Example]:
    """Short recordings whole, long ones in 30 s windows; an unreadable one only warns."""
    return each_readable(items, lambda item: _examples_of(item, fs, options or ReadOptions()))


def _series_of(item: Labelled, options: ReadOptions, detector: BeatDetector) -> Iterator[Series]:
    if item.label is None:
        notes = read_annotations(item.path.with_suffix(""), "atr", options.fs)
        edges = np.searchsorted(notes.spans("AFIB").ravel(), notes.beats[1:])
        unsure = inside(notes.beats[1:], notes.spans("AFL", "NOISE"))
        ventricular = notes.beat_types[1:] == "V"
        yield Series(np.diff(notes.beats), edges % 2 == 1, item.patient, ventricular, unsure)
    elif item.label not in ("noisy", "flutter"):
        found = open_file(item.path, options)
        if isinstance(found, Beats):
            beats = [found.times]
        else:
            examples = _examples_of(item, detector.fs, options)
            beats = [detector(example.signal[None])[0].numpy() for example in examples]
        for times in beats:
            rr = np.diff(times[np.isfinite(times)])
            yield Series(rr, np.full(len(rr), item.label == "af"), item.patient)


def load_series(items: Iterable[Labelled], options: ReadOptions | None = None) -> list[Series]:
    """Annotated beats where a record has them, else detected ones."""
    detector = BeatDetector(100.0)
    series = each_readable(items, lambda item: _series_of(item, options or ReadOptions(), detector))
    return [one for one in series if len(one.rr) >= 8]


def noise_tracks(paths: Sequence[str]) -> list[Tensor]:
    """The first two thirds of each lead; the rest is left for testing."""
    leads = [lead for path in paths for lead in read(path).leads]
    tracks = [signal_at(lead, 0, lead.duration_s * 2 / 3, 100.0) for lead in leads]
    return [track for track in tracks if track is not None]
