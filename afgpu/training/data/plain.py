"""A user's own batches, ``(x, y)`` or ``(x, y, lengths)``, as strips."""

from typing import Any

import torch
from torch import Tensor, nn

from afgpu.checks import described
from afgpu.datasets import fingerprints
from afgpu.datasets.marks import marks_of_label
from afgpu.dsp.padding import row_lengths
from afgpu.dsp.resample import Resample
from afgpu.errors import UsageError
from afgpu.io.formats.label_table import Vocabulary
from afgpu.models.model import Model
from afgpu.training.data.strips import Strips


class PlainBatches(nn.Module):
    """``x`` is at ``fs`` Hz, if that is known."""

    def __init__(self, model: Model, fs: float | None) -> None:
        super().__init__()
        self.resample = Resample(fs, model.fs) if fs else None
        self.classes, self.names = model.design.classes, model.classes
        self.find_beats = model.detector.__call__  # as a module, its weights would be listed twice

    def resampled(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.resample is None:
            raise UsageError("a plain batch needs its sampling rate: pass fs to AFModule")
        y = self.resample(x := _rows(x).float(), lengths)
        return y, self.resample.output_lengths(row_lengths(x, lengths))

    def strips(self, batch: Any) -> Strips:
        if isinstance(batch, Strips):
            return batch
        x, labels, lengths = _parts(batch)
        x, lengths = self.resampled(x, lengths)
        listed = [marks_of_label(self._label(y), self.classes) for y in labels]
        bits, beats = torch.tensor(listed, device=x.device), self.find_beats(x, lengths)
        no_gaps = beats.new_full((len(x), 1, 2), torch.inf)
        marks = bits[:, 1:] * beats.isfinite()
        return Strips(x, lengths, beats, marks, bits[:, 0], x.new_ones(len(x)), no_gaps)

    def fingerprints(self, batch: Any) -> set[bytes]:
        x, _, lengths = _parts(batch)
        rows = zip(x.detach().float().cpu().numpy(), row_lengths(x, lengths).tolist(), strict=True)
        return set[bytes]().union(*(fingerprints.of_samples(row[:size]) for row, size in rows))

    def _label(self, given: Any) -> str:
        if isinstance(given, str):
            return Vocabulary(classes=self.classes).label_of(given, "in a batch")
        if given not in range(len(self.classes)):
            raise UsageError(f"the label {given!r} is no place in {', '.join(self.names)}")
        return self.classes[int(given)]


def _rows(x: Any) -> Tensor:
    x = x.squeeze(1) if isinstance(x, Tensor) and x.dim() == 3 else x
    if not isinstance(x, Tensor) or x.dim() != 2 or not bool(x.isfinite().all()):
        raise UsageError(f"x is a Tensor (batch, samples), with no NaN; this is {described(x)}")
    return x


def _parts(batch: Any) -> tuple[Tensor, list[Any], Tensor | None]:
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        raise UsageError(f"a batch is (x, y) or (x, y, lengths); not {described(batch)}")
    x, y = _rows(batch[0]), batch[1]
    labels = y.flatten().tolist() if isinstance(y, Tensor) else list(y)
    if len(labels) != len(x):
        raise UsageError(f"y must have one label for each of {len(x)} rows; not {described(y)}")
    return x, labels, batch[2] if len(batch) > 2 else None
