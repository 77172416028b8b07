"""Labelled recordings as series of intervals."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from afgpu.datasets.labelled import Labelled
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.recording import AnyRecording, Beats, Channel
from afgpu.io.spans import inside
from afgpu.training.data.corpus import StretchLoader, each_readable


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

    @property
    def classes(self) -> Counter[str]:
        return +Counter(af=int(self.af.sum()), not_af=int((~self.af).sum()))


def _stretch(item: Labelled, found: AnyRecording, start: float, end: float, label: str) -> Labelled:
    """A labelled span as a recording of its own."""
    part: AnyRecording
    if isinstance(found, Beats):
        times = found.times[(found.times >= start) & (found.times < end)]
        part = replace(found, times=times - start, duration_s=end - start, gaps=found.gaps - start)
    else:
        lead = found.leads[0]
        samples = lead.read(round(start * lead.fs), min(round(end * lead.fs), lead.length))
        part = replace(found, leads=(Channel.of(samples, lead.fs),))
    return replace(item, label=label if end - start >= 5 else "noisy", spans=(), recording=part)


def _series_of(item: Labelled, loader: StretchLoader) -> Iterator[Series]:
    options = loader.options
    if item.spans:
        found = item.open(replace(options, intervals=True))
        for start, end, label in item.spans_within(found.duration_s):
            yield from _series_of(_stretch(item, found, start, end, label), loader)
    elif item.label is None:
        notes = read_annotations(item.path.with_suffix(""), "atr", options.fs)
        edges = np.searchsorted(notes.spans("AFIB").ravel(), notes.beats[1:])
        unsure = inside(notes.beats[1:], notes.spans("AFL", "NOISE"))
        ventricular = notes.beat_types[1:] == "V"
        yield Series(np.diff(notes.beats), edges % 2 == 1, item.patient, ventricular, unsure)
    elif item.label not in ("noisy", "flutter"):
        found = item.open(replace(options, intervals=True))
        if isinstance(found, Beats):  # no interval spans a gap
            beats = np.split(found.times, found.times.searchsorted(found.gaps.mean(1)))
        else:
            beats = [one.beats for one in loader(item)]
        for rr in map(np.diff, beats):
            yield Series(rr, np.full(len(rr), item.label == "af"), item.patient)


def load_series(items: Iterable[Labelled], loader: StretchLoader) -> dict[Labelled, list[Series]]:
    """Annotated beats where a record has them, else the detected ones of the loader's stretches."""
    usable = (item for item in items if item.label not in ("noisy", "flutter"))
    return each_readable(
        usable, lambda item: (s for s in _series_of(item, loader) if len(s.rr) >= 8)
    )
