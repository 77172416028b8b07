"""Labelled windows, and the rows of a model's inputs that they give."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress, islice

import numpy as np
import torch
from torch import Tensor

from afgpu.analysis.segments import WINDOW_S
from afgpu.datasets.labelled import Labelled, possible_classes
from afgpu.datasets.marks import Mark, class_targets, marks_of_label
from afgpu.io.recording import ReadOptions
from afgpu.models.decoding import LONGEST_WHOLE_S
from afgpu.models.model import Model, Prepared
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import Batch, class_weights, join, moved, sample_weights
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import Lead, LeadLoader
from afgpu.training.data.runs import RunBatches, as_detected
from afgpu.training.data.strips import StripBatches, Strips


class WindowLoader(LeadLoader):
    """Gives short recordings whole, and long ones in windows that each have one label."""

    most_leads = 6

    def __call__(self, item: Labelled) -> Iterator[Lead]:
        for part in [replace(item, spans=(span,)) for span in item.spans] or [item]:
            for lead in super().__call__(part):
                given = part.spans[0].label if part.spans else part.label
                size_s = lead.duration_s if lead.duration_s <= LONGEST_WHOLE_S else WINDOW_S
                for at in range(int(lead.duration_s / size_s)):
                    yield from _window(lead, at * size_s, (at + 1) * size_s, given, self.classes)


def _window(
    lead: Lead, start_s: float, end_s: float, label: str | None, classes: tuple[str, ...]
) -> Iterator[Lead]:
    own = slice(*lead.beats.searchsorted([start_s, end_s]))
    if label := label or _label_of(lead.marks[own]):
        signal = lead.signal[round(start_s * lead.fs) : round(end_s * lead.fs)]
        beats = lead.beats[own] - start_s
        marks = lead.marks[own]
        bits = marks_of_label(label, classes)[0]
        yield Lead(signal, beats, marks, beats[:0], bits, [label], lead.patient, lead.fs)


def _label_of(marks: np.ndarray) -> str | None:
    """That of annotated beats, if they have one rhythm throughout."""
    may_be_af, may_be_other = (marks & bits > 0 for bits in (Mark.AF, Mark.NOT_AF))
    if len(marks) and np.mean(may_be_af & ~may_be_other) > 0.9:
        return "af"
    if not len(marks) or may_be_af.any() or not may_be_other.all():
        return None
    return "other" if np.sum(marks & Mark.N == 0) > 2 else "not_af"


def load_windows(
    model: Model,
    items: Iterable[Labelled],
    reading: ReadOptions | None = None,
    cache: Cache | None = None,
) -> list[Lead]:
    """Those whose labels the model has a place for. An unreadable recording only warns."""
    classes = model.design.classes
    windows = WindowLoader(reading or ReadOptions(), classes, model.fs).load(items, cache)
    if model.design.fitting != "pipeline":
        return [one for one in windows if possible_classes(one.classes[0], classes)]
    possible = targets_of(windows, classes).sum(-1)
    return list(compress(windows, (possible > 0) & (possible < len(classes))))


def targets_of(windows: Sequence[Lead], classes: tuple[str, ...]) -> Tensor:
    return class_targets(torch.tensor([one.label for one in windows], dtype=torch.long), classes)


def _ectopy(strips: Strips) -> Tensor:
    """1 with premature beats, 0 without, and NaN where the labels leave it open."""
    may_be = strips.marks & int(Mark.S | Mark.V) > 0
    surely = (may_be & (strips.marks & int(Mark.N) == 0)).any(1)
    return torch.where(may_be.any(1) & ~surely, torch.nan, surely.float())


def strip_rows(model: Model, strips: Strips, by_class: Tensor | None = None) -> Batch:
    """A strip weighs nothing if it has lost its label, or if the model has no place for that."""
    targets = class_targets(strips.labels, model.design.classes)
    labelled = targets.sum(1) > 0
    targets, weights = targets.where(labelled[:, None], 1.0), strips.weights * labelled
    if by_class is not None:
        weights = sample_weights(targets, by_class.to(targets)) * weights
    return Batch(model.measure_rows(strips.x, strips.lengths), targets, weights, _ectopy(strips))


@torch.no_grad()
def plain_table(model: Model, windows: Sequence[Lead]) -> Batch:
    """One row for each window, as it was recorded."""
    batches, rng = StripBatches(windows, 0, 32), np.random.default_rng(0)
    x, ectopy = torch.empty(len(windows), len(model.inputs)), torch.empty(len(windows))
    for members in torch.from_numpy(batches.lengths).argsort().split(32):
        strips = moved(batches.make(members.numpy(), rng), model.columns.device)
        x[members] = model.measure_rows(strips.x, strips.lengths).cpu()
        ectopy[members] = _ectopy(strips).cpu()
    targets = targets_of(windows, model.design.classes)
    return Batch(x, targets, sample_weights(targets, class_weights(targets)), ectopy)


def one_epoch(batches: StripBatches) -> list[Lead]:
    return [batches.leads[at] for members in batches.begin(0).plan for at in members]


@torch.no_grad()
def rule_table(model: Model, batches: StripBatches, augment: Augmenter) -> Batch:
    """Rows to fit the rules on: half of their weight is as recorded, and half is augmented."""
    plain, device = plain_table(model, one_epoch(batches)), model.columns.device
    by_class, augment = class_weights(plain.targets), augment.to(device)
    twice = (strips for epoch in range(2) for strips in batches.once(device, epoch))
    changed = join([moved(strip_rows(model, augment(one), by_class), "cpu") for one in twice])
    table = join([plain, changed._replace(weights=changed.weights / 2).rows(changed.weights > 0)])
    return table._replace(weights=table.weights / 2)


@torch.no_grad()
def middle_table(model: Model, batches: RunBatches, most_batches: int = 300) -> Batch:
    """For a model of beat times alone: the middle 30 s of each run, or all of a shorter one."""
    rows = []
    for runs in islice(batches.once(model.columns.device), most_batches):
        beats, _, _, af = as_detected(runs)
        start = (beats[:, -1:] - WINDOW_S).clamp_min(0) / 2
        share = af.where((beats >= start) & (beats < start + WINDOW_S), torch.nan).nanmean(1)
        windows = torch.stack([start, start + WINDOW_S], -1)
        x = model.measure(Prepared(beats, None, beats, windows, None, None))[:, 0]
        targets = torch.stack([share <= 0.5, share > 0.5], 1).float()
        rows.append(Batch(x, targets, runs.weights / 3, share).rows(share.isfinite()))
    return moved(join(rows), "cpu")
