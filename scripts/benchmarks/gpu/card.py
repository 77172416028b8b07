"""The device's own rates, against which the model's are read."""

from functools import partial

import torch

from scripts.benchmarks.gpu.setting import Figures, Setting


def rates(setting: Setting) -> Figures:
    """A copy counts the bytes that are read and those that are written."""
    device, is_gpu = setting.device, setting.device.type == "cuda"
    x = torch.randn(2**28 if is_gpu else 2**24, device=device)
    seconds = setting.median_seconds(partial(torch.empty_like(x).copy_, x))
    yield "copy GB/s", 2 * x.nbytes / seconds / 1e9
    if is_gpu:
        pinned = torch.empty(len(x), pin_memory=True).copy_(x)
        seconds = setting.median_seconds(partial(x.copy_, pinned, non_blocking=True))
        yield "from the host GB/s", x.nbytes / seconds / 1e9
    size = 8192 if is_gpu else 1024
    for name in ("float32", "bfloat16") if is_gpu else ("float32",):
        a, b = torch.randn(2, size, size, device=device, dtype=getattr(torch, name))
        yield f"{name} TFLOP/s", 2 * size**3 / setting.median_seconds(partial(a.matmul, b)) / 1e12
