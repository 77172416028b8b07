"""Copies between the host and a device, and the errors that a device raises."""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from queue import LifoQueue

import torch
from torch import Tensor

from afgpu.batching.batches import BUDGETS
from afgpu.errors import DeviceError, first_line

_OUT_OF_MEMORY = re.compile(
    r"out of memory|allocate memory|ALLOC(ATION)?_FAILED|ErrorMemoryAllocation|ErrorOutOfMemory"
    r"|CUBLAS_STATUS_NOT_INITIALIZED"  # which is how cuBLAS says that it found no workspace
)
_OF_A_DEVICE = re.compile(r"CUDA|cuDNN|CUDNN_|CUBLAS_|cuFFT|CUFFT_|HIP error|NVML|NVIDIA")
_ALIGNMENT = 8  # bytes
_idle: dict[torch.device, LifoQueue["Transfer"]] = {}
_first_use = threading.Lock()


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


class Transfer:
    """A CUDA stream and its pinned buffers, which serve one batch at a time.

    On any other device, tensors are simply moved.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.on_gpu = device, device.type == "cuda"
        self._buffers: dict[str, Tensor] = {}
        self.stream = torch.cuda.Stream(device) if self.on_gpu else None

    def to_device(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Copy tensors to the device without blocking. Call :meth:`to_host` before the next."""
        if not self.on_gpu:
            return [part.to(self.device) for part in parts]
        staged = self._buffer("in", sum(map(_room, parts)))
        for target, part in zip(_unpacked(staged, parts), parts, strict=True):
            target.copy_(part)
        return _unpacked(staged.to(self.device, non_blocking=True), parts)

    def to_host(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Copy tensors to the host in one transfer, and wait for it."""
        if not self.on_gpu:
            return [part.cpu() for part in parts]
        packed = parts[0].new_empty(sum(map(_room, parts)), dtype=torch.uint8)
        for target, part in zip(_unpacked(packed, parts), parts, strict=True):
            target.copy_(part)
        arrived = self._buffer("out", len(packed)).copy_(packed)
        return [part.clone() for part in _unpacked(arrived, parts)]

    def _buffer(self, name: str, size: int) -> Tensor:
        if name not in self._buffers or len(self._buffers[name]) < size:
            pinned = self.stream is not None
            self._buffers[name] = torch.empty(size * 5 // 4, dtype=torch.uint8, pin_memory=pinned)
        return self._buffers[name][:size]


@contextmanager
def borrowed_transfer(device: torch.device) -> Iterator[Transfer]:
    """Wait for one of a GPU's few streams, and make it this thread's current stream.

    The streams and their buffers last as long as the process. Cached GPU memory serves only the
    stream that took it, and a forked process aborts if it frees a pinned buffer.
    """
    if device.type != "cuda":
        yield Transfer(device)
        return
    with _first_use:
        if device not in _idle:
            transfers = [Transfer(device) for _ in range(BUDGETS["cuda"].streams)]
            _idle[device] = LifoQueue()
            for one in transfers:
                _idle[device].put(one)
    transfer = _idle[device].get()
    try:
        assert transfer.stream is not None
        transfer.stream.wait_stream(torch.cuda.current_stream(device))  # for the weights
        with torch.cuda.stream(transfer.stream):
            yield transfer
    finally:
        _idle[device].put(transfer)


def _room(part: Tensor) -> int:
    return -(-part.nbytes // _ALIGNMENT) * _ALIGNMENT


def _unpacked(raw: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Views of bytes, one after another, with the types and shapes of ``like``."""
    chunks = raw.split([_room(part) for part in like])
    return [
        chunk[: part.nbytes].view(part.dtype).view(part.shape)
        for chunk, part in zip(chunks, like, strict=True)
    ]
