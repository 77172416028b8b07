"""Measuring a model's inputs once, so that its head can be fitted without the signals."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from afgpu.models.model import Model
from afgpu.training.batches import Batch, Batches, class_weights, sample_weights, targets_of
from afgpu.training.examples import Example


def join(batches: Sequence[Batch]) -> Batch:
    return Batch(*(torch.cat(parts) for parts in zip(*batches, strict=True)))


@torch.no_grad()
def plain_table(model: Model, examples: Sequence[Example]) -> Batch:
    """One row for each example, as it is."""
    device = model.columns.device
    lengths = torch.tensor([len(example.signal) for example in examples])
    x = torch.empty(len(examples), len(model.inputs))
    for members in lengths.argsort().split(32):
        signals = pad_sequence(
            [torch.as_tensor(examples[index].signal[:]) for index in members], batch_first=True
        )
        x[members] = model.measure_rows(signals.to(device), lengths[members].to(device)).cpu()
    targets = torch.tensor([targets_of(example.label, model.classes) for example in examples])
    ectopy = [0.0 if example.label == "normal" else example.ectopy for example in examples]
    return Batch(x, targets, sample_weights(targets, class_weights(targets)), torch.tensor(ectopy))


def _beat_row(model: Model, batch: Batch) -> Batch:
    """The middle 30 s of each run of beats, or all of a shorter one."""
    beats: Tensor = batch.x
    start = (beats[:, -1] / 2 - 15).clamp_min(0)
    windows = torch.stack([start, start + 30], -1)[:, None]
    inside = (beats[:, :-1] >= windows[..., 0]) & (beats[:, 1:] < windows[..., 1])
    af = ((batch.extra * inside).sum(1) > inside.sum(1) / 2).float()
    x = model.measure(beats, None, beats, windows)[:, 0]
    return Batch(x, torch.stack([1 - af, af], 1), batch.weights, af * torch.nan)


@torch.no_grad()
def augmented_table(model: Model, batches: Batches, epochs: int) -> Batch:
    """The rows of some epochs of augmented batches. Together they weigh as much as one epoch."""
    rows = []
    for epoch in range(epochs):
        batches.begin(1_000_000 + epoch)
        for index in range(len(batches)):
            batch = Batch(*(part.to(model.columns.device) for part in batches[index]))
            beats = not model.design.needs_signal
            row = (
                _beat_row(model, batch) if beats else batch._replace(x=model.measure_rows(batch.x))
            )
            rows.append(Batch(*(part.cpu() for part in row)))
    table = join(rows)
    return table._replace(weights=table.weights / epochs)
