"""From a recording's label, episodes or annotations to its beats and the marks of each moment."""

from typing import NamedTuple

import numpy as np

from afgpu.datasets import databases
from afgpu.datasets.labelled import Labelled, LabelledSpan
from afgpu.datasets.marks import (
    ANYTHING,
    IN_VENTRICULAR_RHYTHM,
    OF_LABEL,
    Mark,
    annotated_marks,
    marks_of_label,
    unmarked_af,
)
from afgpu.io.formats.wfdb_annotations import Annotations
from afgpu.io.spans import inside, union
from afgpu.models.durations import LONGEST_WHOLE_S

_UNMARKED_VT_S = 30.0  # before fibrillation, in a database that marks nothing else
_MOSTLY = 0.8  # of the beats, which have a marked P wave if all the P waves are marked


class Marked(NamedTuple):
    """Targets for a signal: a :class:`Mark` for each sample, and ``beats`` in seconds.

    ``label`` holds the class bits of the whole, or 0. ``classes`` names the labels that it holds.
    """

    marks: np.ndarray
    beats: np.ndarray
    label: int
    classes: list[str]


def by_label(
    label: str, classes: tuple[str, ...], times: np.ndarray, detected: np.ndarray, placed: bool
) -> Marked:
    """Mark samples at ``times`` by one label. The ``detected`` beats are ``placed`` if complete."""
    whole, mark = marks_of_label(label, classes)
    marks = np.full(len(times), mark | Mark.PLACED if placed else mark)
    return Marked(marks, detected, whole, [label])


def with_waves(marked: Marked, times: np.ndarray, waves: dict[str, np.ndarray]) -> Marked:
    """Add annotated waves from the first QRS to the last, as those at the ends are often left out.

    So are P waves that lie on a T wave. Where few are marked outside AF, any moment may be one.
    """
    if len(qrs := waves["QRS"]) < 3:
        return marked
    wave = np.full(len(times), int(Mark.BASELINE))
    wave[inside(times, union(waves["T"]))] = Mark.T_WAVE
    wave[inside(times, union(waves["P"]))] = Mark.P_WAVE
    if len(waves["P"]) < _MOSTLY * (len(qrs) - 1) and not marked.label & Mark.AF:
        wave |= int(Mark.P_WAVE)
    wave[inside(times, union(qrs))] = Mark.QRS
    marks = marked.marks & ~int(Mark.PLACED) | int(Mark.ANY_P)
    within = (times >= qrs[0, 0] - 0.05) & (times <= qrs[-1, 1] + 0.05)
    marks[within] |= wave[within] | int(Mark.PLACED)
    return marked._replace(marks=marks, beats=qrs.mean(1))


def by_spans(
    spans: list[LabelledSpan], classes: tuple[str, ...], times: np.ndarray, detected: np.ndarray
) -> Marked:
    """Mark samples by labelled episodes, which say nothing of single ectopic beats."""
    own = [one for one in spans if one.start_s < times[-1] - 0.02 and one.end_s > times[0] + 0.02]
    marks, whole = np.zeros(len(times), int), 0
    for first, last, label in own:
        whole, mark = marks_of_label(label, classes)
        mark &= ~int(Mark.ANY_RHYTHM) if label == "noisy" else -1
        mark |= int(Mark.V if label == "af" else Mark.ANY_TYPE)
        marks[slice(*times.searchsorted([first, last]))] = mark
    names = sorted({span.label for span in own})
    is_whole = len(names) == 1 and times[-1] - times[0] <= LONGEST_WHOLE_S
    return Marked(marks, detected, whole if is_whole else 0, names)


def by_annotations(
    item: Labelled, notes: Annotations, times: np.ndarray, detected: np.ndarray
) -> Marked:
    """Mark samples by WFDB annotations of beats and rhythms."""
    if databases.marks_only_ventricular(item.path):
        beats, marks = _only_ventricular(notes, times)
    elif len(notes.beats) < 3:
        beats, marks = detected, _by_rhythms(notes, times)
    else:
        of_beats = annotated_marks(notes)
        if databases.hides_af(item.path):
            of_beats |= int(Mark.AF | Mark.NO_P) * unmarked_af(notes)
        beats = notes.beats
        marks = of_beats[np.searchsorted((beats[1:] + beats[:-1]) / 2, times)]
        marks[inside(times, notes.ventricular_flutter)] = IN_VENTRICULAR_RHYTHM
    present = np.unique(marks)
    rhythms = present[present & Mark.ANY_RHYTHM > 0]
    names = ["af" if af else "not_af" for af in np.unique(rhythms & Mark.NOT_AF == 0)]
    return Marked(marks, beats, 0, names + (["flutter"] if any(present & Mark.FLUTTER) else []))


def _by_rhythms(notes: Annotations, times: np.ndarray) -> np.ndarray:
    marks = np.full(len(times), int(OF_LABEL["not_af"][1]))
    marks[inside(times, notes.spans("AFIB"))] = OF_LABEL["af"][1]
    marks[inside(times, notes.spans("AFL"))] = OF_LABEL["flutter"][1]
    marks[inside(times, notes.spans("NOISE"))] = ANYTHING
    return marks


def _only_ventricular(notes: Annotations, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is marked as noise or asystole, or lies about fibrillation, may be ventricular too."""
    about = notes.ventricular_flutter + [-_UNMARKED_VT_S, _UNMARKED_VT_S]
    unsure = inside(times, union(about, notes.spans("NOISE", "ASYS", "HGEA")))
    marks = np.where(unsure, ANYTHING | Mark.MAYBE_VENTRICULAR, ANYTHING)
    marks[inside(times, notes.ventricular)] = IN_VENTRICULAR_RHYTHM
    marks[inside(times, notes.spans("VF", "VFIB"))] |= int(Mark.PLACED)  # it has no beats
    return np.empty(0), marks
