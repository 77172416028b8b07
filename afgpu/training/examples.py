"""Labelled recordings as things to learn from: stretches of signal, or series of beats."""

import errno
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from afgpu.datasets.labelled import Labelled, LabelledSpan
from afgpu.dsp.beats import BeatDetector
from afgpu.dsp.resample import Resample
from afgpu.errors import ReadError
from afgpu.io.formats.wfdb_annotations import Annotations, read_annotations
from afgpu.io.reader import named_error, read
from afgpu.io.recording import AnyRecording, Beats, Channel, ReadOptions, Recording
from afgpu.io.spans import inside
from afgpu.training.cache import Cache

_WINDOW_S, _WHOLE_S, _MOST_LEADS = 30.0, 64.0, 6
_resampler = lru_cache(Resample)
_DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
Loaded = TypeVar("Loaded")


@dataclass(frozen=True)
class Example:
    """``signal`` is mV at the model's rate, as a tensor or in the cache.

    ``ectopy`` is 1 with premature beats, and NaN if that is not known.
    """

    signal: Any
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
    recording = item.open(options)
    if isinstance(recording, Beats):
        raise ReadError("it holds no signal; only the rr model trains on beats")
    if recording.duration_s < 5:
        raise ReadError("it is shorter than 5 s")
    return recording


def _examples_of(item: Labelled, fs: float, options: ReadOptions) -> Iterator[Example]:
    recording = open_signal(item, options)
    duration = recording.duration_s
    notes = None if item.label or item.spans else item.annotations(recording.fs, duration)
    whole = LabelledSpan(0.0, duration, str(item.label))
    for first, last, given in item.spans_within(duration) or [whole]:
        size = last - first if last - first <= _WHOLE_S else _WINDOW_S
        for start in first + np.arange(int((last - first) / size) * (size >= 5)) * size:
            label, ectopy = _annotated(notes, start, start + size) if notes else (given, math.nan)
            for lead in recording.leads[:_MOST_LEADS]:
                if label and (signal := signal_at(lead, start, start + size, fs)) is not None:
                    yield Example(signal, label, item.patient, ectopy)


def each_readable(
    items: Iterable[Labelled],
    load: Callable[[Labelled], Iterable[Loaded]],
    cache: Cache | None = None,
    kind: type | None = None,
    settings: object = None,
) -> list[Loaded]:
    """All that ``load`` gives for the recordings. An unreadable one only warns.

    A ``cache`` keeps them as dataclasses of a ``kind``, for as long as ``settings`` are the same.
    """
    loaded: list[Loaded] = []
    with cache.opened() if cache else nullcontext(), torch.no_grad():
        for item in items:
            try:
                loaded += (
                    cache.prepared(item, settings, kind, partial(load, item))
                    if cache
                    else load(item)
                )
            except (ReadError, OSError) as error:
                if isinstance(error, OSError) and error.errno in _DISK_FULL:
                    raise
                warnings.warn(f"left out {named_error(item.path, error)}", stacklevel=3)
    return loaded


def load_examples(
    items: Iterable[Labelled],
    fs: float,
    options: ReadOptions | None = None,
    cache: Cache | None = None,
) -> list[Example]:
    """Short recordings whole, long ones in 30 s windows; an unreadable one only warns."""
    load = partial(_examples_of, fs=fs, options=options or ReadOptions())
    return each_readable(items, load, cache, Example, (fs, options))


def _stretch(item: Labelled, found: AnyRecording, start: float, end: float, label: str) -> Labelled:
    """A labelled span as a recording of its own."""
    part: AnyRecording
    if isinstance(found, Beats):
        times = found.times[(found.times >= start) & (found.times < end)]
        part = replace(found, times=times - start, duration_s=end - start)
    else:
        lead = found.leads[0]
        samples = lead.read(round(start * lead.fs), min(round(end * lead.fs), lead.length))
        part = replace(found, leads=(Channel.of(samples, lead.fs),))
    return replace(item, label=label if end - start >= 5 else "noisy", spans=(), recording=part)


def _series_of(item: Labelled, options: ReadOptions, detector: BeatDetector) -> Iterator[Series]:
    if item.spans:
        found = item.open(replace(options, intervals=True))
        for start, end, label in item.spans_within(found.duration_s):
            yield from _series_of(_stretch(item, found, start, end, label), options, detector)
    elif item.label is None:
        notes = read_annotations(item.path.with_suffix(""), "atr", options.fs)
        edges = np.searchsorted(notes.spans("AFIB").ravel(), notes.beats[1:])
        unsure = inside(notes.beats[1:], notes.spans("AFL", "NOISE"))
        ventricular = notes.beat_types[1:] == "V"
        yield Series(np.diff(notes.beats), edges % 2 == 1, item.patient, ventricular, unsure)
    elif item.label not in ("noisy", "flutter"):
        found = item.open(options)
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
