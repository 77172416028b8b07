"""Labelled leads at the model's rate, with a mark on each beat."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from afgpu.analysis.segments import mend_between_gaps
from afgpu.datasets import databases
from afgpu.datasets.labelled import FOUR, Labelled, LabelledSpan
from afgpu.datasets.marks import (
    ANYTHING,
    FIBRILLATING_VENTRICLES,
    OF_LABEL,
    Mark,
    annotated_marks,
    marks_of_label,
    unmarked_af,
)
from afgpu.dsp.beats import BeatDetector
from afgpu.findings.cuts import FS
from afgpu.io.formats.wfdb_annotations import Annotations, read_annotations
from afgpu.io.recording import Channel, ReadOptions, Recording
from afgpu.io.spans import inside, lengths, union
from afgpu.models.decoding import LONGEST_WHOLE_S, SHORTEST_S
from afgpu.training.data.cache import Cache
from afgpu.training.data.placing import are_all_found, shared_beats
from afgpu.training.data.signals import each_readable, open_signal, signal_at

_LONGEST_S = 3600.0  # of a stretch that is prepared at once
_PR_S, _VF_STRIP_S, _VF_WAVE_S = (0.08, 0.36), 10.0, 0.2
_UNMARKED_VT_S = 30.0  # before fibrillation, in a database that marks nothing else
_LAYOUT = 2  # of what a cache holds


@dataclass(frozen=True, slots=True)
class Lead:
    """A stretch of one lead. Its four arrays may be in the cache, and are read by slicing.

    ``signal`` is in mV at ``fs``, and ``marks`` are those of ``beats``, in seconds. ``notable`` are
    the times of ectopic beats and changes of rhythm. ``label`` holds the class bits of the whole,
    and is 0 if only its beats are labelled. ``classes`` names the labels that it holds. The leads
    of a short recording share their beats, and have ``together`` set to their count.
    """

    signal: Any
    beats: Any
    marks: Any
    notable: Any
    label: int
    classes: list[str]
    patient: str
    fs: float
    together: int = 1

    @property
    def duration_s(self) -> float:
        return len(self.signal) / self.fs


def _notable(beats: np.ndarray, marks: np.ndarray) -> np.ndarray:
    ectopic, af = (marks & Mark.AUDITED > 0) & (marks & Mark.N == 0), marks & Mark.AF > 0
    return beats[ectopic | np.diff(af, prepend=af[:1]) | (marks & Mark.VENTRICULAR > 0)]


def _stretches(lead: Channel, spans: np.ndarray, fs: float) -> Iterator[tuple[float, Tensor]]:
    """Where each starts, and its signal. A long span is cut by the hour, and at its gaps."""
    for first, last in spans[lengths(spans) >= SHORTEST_S].tolist():
        edges = np.linspace(first, last, int(np.ceil((last - first) / _LONGEST_S)) + 1)
        for start, end in pairwise(edges):
            if (signal := signal_at(lead, start, end, fs)) is not None:
                yield start, signal
            elif end - start > LONGEST_WHOLE_S:
                raw = lead.read(round(start * lead.fs), min(round(end * lead.fs), lead.length))
                recorded = start + mend_between_gaps(raw, lead.fs)[1] / lead.fs
                for begin, stop in recorded[lengths(recorded) >= SHORTEST_S]:
                    if (signal := signal_at(lead, begin, stop, fs)) is not None:
                        yield begin, signal


class LeadLoader:
    """Gives the leads of a recording at ``fs``, with the marks of a model's ``classes``."""

    most_leads = 12

    def __init__(self, options: ReadOptions, classes: tuple[str, ...], fs: float) -> None:
        self.options, self.classes, self.fs, self.detector = options, classes, fs, BeatDetector(fs)

    def load(self, items: Iterable[Labelled], cache: Cache | None) -> list[Lead]:
        if cache is None:
            return each_readable(items, self)
        settings = type(self).__name__, self.options, self.classes, self.fs, _LAYOUT
        with cache.opened():
            return each_readable(items, lambda item: cache.prepared(item, settings, Lead, self))

    def __call__(self, item: Labelled) -> Iterator[Lead]:
        recording = open_signal(item, self.options)
        spans = item.spans_within(recording.duration_s)
        annotated = not (item.label or spans)
        notes = item.annotations(recording.fs, recording.duration_s) if annotated else None
        labelled = union(np.array([span[:2] for span in spans] or [(0, recording.duration_s)]))
        if item.label and not spans and (together := self._together(item, recording)):
            yield from together
            return
        for lead in recording.leads[: self.most_leads]:
            if notes and databases.marks_only_ventricular(item.path):
                yield from self._fibrillation(item, lead, notes)
            for start_s, signal in _stretches(lead, labelled, self.fs):
                if notes:
                    yield self._annotated(item, signal, start_s, notes)
                elif spans:
                    yield self._by_spans(item, signal, start_s, spans)
                else:
                    beats = self._detected(signal)
                    yield self._labelled(item, lead, signal, beats, are_all_found(signal, beats))

    def _together(self, item: Labelled, recording: Recording) -> list[Lead]:
        """The leads of a short recording that has many, all whole; or else none."""
        leads = recording.leads[: self.most_leads]
        if len(leads) < 3 or recording.duration_s > LONGEST_WHOLE_S:
            return []
        read = [signal_at(lead, 0, recording.duration_s, self.fs) for lead in leads]
        if len(signals := [signal for signal in read if signal is not None]) < len(leads):
            return []
        beats, placed = shared_beats(self.detector, signals)
        made = (
            self._labelled(item, *pair, beats, placed) for pair in zip(leads, signals, strict=True)
        )
        return [replace(lead, together=len(leads)) for lead in made]

    def _detected(self, signal: Tensor) -> np.ndarray:
        beats = self.detector(signal[None])[0].numpy()
        return beats[np.isfinite(beats)]

    def _labelled(
        self, item: Labelled, lead: Channel, signal: Tensor, beats: np.ndarray, placed: bool
    ) -> Lead:
        label, mark = marks_of_label(str(item.label), self.classes)
        marks = np.full(len(beats), mark | Mark.PLACED * placed)
        if lead.name.isalnum() and item.path.with_suffix(f".{lead.name}").is_file():
            waves = read_annotations(item.path.with_suffix(""), lead.name, lead.fs)
            marks = _with_p_waves(beats, marks, waves)
        names = [str(item.label)]
        return Lead(signal, beats, marks, beats[:0], label, names, item.patient, self.fs)

    def _by_spans(
        self, item: Labelled, signal: Tensor, start_s: float, spans: list[LabelledSpan]
    ) -> Lead:
        """An episode's label is of its rhythm, and says nothing of single ectopic beats."""
        beats, end_s = self._detected(signal), start_s + len(signal) / self.fs
        own = [one for one in spans if one.start_s < end_s - 0.02 and one.end_s > start_s + 0.02]
        marks = np.zeros(len(beats), int)
        for first, last, label in own:
            whole, mark = marks_of_label(label, self.classes)
            mark &= ~int(Mark.ANY_RHYTHM) if label == "noisy" else -1
            mark |= int(Mark.V if label == "af" else Mark.ANY_TYPE)
            marks[(beats >= first - start_s) & (beats < last - start_s)] = mark
        names = sorted({span.label for span in own})
        label_bits = whole if len(names) == 1 and end_s - start_s <= LONGEST_WHOLE_S else 0
        notable = _notable(beats, marks)
        return Lead(signal, beats, marks, notable, label_bits, names, item.patient, self.fs)

    def _fibrillation(self, item: Labelled, lead: Channel, notes: Annotations) -> Iterator[Lead]:
        for start, end in notes.ventricular_flutter:
            for time in np.arange(start, end - _VF_STRIP_S, _VF_STRIP_S):
                signal = signal_at(lead, time, time + _VF_STRIP_S, self.fs, least_known=0.8)
                if signal is not None:
                    beats = self._detected(signal)
                    marks = np.full(len(beats), int(FIBRILLATING_VENTRICLES))
                    label = int(Mark.NOISY), ["noisy"]
                    yield Lead(signal, beats, marks, beats[:0], *label, item.patient, self.fs)

    def _annotated(
        self, item: Labelled, signal: Tensor, start_s: float, notes: Annotations
    ) -> Lead:
        if databases.marks_only_ventricular(item.path):
            beats, marks = _only_ventricular(start_s + self._detected(signal), notes)
        elif len(notes.beats) < 3:  # rhythms alone: the beats are ours to find, and have no types
            beats = start_s + self._detected(signal)
            marks = np.full(len(beats), int(OF_LABEL["not_af"][1]))
            marks[inside(beats, notes.spans("AFIB"))] = OF_LABEL["af"][1]
            marks[inside(beats, notes.spans("AFL"))] = OF_LABEL["flutter"][1]
            marks[inside(beats, notes.spans("NOISE"))] = ANYTHING
        else:
            beats, marks = _audited(item, notes)
        own = (beats >= start_s - 1) & (beats < start_s + len(signal) / self.fs + 1)
        beats, marks = beats[own], marks[own]
        rhythms = marks[marks & Mark.ANY_RHYTHM > 0]
        names = ["af" if af else "not_af" for af in np.unique(rhythms & Mark.NOT_AF == 0)]
        names += ["flutter"] * ("flutter" in self.classes and bool((marks & Mark.FLUTTER).any()))
        beats = beats - start_s
        return Lead(signal, beats, marks, _notable(beats, marks), 0, names, item.patient, self.fs)


def _with_p_waves(beats: np.ndarray, marks: np.ndarray, waves: Annotations) -> np.ndarray:
    """Where a lead's waves are marked, as in LUDB, they say which beats have a P wave."""
    if len(waves.beats) < 2:
        return marks
    shortest, longest = (np.searchsorted(waves.p_waves, beats - pr) for pr in _PR_S)
    marked = (beats > waves.beats[0] + 0.2) & (beats < waves.beats[-1] + 0.2)
    own = marks & ~int(Mark.ANY_P) | np.where(shortest > longest, Mark.P, Mark.NO_P)
    return np.where(marked, own, marks)


def _audited(item: Labelled, notes: Annotations) -> tuple[np.ndarray, np.ndarray]:
    """The annotated beats and their marks."""
    marks = annotated_marks(notes)
    if databases.hides_af(item.path):
        marks |= int(Mark.AF | Mark.NO_P) * unmarked_af(notes)
    return _with_waves(notes.beats, marks, notes.ventricular_flutter)


def _with_waves(
    beats: np.ndarray, marks: np.ndarray, spells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In spells of a ventricular rhythm, each wave counts as a beat."""
    waves = np.concatenate([[], *(np.arange(start, end, _VF_WAVE_S) for start, end in spells)])
    outside = ~inside(beats, spells)
    beats = np.append(beats[outside], waves)
    marks = np.append(marks[outside], np.full(len(waves), int(FIBRILLATING_VENTRICLES)))
    return np.sort(beats), marks[beats.argsort()]


def _only_ventricular(beats: np.ndarray, notes: Annotations) -> tuple[np.ndarray, np.ndarray]:
    """What is marked as noise or asystole, or lies about fibrillation, may be ventricular too."""
    about = notes.ventricular_flutter + [-_UNMARKED_VT_S, _UNMARKED_VT_S]
    unsure = inside(beats, union(about, notes.spans("NOISE", "ASYS", "HGEA")))
    marks = ANYTHING | int(Mark.MAYBE_VENTRICULAR) * unsure
    return _with_waves(beats, marks, notes.ventricular)


def load_leads(
    items: Iterable[Labelled],
    options: ReadOptions | None = None,
    cache: Cache | None = None,
    classes: tuple[str, ...] = FOUR,
) -> list[Lead]:
    """For a model of findings. An unreadable recording only warns."""
    return LeadLoader(options or ReadOptions(), classes, FS).load(items, cache)
