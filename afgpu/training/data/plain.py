"""A user's own batches, ``(x, y)`` or ``(x, y, lengths)``, as strips."""

from typing import Any

import torch
from torch import Tensor, nn

from afgpu.checks import described
from afgpu.datasets import fingerprints
from afgpu.datasets.marks import marks_of_label
from afgpu.dsp.beats import BeatDetector
from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import row_lengths, valid_mask
from afgpu.dsp.resample import Resample
from afgpu.errors import UsageError
from afgpu.io.formats.label_table import Vocabulary
from afgpu.models.model import Model
from afgpu.training.data.strips import Strips


class PlainBatches(nn.Module):
    """Turns a user's batches at ``fs`` Hz into strips at the model's rate."""

    def __init__(self, model: Model, fs: float | None) -> None:
        super().__init__()
        self.resample = Resample(fs, model.fs) if fs else None
        self.classes, self.names = model.design.classes, model.classes
        self.detector = BeatDetector(model.fs)

    def resampled(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return ``(batch, leads, samples)`` at the model's rate, and the rows' lengths."""
        if self.resample is None:
            raise UsageError("a plain batch needs its sampling rate: pass fs to AFModule")
        lengths = row_lengths(x := _leads(x).float(), lengths)
        y = self.resample(x.flatten(0, 1), each_lead(lengths, x.shape[1]))
        return y.unflatten(0, x.shape[:2]), self.resample.output_lengths(lengths)

    def strips(self, batch: Any) -> Strips:
        if isinstance(batch, Strips):
            return batch
        x, labels, lengths = _parts(batch)
        x, lengths = self.resampled(x, lengths)
        listed = [marks_of_label(self._label(y), self.classes) for y in labels]
        bits, beats = torch.tensor(listed, device=x.device), self.detector(x, lengths)
        marks = bits[:, 1:] * valid_mask(lengths, x.shape[2])
        no_gaps = beats.new_full((len(x), 1, 2), torch.inf)
        unknown = torch.full_like(lengths, -1)
        return Strips(x, lengths, marks, beats, no_gaps, bits[:, 0], x.new_ones(len(x)), unknown)

    def fingerprints(self, batch: Any) -> set[bytes]:
        x, _, lengths = _parts(batch)
        rows = zip(x.detach().float().cpu().numpy(), row_lengths(x, lengths).tolist(), strict=True)
        return set[bytes]().union(
            *(fingerprints.of_samples(lead[:size]) for row, size in rows for lead in row)
        )

    def _label(self, given: Any) -> str:
        if isinstance(given, str):
            return Vocabulary(classes=self.classes).label_of(given, "in a batch")
        if given not in range(len(self.classes)):
            raise UsageError(f"the label {given!r} is no place in {', '.join(self.names)}")
        return self.classes[int(given)]


def _leads(x: Any) -> Tensor:
    if not isinstance(x, Tensor) or x.dim() not in (2, 3) or not bool(x.isfinite().all()):
        shapes = "(batch, samples) or (batch, leads, samples)"
        raise UsageError(f"x is a Tensor {shapes}, with no NaN; this is {described(x)}")
    return x[:, None] if x.dim() == 2 else x


def _parts(batch: Any) -> tuple[Tensor, list[Any], Tensor | None]:
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        raise UsageError(f"a batch is (x, y) or (x, y, lengths); not {described(batch)}")
    x, y = _leads(batch[0]), batch[1]
    labels = y.flatten().tolist() if isinstance(y, Tensor) else list(y)
    if len(labels) != len(x):
        raise UsageError(f"y must have one label for each of {len(x)} rows; not {described(y)}")
    return x, labels, batch[2] if len(batch) > 2 else None
