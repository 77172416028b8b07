"""Running a model over pieces, in batches of like length that fit the device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from afgpu.analysis.pieces import Piece
from afgpu.dsp.beats import interval_ranges
from afgpu.dsp.resample import Resample
from afgpu.dsp.windows import cut, range_means
from afgpu.errors import ReadError
from afgpu.features.windowed.networks import Encoder
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Model

# Samples in a batch: what stays in a processor's cache, or keeps a GPU busy.
_BUDGET = {"cpu": 400_000, "cuda": 12_000_000}


@dataclass(frozen=True)
class Verdicts:
    """For each window of a piece, the probabilities and whether a heart beats in it."""

    probabilities: np.ndarray
    has_beats: np.ndarray
    beats: np.ndarray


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
        # Only the costliest part: for inputs of any size, the whole takes too long to compile.
        for module in model.modules():
            if compiled and isinstance(module, Encoder):
                module.compile(fullgraph=True, dynamic=True)

    def judge(self, pieces: Sequence[Piece]) -> list[Verdicts]:
        return [
            Verdicts(probabilities, has_beats > 0, beats[np.isfinite(beats)])
            for probabilities, has_beats, beats in self._run(pieces, decide=True)
        ]

    def measure(self, pieces: Sequence[Piece]) -> list[np.ndarray]:
        """The model's inputs, ``(windows, inputs)`` for each piece."""
        return [inputs for inputs, _, _ in self._run(pieces, decide=False)]

    def _run(self, pieces: Sequence[Piece], decide: bool) -> list[tuple[np.ndarray, ...]]:
        done: dict[int, tuple[np.ndarray, ...]] = {}
        while len(done) < len(pieces):
            for members in self._batches(pieces, [i for i in range(len(pieces)) if i not in done]):
                try:
                    parts = self._forward([pieces[index] for index in members], decide)
                except (RuntimeError, MemoryError) as error:
                    if len(members) == 1 or not _out_of_memory(error):
                        raise
                    self.budget = len(members) // 2 * pieces[members[-1]].count
                    break
                for index, values, has_beats, beats in zip(members, *parts, strict=True):
                    count = len(pieces[index].windows)
                    done[index] = values[:count], has_beats[:count], beats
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

    def tensors(self, pieces: Sequence[Piece]) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        """The arguments of ``Model.measure`` for pieces of one rate."""
        most = max(len(piece.windows) for piece in pieces)
        windows = _stack([piece.windows for piece in pieces], most, 0, self.device)
        values, counts = [piece.values for piece in pieces], [piece.count for piece in pieces]
        if pieces[0].fs is None:
            if self.model.name != "rr":
                raise ReadError(
                    f"it holds beats alone, and the {self.model.name} model needs a signal"
                )
            beats = _stack(values, _rounded_up(max(counts) + 1), np.inf, self.device)
            return beats, None, beats, windows
        sizes = [len(row) for row in values]
        lengths = torch.tensor([sizes, counts, [piece.skip for piece in pieces]])
        lengths = lengths.to(self.device, non_blocking=True)
        x = _stack(values, max(sizes), 0, self.device)
        x = self._resampler(pieces[0].fs)(x, lengths[0] if len(set(sizes)) > 1 else None)
        ragged = len(set(counts)) > 1 or counts[0] % 100 > 0
        x = cut(x, lengths[2, :, None], _rounded_up(max(counts)) if ragged else counts[0])[:, 0]
        valid = lengths[1] if ragged else None
        return x, valid, self.model.detector(x, valid), windows

    @torch.inference_mode()
    def _forward(self, pieces: Sequence[Piece], decide: bool) -> list[np.ndarray]:
        x, lengths, beats, windows = self.tensors(pieces)
        values = self.model.measure(x, lengths, beats, windows)
        if decide:
            values = self.model.decide(values.flatten(0, 1)).unflatten(0, values.shape[:2])
        intervals = interval_ranges(beats, windows).diff()[..., 0]
        has_beats = intervals >= (windows.diff()[..., 0] / 6).clamp_min(2)
        if decide and pieces[0].fs and not DESIGNS[self.model.name].knows_noise:
            has_beats &= self._is_spiky(x, lengths, windows)
        return [part.cpu().numpy() for part in (values, has_beats, beats)]

    def _is_spiky(self, x: Tensor, lengths: Tensor | None, windows: Tensor) -> Tensor:
        """The kurtosis of the QRS band is 3 for hiss, 1.5 for hum, and far more for an ECG."""
        power = self.model.detector.band(x, lengths).square()
        inner = torch.stack([windows[..., 0] + 0.3, windows[..., 1] - 0.3], -1) * self.model.fs
        moments = range_means(torch.stack([power, power.square()], -1), inner.long())
        return moments[..., 1] > 4 * moments[..., 0].square()
