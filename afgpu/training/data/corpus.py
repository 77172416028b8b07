"""Labelled recordings as stretches of signal at a model's rate, mended as scoring mends them."""

import errno
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from afgpu.datasets.labelled import Labelled
from afgpu.datasets.marks import Mark
from afgpu.dsp.beats import BeatDetector, beat_counts
from afgpu.dsp.faults import Faults
from afgpu.dsp.resample import Resample
from afgpu.dsp.spans import is_used
from afgpu.errors import ReadError
from afgpu.findings.cuts import FS, Cutter
from afgpu.findings.timing import timing_of
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.reader import named_error
from afgpu.io.recording import Beats, Channel, ReadOptions, Recording
from afgpu.io.spans import between, lengths, union, within
from afgpu.models.durations import LONGEST_WHOLE_S, NO_BEATS_S, SHORTEST_S
from afgpu.training.data import marking
from afgpu.training.data.cache import Cache

_LONGEST_S = 3600.0  # of a stretch that is prepared at once
_MOST_LEADS = 12
_LAYOUT = 3  # of what a cache holds
_DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_resampler, _faults = lru_cache(Resample), lru_cache(Faults)
Loaded = TypeVar("Loaded")


@dataclass(frozen=True, slots=True)
class Stretch:
    """Some time of one recording. Its arrays may be in the cache, and are read by slicing.

    ``signal`` holds its ``leads`` end to end, in mV at ``fs``. Each of ``marks`` holds from the
    sample of that number in ``edges`` to the next. ``beats`` and the ends of ``gaps`` are in
    seconds, and ``notable`` numbers the samples where an ectopic beat or a rhythm begins. ``label``
    holds the class bits of the whole, or 0, and ``classes`` names the labels that it holds.
    """

    signal: Any
    edges: Any
    marks: Any
    beats: Any
    gaps: Any
    notable: Any
    leads: int
    label: int
    classes: list[str]
    patient: str
    fs: float
    has_waves: bool

    @property
    def size(self) -> int:
        """The samples of each lead."""
        return len(self.signal) // self.leads

    def samples(self, lead: int, start: int, stop: int) -> np.ndarray:
        return np.asarray(self.signal[lead * self.size + start : lead * self.size + stop])

    def marks_of(self, start: int, stop: int) -> np.ndarray:
        """Return the marks of each sample from ``start`` to ``stop``."""
        return np.repeat(self.marks[:], np.diff(self.edges[:].clip(start, stop), append=stop))


def _without_faults(raw: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """A signal with lines across its faults, and its gaps in samples."""
    x, gaps = _faults(fs)(torch.tensor(raw)[None])
    return x[0].numpy(), gaps[is_used(gaps)].numpy()


def each_readable(
    items: Iterable[Labelled], load: Callable[[Labelled], Iterable[Loaded]]
) -> dict[Labelled, list[Loaded]]:
    """Load each recording. One that gives nothing is left out, with a warning."""
    loaded = {}
    for item in items:
        try:
            with torch.no_grad():
                own = list(load(item))
            if not own:
                raise ReadError("it has no 5 s of signal with a label that this model can use")
            loaded[item] = own
        except (ReadError, OSError) as error:
            if isinstance(error, OSError) and error.errno in _DISK_FULL:
                raise
            warnings.warn(f"left out {named_error(item.path, error)}", stacklevel=3)
    return loaded


class StretchLoader:
    """Reads a recording into stretches at ``fs``, with the marks of a model's ``classes``."""

    def __init__(self, options: ReadOptions, classes: tuple[str, ...], fs: float = FS) -> None:
        self.options, self.classes, self.fs = options, classes, fs
        self.detector, self.cutter = BeatDetector(fs), Cutter()

    def load(self, items: Iterable[Labelled], cache: Cache) -> dict[Labelled, list[Stretch]]:
        settings = self.options, self.classes, self.fs, _LAYOUT
        with cache.opened():
            return each_readable(items, lambda item: cache.prepared(item, settings, Stretch, self))

    def __call__(self, item: Labelled) -> Iterator[Stretch]:
        """The leads of a short recording stay together, if they have the same faults."""
        recording = item.open(self.options)
        if isinstance(recording, Beats):
            raise ReadError("it holds no signal; only the rr model trains on beats")
        spans = [span[:2] for span in item.spans_within(recording.duration_s)]
        for first, last in union(np.array(spans or [(0, recording.duration_s)])).tolist():
            edges = np.linspace(first, last, int(np.ceil((last - first) / _LONGEST_S)) + 1)
            for start_s, end_s in pairwise(edges):
                alike: dict[object, list[Tensor]] = {}
                for lead in recording.leads[:_MOST_LEADS]:
                    for times, signal in self._mended(lead, start_s, end_s):
                        apart = 0 if end_s - start_s <= LONGEST_WHOLE_S else id(lead)
                        alike.setdefault((times, len(signal), apart), []).append(signal)
                for (times, *_), signals in alike.items():  # type: ignore[misc]
                    yield self._stretch(item, recording, torch.stack(signals), *times)

    def _mended(
        self, lead: Channel, start_s: float, end_s: float
    ) -> Iterator[tuple[tuple[float, ...], Tensor]]:
        """For each stretch: when it starts, followed by the ends of its gaps; and its signal."""
        raw = lead.read(round(start_s * lead.fs), min(round(end_s * lead.fs), lead.length))
        if len(raw) < SHORTEST_S * lead.fs:
            return
        x, gaps = _without_faults(raw, lead.fs)
        parting = (
            (lengths(gaps) > NO_BEATS_S * lead.fs) | (gaps[:, 0] == 0) | (gaps[:, 1] == len(x))
        )
        stretches = between(gaps[parting], 0, len(x))
        for first, last in stretches[lengths(stretches) >= SHORTEST_S * lead.fs].tolist():
            signal = _resampler(lead.fs, self.fs)(torch.from_numpy(x[first:last])[None])[0]
            own = (within(gaps, first, last) - first) / lead.fs
            yield (start_s + first / lead.fs, *own.ravel().tolist()), signal

    def _stretch(
        self, item: Labelled, recording: Recording, x: Tensor, start_s: float, *gaps: float
    ) -> Stretch:
        times = start_s + np.arange(x.shape[1]) / self.fs
        found = self.detector(x[None])[0].numpy()
        detected = start_s + found[np.isfinite(found)]
        if item.spans:
            spans = item.spans_within(recording.duration_s)
            marked = marking.by_spans(spans, self.classes, times, detected)
        elif item.label:
            placed = self._are_all_found(x, detected - start_s)
            marked = marking.by_label(item.label, self.classes, times, detected, placed)
            for suffix in (
                one for one in ("waves", "ii") if item.path.with_suffix(f".{one}").is_file()
            ):
                notes = read_annotations(item.path.with_suffix(""), suffix, recording.fs)
                marked = marking.with_waves(marked, times, notes.waves)
        else:
            notes = item.annotations(recording.fs, recording.duration_s)
            marked = marking.by_annotations(item, notes, times, detected)
        edges = np.flatnonzero(np.diff(marked.marks, prepend=-1))
        marks, beats = marked.marks[edges], marked.beats - start_s
        rare = (marks & Mark.N == 0) | np.diff(marks & Mark.ANY_RHYTHM, prepend=marks[:1]).astype(
            bool
        )
        return Stretch(
            x.flatten(),
            edges,
            marks,
            beats[(beats >= 0) & (beats < x.shape[1] / self.fs)],
            np.array(gaps),
            edges[1:][rare[1:]],
            len(x),
            marked.label,
            marked.classes,
            item.patient,
            self.fs,
            bool((marks & Mark.ANY_WAVE).any()),
        )

    def _are_all_found(self, x: Tensor, beats: np.ndarray) -> bool:
        """Whether the hand-set detector's beats can stand in for annotated ones.

        They can if most leads alone have as many. In one lead, each must be like the rest, and no
        interval long enough to hide another.
        """
        if len(beats) < 6 or x.shape[1] > LONGEST_WHOLE_S * self.fs or self.fs != FS:
            return False
        if len(x) > 2:
            return bool((beat_counts(self.detector(x)) == len(beats)).float().mean() >= 0.7)
        cuts = self.cutter(x[:1], None, timing_of(torch.from_numpy(beats)[None]), None)
        intervals = np.diff(beats, prepend=0, append=x.shape[1] / FS)
        return bool(cuts.likeness.min() > 0.8 and intervals.max() < 1.6 * np.median(intervals))


def noise_tracks(recordings: Sequence[Recording]) -> list[Tensor]:
    """Return the first two thirds of each lead at 100 Hz. The rest is left for testing."""
    leads = (lead for recording in recordings for lead in recording.leads)
    mended = (
        (_without_faults(one.read(0, one.length * 2 // 3), one.fs)[0], one.fs) for one in leads
    )
    return [_resampler(fs, FS)(torch.from_numpy(x)[None])[0] for x, fs in mended]
