"""Labelled leads at the model's rate, with a mark on each beat."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from afgpu.datasets import databases
from afgpu.datasets.labels import Labelled
from afgpu.dsp.beats import BeatDetector
from afgpu.features.findings.cuts import FS
from afgpu.io.formats.wfdb_annotations import Annotations, read_annotations
from afgpu.io.recording import Channel, ReadOptions
from afgpu.io.spans import inside
from afgpu.training.beatwise import marks as marking
from afgpu.training.beatwise.marks import Mark
from afgpu.training.examples import each_readable, open_signal, signal_at

WHOLE_S = 64.0  # up to this length, a recording's label needs all of it
_MOST_LEADS, _PR_S = 6, (0.08, 0.36)


@dataclass(frozen=True)
class Lead:
    """``signal`` is in mV, and ``marks`` are those of ``beats``, which are in seconds.

    ``label`` holds the class bits of the whole, and is 0 if only its beats are labelled.
    """

    signal: Tensor
    beats: np.ndarray
    marks: np.ndarray
    label: int
    patient: str

    @property
    def duration_s(self) -> float:
        return len(self.signal) / FS

    @property
    def classes(self) -> set[str]:
        """The names of the labels that it holds."""
        if self.label:
            return {next(name for name, own in marking.OF_LABEL.items() if own[0] == self.label)}
        return {"af" if af else "not_af" for af in np.unique(self.marks & Mark.NOT_AF == 0)}


class _Loader:
    def __init__(self, options: ReadOptions) -> None:
        self.options, self.detector = options, BeatDetector(FS)

    def __call__(self, item: Labelled) -> Iterator[Lead]:
        recording = open_signal(item, self.options)
        record = item.path.with_suffix("")
        notes = None if item.label else read_annotations(record, "atr", recording.fs)
        for lead in recording.leads[:_MOST_LEADS]:
            if notes and databases.marks_only_fibrillation(item.path):
                yield from self._fibrillation(item, lead, notes)
            elif (signal := signal_at(lead, 0, lead.duration_s, FS)) is not None:
                yield (
                    _annotated(item, signal, notes) if notes else self._labelled(item, lead, signal)
                )

    def _detected(self, signal: Tensor) -> np.ndarray:
        beats = self.detector(signal[None])[0].numpy()
        return beats[np.isfinite(beats)]

    def _labelled(self, item: Labelled, lead: Channel, signal: Tensor) -> Lead:
        label, mark = marking.OF_LABEL[str(item.label)]
        beats = self._detected(signal)
        marks = np.full(len(beats), int(mark))
        if lead.name.isalnum() and item.path.with_suffix(f".{lead.name}").is_file():
            waves = read_annotations(item.path.with_suffix(""), lead.name, lead.fs)
            marks = _with_p_waves(beats, marks, waves)
        return Lead(signal, beats, marks, int(label), item.patient)

    def _fibrillation(self, item: Labelled, lead: Channel, notes: Annotations) -> Iterator[Lead]:
        for start, end in notes.ventricular_flutter:
            for time in np.arange(start, end - 10, 10):
                if (signal := signal_at(lead, time, time + 10, FS, least_known=0.8)) is not None:
                    beats = self._detected(signal)
                    marks = np.full(len(beats), int(marking.FIBRILLATING_VENTRICLES))
                    yield Lead(signal, beats, marks, int(Mark.NOISY), item.patient)


def _with_p_waves(beats: np.ndarray, marks: np.ndarray, waves: Annotations) -> np.ndarray:
    """Where a lead's waves are marked, as in LUDB, they say which beats have a P wave."""
    if len(waves.beats) < 2:
        return marks
    shortest, longest = (np.searchsorted(waves.p_waves, beats - pr) for pr in _PR_S)
    marked = (beats > waves.beats[0] + 0.2) & (beats < waves.beats[-1] + 0.2)
    own = marks & ~int(Mark.ANY_P) | np.where(shortest > longest, Mark.P, Mark.NO_P)
    return np.where(marked, own, marks)


def _annotated(item: Labelled, signal: Tensor, notes: Annotations) -> Lead:
    if len(notes.beats) < 3:  # rhythms alone: the beats are ours to find, and have no types
        found = BeatDetector(FS)(signal[None])[0].numpy()
        beats = found[np.isfinite(found)]
        marks = np.full(len(beats), int(marking.OF_LABEL["not_af"][1]))
        marks[inside(beats, notes.spans("AFIB"))] = marking.OF_LABEL["af"][1]
        marks[inside(beats, notes.spans("AFL", "NOISE"))] = marking.OF_LABEL["flutter"][1]
        return Lead(signal, beats, marks, 0, item.patient)
    beats, marks = notes.beats, marking.annotated_marks(notes)
    if databases.hides_af(item.path):
        marks |= int(Mark.AF | Mark.NO_P) * marking.unmarked_af(notes)
    waves = np.concatenate([[], *(np.arange(a, b, 0.2) for a, b in notes.ventricular_flutter)])
    beats = np.append(beats, waves)
    marks = np.append(marks, np.full(len(waves), int(marking.FIBRILLATING_VENTRICLES)))
    return Lead(signal, np.sort(beats), marks[beats.argsort()], 0, item.patient)


def load_leads(items: Iterable[Labelled], options: ReadOptions | None = None) -> list[Lead]:
    """An unreadable recording only warns."""
    with torch.no_grad():
        return each_readable(items, _Loader(options or ReadOptions()))
