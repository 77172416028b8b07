"""The rules' inputs, measured once: a row for each whole strip, and for some of its beats."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor, nn

from afgpu.datasets.marks import Mark, class_targets
from afgpu.dsp.windows import whole_rows, window_sums
from afgpu.findings.measures import Reading
from afgpu.models.beatwise import BeatModel
from afgpu.training.data.batches import Batch, join, moved
from afgpu.training.data.corpus import Lead
from afgpu.training.data.runs import RunBatches, as_detected
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.finding_learners import beats_in

WHOLE, BEAT = 0.0, 1.0  # in a row's ``extra``
_BEAT_SHARE, _EDGE_SHARE, _EDGE_REACH = 0.06, 0.5, 4
_BEAT_WEIGHT, _MOST_ROWS = 0.25, 150_000  # a whole strip weighs 1
_RECORDINGS_AT_ONCE = 32


def examined(
    model: BeatModel, batches: StripBatches, augment: nn.Module | None, epoch: int = 0
) -> Iterator[tuple[Strips, Tensor, dict[str, Reading]]]:
    """One epoch's strips, each batch with the beats found in it and their readings."""
    for strips in batches.once(device := model.columns.device, epoch):
        strips = augment.to(device)(strips) if augment else strips
        beats, clues, _, _ = beats_in(model, strips)
        yield (
            strips,
            beats,
            model.features.read(
                strips.x, strips.lengths, beats, strips.gaps, None, clues, strips.are_crops
            ),
        )


def _some_beats(inputs: Tensor, targets: Tensor, af: Tensor) -> Batch:
    """Neighbours say much the same, so few are taken, but for those near a change of rhythm."""
    known = (targets.sum(-1) > 0) & (targets.sum(-1) < targets.shape[-1])
    sides = torch.stack([af & known, ~af & known], -1).float()
    counts = window_sums(sides, inputs.new_ones(1, 2 * _EDGE_REACH + 1))
    share = torch.where(counts.amin(-1) > 0.5, _EDGE_SHARE, _BEAT_SHARE)
    taken = known & (torch.rand_like(share) < share)
    weights = torch.full_like(share[taken], _BEAT_WEIGHT)
    return Batch(inputs[taken], targets[taken], weights, torch.full_like(weights, BEAT))


def rows_of(model: BeatModel, strips: Strips, beats: Tensor, readings: dict[str, Reading]) -> Batch:
    """A row for each strip that has a label, and for some of the beats."""
    whole = model.of_windows(readings, beats, whole_rows(strips.lengths, model.fs))[:, 0]
    targets, marks = class_targets(strips.labels, model.outcomes), strips.marks_at(beats)
    of_strips = Batch(whole, targets, strips.weights, torch.full_like(strips.weights, WHOLE))
    af = marks & int(Mark.AF) > 0
    of_beats = _some_beats(model.of_beats(readings), class_targets(marks, model.outcomes), af)
    return join([of_strips.rows(targets.sum(1) > 0), of_beats])


@torch.no_grad()
def strip_table(
    model: BeatModel, batches: StripBatches, augment: nn.Module | None, epoch: int = 0
) -> Batch:
    """One epoch's rows. Its batches are in no order, so a large one is sampled by stopping."""
    parts, count = [], 0
    for batch in examined(model, batches, augment, epoch):
        parts.append(moved(rows_of(model, *batch), "cpu"))
        if (count := count + len(parts[-1].x)) > _MOST_ROWS:
            break
    return join(parts)


@torch.no_grad()
def joint_tables(model: BeatModel, leads: Sequence[Lead]) -> list[Batch]:
    """A row for each short recording of many leads, with all of them pooled as scoring does."""
    alike, at = dict[tuple[int, int], list[Sequence[Lead]]](), 0
    while at < len(leads):
        if (count := leads[at].together) > 1:
            alike.setdefault((count, len(leads[at].signal)), []).append(leads[at : at + count])
        at += count
    tables = []
    for group in alike.values():
        for first in range(0, min(len(group), _MOST_ROWS // 10), _RECORDINGS_AT_ONCE):
            some = group[first : first + _RECORDINGS_AT_ONCE]
            x = np.array([[np.asarray(lead.signal[:]) for lead in own] for own in some])
            inputs = model.measure_rows(torch.from_numpy(x).to(model.columns.device)).cpu()
            targets = class_targets(torch.tensor([own[0].label for own in some]), model.outcomes)
            weights = torch.ones(len(some))
            tables.append(Batch(inputs, targets, weights, weights * WHOLE).rows(targets.sum(1) > 0))
    return tables


@torch.no_grad()
def run_table(
    model: BeatModel, batches: RunBatches, changed: bool, most_batches: int = 100
) -> Batch:
    """For a model of beat times alone."""
    rows = []
    for runs in islice(batches.once(model.columns.device), most_batches):
        beats, gaps, _, af = as_detected(runs, changed)
        inputs = model.of_beats(model.features.read(beats, None, beats, gaps))
        rows.append(_some_beats(inputs, torch.stack([af == 0, af == 1], -1).float(), af == 1))
    return moved(join(rows), "cpu")
