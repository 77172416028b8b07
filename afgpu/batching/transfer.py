"""Copies between the host and a device, and the errors that a device raises."""

import re
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from afgpu.errors import DeviceError, first_line

_OUT_OF_MEMORY = re.compile(
    r"out of memory|allocate memory|ALLOC(ATION)?_FAILED|ErrorMemoryAllocation|ErrorOutOfMemory"
    r"|CUBLAS_STATUS_NOT_INITIALIZED"  # which is how cuBLAS says that it found no workspace
)
_OF_A_DEVICE = re.compile(r"CUDA|cuDNN|CUDNN_|CUBLAS_|cuFFT|CUFFT_|HIP error|NVML|NVIDIA")
_ALIGNMENT = 8  # bytes


def is_out_of_memory(error: BaseException) -> bool:
    known = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return known or bool(_OUT_OF_MEMORY.search(str(error)))


def raise_if_device_failed(error: BaseException) -> None:
    """A device's fault outlasts the batch that met it, so the run must stop."""
    named = type(error).__name__ == "AcceleratorError" or _OF_A_DEVICE.search(str(error))
    if isinstance(error, RuntimeError) and named:
        cause = first_line(error)
        raise DeviceError(
            f"the GPU failed: {cause}. What was done is kept; to carry on, repeat the command, "
            "or add --device cpu"
        ) from error


class Transfer(threading.local):
    """Each thread has a stream and pinned buffers of its own, which it uses for every batch.

    One thread's copies then overlap another's computing. That is for CUDA alone.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.on_gpu = device, device.type == "cuda"
        self._buffers: dict[str, Tensor] = {}
        self._stream = torch.cuda.Stream(device) if self.on_gpu else None

    def own_stream(self) -> AbstractContextManager[object]:
        if self._stream is None:
            return nullcontext()
        self._stream.wait_stream(torch.cuda.default_stream(self.device))  # for the weights
        return torch.cuda.stream(self._stream)

    def to_device(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """In one copy that does not block. Call :meth:`to_host` before calling this again."""
        if not self.on_gpu:
            return [part.to(self.device) for part in parts]
        staged = self._buffer("in", sum(map(_room, parts)))
        for target, part in zip(_unpacked(staged, parts), parts, strict=True):
            target.copy_(part)
        return _unpacked(staged.to(self.device, non_blocking=True), parts)

    def to_host(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """In one copy, for which the host waits."""
        if not self.on_gpu:
            return [part.cpu() for part in parts]
        packed = parts[0].new_empty(sum(map(_room, parts)), dtype=torch.uint8)
        for target, part in zip(_unpacked(packed, parts), parts, strict=True):
            target.copy_(part)
        arrived = self._buffer("out", len(packed)).copy_(packed)
        return [part.clone() for part in _unpacked(arrived, parts)]

    def _buffer(self, name: str, size: int) -> Tensor:
        if name not in self._buffers or len(self._buffers[name]) < size:
            pinned = self._stream is not None
            self._buffers[name] = torch.empty(size * 5 // 4, dtype=torch.uint8, pin_memory=pinned)
        return self._buffers[name][:size]


def _room(part: Tensor) -> int:
    return -(-part.nbytes // _ALIGNMENT) * _ALIGNMENT


def _unpacked(raw: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Views of bytes, one after another, with the types and shapes of ``like``."""
    chunks = raw.split([_room(part) for part in like])
    return [
        chunk[: part.nbytes].view(part.dtype).view(part.shape)
        for chunk, part in zip(chunks, like, strict=True)
    ]
