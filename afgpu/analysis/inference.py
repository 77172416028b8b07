"""Running a model on a batch, on its device."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from afgpu.analysis.batches import Batch, rounded_up
from afgpu.analysis.transfer import Transfer, is_out_of_memory, raise_if_device_failed
from afgpu.dsp.beats import interval_ranges
from afgpu.dsp.resample import Resample
from afgpu.dsp.windows import cut
from afgpu.features.findings.timing import gaps_that_matter, outside_gaps
from afgpu.features.layers import AcrossBeats
from afgpu.features.windowed.networks import Encoder
from afgpu.models.calls import beat_kinds, is_spiky
from afgpu.models.model import Model

# What a model says of some rows of a batch: arrays whose first axis is those rows.
Outputs = list[np.ndarray]
_LEAST_BEATS, _LONGEST_MEAN_INTERVAL_S = 2, 6  # of a window in which a heart beats


class DeviceBatch(NamedTuple):
    """A batch at the model's rate, with its beats. For beats alone, ``x`` is ``beats`` too."""

    x: Tensor
    lengths: Tensor | None
    beats: Tensor
    windows: Tensor
    gaps: Tensor | None  # those that break an interval
    lost: Tensor | None = None  # all of them


class ModelRunner:
    """Safe to share between threads. If ``compiled``, the model's networks are."""

    def __init__(self, model: Model, compiled: bool = False) -> None:
        self.model, self.device = model, model.columns.device
        self._transfer, self._most_values = Transfer(self.device), np.inf
        self._resampler = lru_cache(32)(lambda fs: Resample(fs, model.fs).to(self.device))
        # Only the networks: for inputs of any size, the whole takes too long to compile.
        self._compiled = [
            part for part in model.modules() if compiled and isinstance(part, Encoder | AcrossBeats)
        ]
        for part in self._compiled:
            part.compile(dynamic=True)

    def decide(self, batch: Batch) -> list[Outputs]:
        """What ``verdicts`` takes, for the rows in order: in one part unless memory ran out."""
        by_beat = partial(self._by_beat, whole=batch.whole)
        return self._run(batch, by_beat if self.model.design.by_beat else self._by_window)

    def measure(self, batch: Batch) -> np.ndarray:
        """The model's inputs, ``(rows, windows, inputs)``."""
        parts = self._run(batch, lambda on: [self.model.measure(*on[:4])])
        return np.concatenate([inputs for (inputs,) in parts])

    def prepare(self, batch: Batch) -> DeviceBatch:
        """Copy a batch to the device, resample it, and find its beats."""
        x, sizes, windows, gaps = self._transfer.to_device(batch[2:])  # type: ignore[arg-type]
        if batch.fs is None:
            return DeviceBatch(x, None, x, windows, None)
        given, counts, skips = sizes.unbind(1)
        shortest, longest = batch.sizes.min(0).tolist(), batch.sizes.max(0).tolist()
        x = self._resampler(batch.fs)(x, given if shortest[0] < x.shape[1] else None)
        # A convolution along the samples builds a kernel for each width, so widths are few.
        ragged = shortest[1] < longest[1] or (
            longest[1] % 100 > 0 and not self.model.design.by_beat
        )
        width = rounded_up(longest[1]) if ragged else longest[1]
        moved = longest[2] > 0 or x.shape[1] < width
        x = cut(x, skips[:, None], width)[:, 0] if moved else x[:, :width]
        lengths = counts if ragged else None
        beats = self.model.detector(x, lengths)
        if not batch.gaps.size:
            return DeviceBatch(x, lengths, beats, windows, None)
        breaks = gaps_that_matter(beats, gaps)
        return DeviceBatch(x, lengths, outside_gaps(beats, breaks), windows, breaks, gaps)

    def _run(self, batch: Batch, compute: Callable[[DeviceBatch], list[Tensor]]) -> list[Outputs]:
        """After running out of memory, no batch as large is tried again."""
        rows = len(batch.values)
        if rows > 1 and batch.values.size >= self._most_values:
            halves = slice(rows // 2), slice(rows // 2, None)
            return [part for half in halves for part in self._run(batch.rows(half), compute)]
        try:
            with torch.inference_mode(), self._transfer.own_stream():
                return [self._transfer.to_host(compute(self.prepare(batch)))]
        except Exception as error:
            if rows > 1 and is_out_of_memory(error):
                self._most_values = batch.values.size
            elif not self._gave_up_compiling(error):
                raise_if_device_failed(error)
                raise
        return self._run(batch, compute)

    def _gave_up_compiling(self, error: Exception) -> bool:
        if not self._compiled or not type(error).__module__.startswith(_COMPILER):
            return False
        cause = str(error).strip().splitlines()[0]
        warnings.warn(f"--compile is ignored, as compiling failed: {cause}", stacklevel=2)
        for part in self._compiled:
            _uncompile(part)
        return True

    def _by_window(self, batch: DeviceBatch) -> list[Tensor]:
        x, lengths, beats, windows, *_ = batch
        needed = (windows.diff()[..., 0] / _LONGEST_MEAN_INTERVAL_S).clamp_min(_LEAST_BEATS)
        has_beats = interval_ranges(beats, windows).diff()[..., 0] >= needed
        if x is not beats and not self.model.design.knows_noise:
            has_beats &= is_spiky(self.model.detector.band(x, lengths), windows, self.model.fs)
        inputs = self.model.measure(x, lengths, beats, windows)
        return [self.model.decide(inputs), has_beats, beats]

    def _by_beat(self, batch: DeviceBatch, whole: bool) -> list[Tensor]:
        x, lengths, beats, windows, gaps, lost = batch
        model, readings = self.model, self.model.features.read(x, lengths, beats, gaps, lost)
        probabilities = model.decide(model.of_beats(readings))
        overall = (
            model.decide(model.of_windows(readings, beats, windows)) if whole else windows[:, :0]
        )
        guarded = x is not beats and not model.design.knows_noise
        band = model.detector.band(x, lengths) if guarded else None
        types = beat_kinds(readings, beats, band, lengths, model.fs)
        return [overall, beats, probabilities, types, windows[:, :0] if gaps is None else gaps]


_COMPILER = "torch._dynamo", "torch._inductor"


def _uncompile(module: nn.Module) -> None:
    module._compiled_call_impl = None
