"""Batches of strips of signal, with what is known of each of their moments."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from afgpu.batching.batches import stacked
from afgpu.datasets.marks import Mark
from afgpu.io.spans import NO_SPANS, within
from afgpu.models.durations import LONGEST_WHOLE_S
from afgpu.training.data.corpus import Stretch
from afgpu.training.data.marking import Marked
from afgpu.training.synthetic.heart import synthetic_strip
from afgpu.training.synthetic.shapes import Templates

_ROW_S = 30.72  # of a crop of a long recording; and of one lead, as batch sizes count rows
_WIDTH_STEP = 256  # few widths, and so few kernels
_LEAD_COUNTS = 1, 1, 1, 1, 2, 3, 12  # how many of a recording's leads a batch may take


class Strips(NamedTuple):
    """A batch: ``x`` is ``(rows, leads, samples)`` in mV, with ``marks`` for each sample.

    ``beats`` ``(rows, n)`` and ``gaps`` ``(rows, n, 2)`` are in seconds, and are padded with inf.
    ``labels`` holds each row's class bits, or 0. ``weights`` undo the favour that rare rows get.
    ``patients`` numbers each row's, and is negative where that is not known.
    """

    x: Tensor
    lengths: Tensor
    marks: Tensor
    beats: Tensor
    gaps: Tensor
    labels: Tensor
    weights: Tensor
    patients: Tensor

    def marks_at(self, times: Tensor, fs: float) -> Tensor:
        """The marks at ``(rows, n)`` seconds, which are 0 outside the row."""
        samples = (times * fs).clamp(-1, self.marks.shape[1]).round().long()
        inside = (samples >= 0) & (samples < self.lengths[:, None])
        return self.marks.gather(1, samples * inside) * inside


class _Row(NamedTuple):
    x: np.ndarray
    marked: Marked
    gaps: np.ndarray
    weight: float
    patient: int = -1


def _sampling_weight(stretch: Stretch) -> float:
    """How much more often than others it is drawn, for what only its kind can teach."""
    if stretch.label & Mark.FLUTTER:
        return 6.0
    if stretch.label in (0, Mark.NOISY):
        return 3.5
    return 2.0 if stretch.has_waves or stretch.label == Mark.AF else 1.0


class StripBatches:
    """Short recordings whole, and crops of long ones, in batches of like length and leads.

    An epoch takes √n of a patient's n strips, so that long recordings do not take over. A share of
    each batch is ``synthetic``. If not ``varied``, each short recording comes once, with all its
    leads.
    """

    def __init__(
        self,
        stretches: Sequence[Stretch],
        batch_size: int,
        seed: int = 0,
        varied: bool = True,
        synthetic: float = 0.0,
    ) -> None:
        self.stretches, self.batch_size, self.seed = stretches, batch_size, seed
        self.varied, self.synthetic, self.fs = varied, synthetic, stretches[0].fs
        self.templates = Templates(stretches if synthetic else ())
        sizes = np.array([one.size for one in stretches])
        self.sizes = np.where(sizes > LONGEST_WHOLE_S * self.fs, round(_ROW_S * self.fs), sizes)
        self.leads = np.array([one.leads for one in stretches])
        self.sampling_weights = np.array(
            [_sampling_weight(one) if varied else 1.0 for one in stretches]
        )
        counts, by_patient = sizes // self.sizes, defaultdict[str, int](int)
        for stretch, count in zip(stretches, counts.tolist(), strict=True):
            by_patient[stretch.patient] += count
        self.patients = {name: number for number, name in enumerate(by_patient)}
        totals = np.array([by_patient[one.patient] for one in stretches])
        self.quotas = np.ceil(self.sampling_weights * counts / np.sqrt(totals)).astype(int)

    def plan(self, epoch: int) -> list[tuple[np.ndarray, int]]:
        """Return each batch's stretches, and how many leads it takes of them."""
        rng = np.random.default_rng([self.seed, epoch])
        chosen = rng.permutation(np.repeat(np.arange(len(self.sizes)), self.quotas))
        leads = self.leads[chosen]
        if self.varied:
            leads = np.minimum(leads, rng.choice(_LEAD_COUNTS, len(chosen)))
        widths, plan = -(-self.sizes[chosen] // _WIDTH_STEP) * _WIDTH_STEP, []
        bands = np.ceil(np.log(widths / (_ROW_S * self.fs)) / np.log(3**0.5) - 1e-6)
        for band, count in np.unique(np.stack([bands, leads], 1), axis=0).astype(int).tolist():
            own = (bands == band) & (leads == count)
            rows = self.batch_size * _ROW_S * self.fs / (widths[own].max() * count**0.8)
            batches = math.ceil(own.sum() / max(rows * (1 - self.synthetic), 1))
            plan += [(members, count) for members in np.array_split(chosen[own], batches)]
        return [plan[at] for at in rng.permutation(len(plan))]

    def make(self, members: tuple[np.ndarray, int], rng: Generator) -> Strips:
        chosen, leads = members
        rows = [self._real(at, leads, rng) for at in chosen.tolist()]
        width = -(-int(self.sizes[chosen].max()) // _WIDTH_STEP) * _WIDTH_STEP
        for _ in range(int(len(rows) * self.synthetic / (1 - self.synthetic) + rng.random())):
            rows.append(_Row(*synthetic_strip(rng, self.templates, leads, width), NO_SPANS, 0.3))
        beats, gaps = [row.marked.beats for row in rows], [row.gaps for row in rows]
        arrays = (
            stacked([row.x.T for row in rows], 0, width).transpose(0, 2, 1).copy(),
            np.array([row.x.shape[1] for row in rows]),
            stacked([row.marked.marks for row in rows], 0, width),
            stacked(beats, np.inf, max(map(len, beats)) // 16 * 16 + 16),
            stacked(gaps, np.inf, max(map(len, gaps)) + 1),
            np.array([row.marked.label for row in rows]),
            np.array([row.weight for row in rows], np.float32),
            np.array([row.patient for row in rows]),
        )
        return Strips(*map(torch.from_numpy, arrays))

    def _real(self, number: int, leads: int, rng: Generator) -> _Row:
        """Crops are drawn more often about ectopic beats and changes of rhythm, which are rare."""
        stretch, size = self.stretches[number], int(self.sizes[number])
        start = int(rng.integers(stretch.size - size + 1))
        if len(stretch.notable) and self.varied and rng.random() < 0.4:
            start = rng.choice(stretch.notable[:]) - rng.uniform(0.1, 0.9) * size
            start = int(np.clip(start, 0, stretch.size - size))
        chosen = np.sort(rng.permutation(stretch.leads)[:leads])
        x = np.stack([stretch.samples(lead, start, start + size) for lead in chosen.tolist()])
        start_s, end_s = start / self.fs, (start + size) / self.fs
        beats = stretch.beats[:]
        beats = beats[slice(*beats.searchsorted([start_s, end_s]))] - start_s
        gaps = within(stretch.gaps[:].reshape(-1, 2), start_s, end_s) - start_s
        label = stretch.label if size == stretch.size else 0
        marked = Marked(stretch.marks_of(start, start + size), beats, label, stretch.classes)
        weight = 1 / self.sampling_weights[number] if stretch.label else 1.0
        return _Row(x, marked, gaps, weight, self.patients[stretch.patient])
