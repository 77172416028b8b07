"""Running a model over pieces, in batches of like length that fit the device."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afgpu.analysis import verdicts
from afgpu.analysis.pieces import Piece
from afgpu.analysis.verdicts import Verdicts
from afgpu.dsp.beats import interval_ranges
from afgpu.dsp.resample import Resample
from afgpu.dsp.windows import cut, range_means
from afgpu.errors import ReadError
from afgpu.features.findings.beat_type import TYPE_READINGS
from afgpu.features.findings.timing import gaps_that_matter, outside_gaps
from afgpu.features.layers import AcrossBeats
from afgpu.features.windowed.networks import Encoder
from afgpu.models.model import Model

# Samples in a batch: what stays in a processor's cache, or keeps a GPU busy.
_BUDGET = {"cpu": 400_000, "cuda": 12_000_000}
_SPIKY_REACH_S = 15.0


class Tensors(NamedTuple):
    """A batch on the device, at the model's rate. For beats alone, ``x`` is only a placeholder."""

    x: Tensor
    lengths: Tensor | None
    beats: Tensor
    windows: Tensor
    gaps: Tensor | None


def _stack(rows: Sequence[np.ndarray], size: int, fill: float, device: torch.device) -> Tensor:
    dtype = torch.float64 if rows[0].dtype == np.float64 else torch.float32
    shape = (len(rows), size, *rows[0].shape[1:])
    batch = torch.empty(shape, dtype=dtype, pin_memory=device.type == "cuda")
    for target, row in zip(batch.numpy(), rows, strict=True):
        target[: len(row)], target[len(row) :] = row, fill
    return batch.to(device, non_blocking=True)


def _rounded_up(size: int) -> int:
    """Sixteen sizes to an octave, as the convolution library builds a kernel for each."""
    step = 2 ** max(size.bit_length() - 5, 4)
    return -(-size // step) * step


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "allocate memory" in str(
        error
    )


class Engine:
    """Safe to share between threads. ``budget`` halves whenever memory runs out."""

    def __init__(self, model: Model, compiled: bool = False) -> None:
        self.model, self.device = model, model.columns.device
        self.budget = _BUDGET[self.device.type]
        self._resampler = lru_cache(32)(lambda fs: Resample(fs, model.fs).to(self.device))
        # Only the networks: for inputs of any size, the whole takes too long to compile.
        for module in model.modules():
            if compiled and isinstance(module, Encoder | AcrossBeats):
                module.compile(fullgraph=True, dynamic=True)

    def judge(self, pieces: Sequence[Piece]) -> list[Verdicts]:
        collect = verdicts.of_beats if self.model.design.by_beat else verdicts.of_windows
        rows = self._run(pieces, decide=True)
        return [
            collect(piece, self.model.classes, *row)
            for piece, row in zip(pieces, rows, strict=True)
        ]

    def measure(self, pieces: Sequence[Piece]) -> list[np.ndarray]:
        """The model's inputs, ``(windows, inputs)`` for each piece."""
        rows = self._run(pieces, decide=False)
        return [row[0][: len(piece.windows)] for piece, row in zip(pieces, rows, strict=True)]

    def _run(self, pieces: Sequence[Piece], decide: bool) -> list[Sequence[np.ndarray]]:
        done: dict[int, Sequence[np.ndarray]] = {}
        while len(done) < len(pieces):
            for members in self._batches(pieces, [i for i in range(len(pieces)) if i not in done]):
                try:
                    parts = self._forward([pieces[index] for index in members], decide)
                except (RuntimeError, MemoryError) as error:
                    if len(members) == 1 or not _out_of_memory(error):
                        raise
                    self.budget = len(members) // 2 * pieces[members[-1]].count
                    break
                done |= zip(members, zip(*parts, strict=True), strict=True)
        return [done[index] for index in range(len(pieces))]

    def _batches(self, pieces: Sequence[Piece], waiting: list[int]) -> Iterator[list[int]]:
        batch: list[int] = []
        for index in sorted(waiting, key=lambda i: (pieces[i].fs or 0, pieces[i].count)):
            piece, first = pieces[index], pieces[batch[0] if batch else index]
            full = (len(batch) + 1) * piece.count > self.budget
            if batch and (full or piece.fs != first.fs or piece.count > 2 * first.count):
                yield batch
                batch = []
            batch.append(index)
        yield batch

    def tensors(self, pieces: Sequence[Piece]) -> Tensors:
        """For pieces of one rate."""
        most = max(len(piece.windows) for piece in pieces)
        windows = _stack([piece.windows for piece in pieces], most, 0, self.device)
        most = max(len(piece.gaps) for piece in pieces)
        gaps = _stack([piece.gaps for piece in pieces], most, np.inf, self.device) if most else None
        values, counts = [piece.values for piece in pieces], [piece.count for piece in pieces]
        if pieces[0].fs is None:
            if self.model.design.needs_signal:
                raise ReadError(
                    f"it holds beats alone, and the {self.model.name} model needs a signal"
                )
            beats = _stack(values, _rounded_up(max(counts) + 1), np.inf, self.device)
            return Tensors(beats, None, beats, windows, None)
        sizes = [len(row) for row in values]
        lengths = torch.tensor([sizes, counts, [piece.skip for piece in pieces]])
        lengths = lengths.to(self.device, non_blocking=True)
        x = _stack(values, max(sizes), 0, self.device)
        x = self._resampler(pieces[0].fs)(x, lengths[0] if len(set(sizes)) > 1 else None)
        ragged = len(set(counts)) > 1 or counts[0] % 100 > 0
        x = cut(x, lengths[2, :, None], _rounded_up(max(counts)) if ragged else counts[0])[:, 0]
        valid = lengths[1] if ragged else None
        beats = self.model.detector(x, valid)
        gaps = gaps if gaps is None else gaps_that_matter(beats, gaps)
        return Tensors(x, valid, outside_gaps(beats, gaps), windows, gaps)

    @torch.inference_mode()
    def _forward(self, pieces: Sequence[Piece], decide: bool) -> list[np.ndarray]:
        batch = self.tensors(pieces)
        if not decide:
            parts = [self.model.measure(batch.x, batch.lengths, batch.beats, batch.windows)]
        elif self.model.design.by_beat:
            parts = self._by_beat(batch, any(piece.whole for piece in pieces))
        else:
            parts = self._by_window(batch)
        return [part.cpu().numpy() for part in parts]

    def _decide(self, inputs: Tensor) -> Tensor:
        return self.model.decide(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])

    def _by_window(self, batch: Tensors) -> list[Tensor]:
        x, lengths, beats, windows, _ = batch
        has_beats = interval_ranges(beats, windows).diff()[..., 0] >= (
            windows.diff()[..., 0] / 6
        ).clamp_min(2)
        if x is not beats and not self.model.design.knows_noise:
            has_beats &= self._is_spiky(x, lengths, windows)
        return [self._decide(self.model.measure(x, lengths, beats, windows)), has_beats, beats]

    def _by_beat(self, batch: Tensors, whole: bool) -> list[Tensor]:
        x, lengths, beats, windows, gaps = batch
        readings = self.model.features.read(x, lengths, beats, gaps)
        probabilities = self._decide(self.model.of_beats(readings))
        overall = (
            self._decide(self.model.of_windows(readings, beats, windows))
            if whole
            else probabilities[:, :1]
        )
        if self.model.design.needs_signal:
            types = torch.stack([readings[name].value for name in TYPE_READINGS], -1).argmax(-1)
        elif x is beats:
            types = torch.full_like(beats, -1, dtype=torch.long)
        else:  # it knows no noise, so what was found in hiss or hum is no beat
            around = torch.stack([beats - _SPIKY_REACH_S, beats + _SPIKY_REACH_S], -1)
            inside = around.clamp(
                windows[:, :1, :1].clamp_max(0), windows[..., 1:].amax(1, keepdim=True)
            )
            types = torch.where(self._is_spiky(x, lengths, inside), -1, len(TYPE_READINGS) - 1)
        return [overall, beats, probabilities, types, windows[:, :0] if gaps is None else gaps]

    def _is_spiky(self, x: Tensor, lengths: Tensor | None, windows: Tensor) -> Tensor:
        """The kurtosis of the QRS band is 3 for hiss, 1.5 for hum, and far more for an ECG."""
        power = self.model.detector.band(x, lengths).square()
        inner = torch.stack([windows[..., 0] + 0.3, windows[..., 1] - 0.3], -1) * self.model.fs
        moments = range_means(torch.stack([power, power.square()], -1), inner.long())
        return moments[..., 1] > 4 * moments[..., 0].square()
