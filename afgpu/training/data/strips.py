"""Batches of strips of signal, with the marks of their beats."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.batching.batches import stacked
from afgpu.datasets.marks import Mark
from afgpu.models.decoding import LONGEST_WHOLE_S
from afgpu.training.data.batches import Batches
from afgpu.training.data.corpus import Lead

_CROP = 4800  # samples of a long recording
_ROW_S = 30.0  # as batch sizes count rows
_SCARCE_BOOST = 3.5  # for annotated records, which alone teach beat types, and for flutter
_MATCH_S = 0.15
_WIDTH_STEP = 200  # few widths, and so few kernels


class Strips(NamedTuple):
    """``x`` is ``(batch, time)`` in mV. ``beats`` are the labelled ones, padded with inf.

    ``labels`` holds each row's class bits, or 0. ``gaps`` is ``(batch, n, 2)`` in seconds.
    """

    x: Tensor
    lengths: Tensor
    beats: Tensor
    marks: Tensor
    labels: Tensor
    weights: Tensor
    gaps: Tensor

    @property
    def are_crops(self) -> bool:
        """Whether they stand for long recordings, whose slow findings are read sparsely."""
        return self.x.shape[1] == _CROP

    def marks_at(self, found: Tensor) -> Tensor:
        """The marks of the beats that a detector found. Each takes those of the nearest.

        Where every beat is placed, one that matches none, or another's, is false.
        """
        partner = _nearest(found, self.beats)
        marks, own = self.marks.gather(1, partner), self.beats.gather(1, partner)
        matched = ((own - found).abs() < _MATCH_S) & (
            found.gather(1, _nearest(own, found)) == found
        )
        false = marks & ~int(Mark.ANY_TYPE) | int(Mark.FALSE | Mark.ANY_P)
        return (
            torch.where(matched | (marks & int(Mark.PLACED) == 0), marks, false) * found.isfinite()
        )

    def marks_near(self, times: Tensor) -> Tensor:
        """The marks of the beat that is nearest to each of ``(batch, n)`` seconds."""
        return self.marks.gather(1, _nearest(times, self.beats))

    def with_rows(self, chosen: Tensor, new: "Strips") -> "Strips":
        """These strips, but for the rows ``chosen`` ``(batch, 1)``, which are those of ``new``."""
        width = max(new.beats.shape[1], self.beats.shape[1])

        def either(a: Tensor, b: Tensor, fill: float) -> Tensor:
            a, b = (pad(t, [0, width - t.shape[1]], value=fill) for t in (a, b))
            return torch.where(chosen, a, b)

        return self._replace(
            x=torch.where(chosen, new.x, self.x),
            beats=either(new.beats, self.beats, math.inf),
            marks=either(new.marks, self.marks, 0),
            labels=torch.where(chosen[:, 0], new.labels, self.labels),
        )

    def without_beats(self, gone: Tensor) -> "Strips":
        """Their marks move to a time long past, so that a row with no beat left is still marked."""
        beats, order = torch.where(gone, -100.0, self.beats).sort(dim=1, stable=True)
        return self._replace(beats=beats, marks=self.marks.gather(1, order))


def _nearest(times: Tensor, among: Tensor) -> Tensor:
    middles = (among[:, 1:] + among[:, :-1]) / 2
    return torch.searchsorted(middles.contiguous(), times.contiguous())


class StripBatches(Batches[Strips]):
    """Short recordings whole, and crops of long ones, in batches of like length.

    An epoch takes √n of a patient's n strips, so that long recordings do not take over.
    """

    def __init__(self, leads: Sequence[Lead], seed: int, batch_size: int) -> None:
        super().__init__(seed, batch_size)
        self.leads = leads
        sizes = (_CROP if one.duration_s > LONGEST_WHOLE_S else len(one.signal) for one in leads)
        self.lengths = np.array(list(sizes))
        by_patient = defaultdict[str, list[int]](list)
        for index, lead in enumerate(leads):
            by_patient[lead.patient] += [index] * (len(lead.signal) // self.lengths[index])
        self.patients = list(by_patient.values())

    def _quota(self, own: list[int]) -> int:
        label = self.leads[own[0]].label
        boost = _SCARCE_BOOST if not label or label & Mark.FLUTTER else 1
        return min(len(own), round(boost * math.sqrt(len(own))))

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        chosen = np.concatenate([rng.permutation(own)[: self._quota(own)] for own in self.patients])
        chosen = chosen[np.lexsort([rng.random(len(chosen)), self.lengths[chosen] // 200])]
        bands = np.floor(np.log(self.lengths[chosen] // 200 / 4.9) / np.log(1.5))
        plan, row = [], _ROW_S * self.leads[0].fs
        for band in np.split(chosen, np.flatnonzero(np.diff(bands)) + 1):
            rows = round(self.batch_size * row / max(self.lengths[band[-1]], row / 2))
            plan += np.array_split(band, math.ceil(len(band) / max(rows, 1)))
        return [plan[index] for index in rng.permutation(len(plan))]

    def _start(self, index: int, rng: np.random.Generator) -> int:
        """Ectopic beats and changes of rhythm are rare, and are drawn more often."""
        lead = self.leads[index]
        room = len(lead.signal) - self.lengths[index]
        if len(lead.notable) and rng.random() < 0.4:
            start = rng.choice(lead.notable[:]) * lead.fs - rng.uniform(0.1, 0.9) * _CROP
            return int(np.clip(start, 0, room))
        return int(rng.integers(room + 1))

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Strips:
        signals, beats, marks = [], [], []
        for index in members:
            lead, start = self.leads[index], self._start(index, rng)
            stop, times = start + self.lengths[index], lead.beats[:] - start / lead.fs
            low, high = times.searchsorted((-0.2, (stop - start) / lead.fs + 0.2))
            signals.append(np.asarray(lead.signal[start:stop]))
            beats.append(times[low:high])
            marks.append(lead.marks[low:high])
        width, slots = max(map(len, signals)), max(map(len, beats)) + 2
        return Strips(
            torch.from_numpy(stacked(signals, 0, width + -width % _WIDTH_STEP)),
            torch.from_numpy(self.lengths[members]),
            torch.from_numpy(stacked(beats, np.inf, slots)),
            torch.from_numpy(stacked(marks, 0, slots)),
            torch.tensor([self.leads[index].label for index in members]),
            torch.ones(len(members)),
            torch.full((len(members), 1, 2), torch.inf, dtype=torch.float64),
        )
