"""Matrix products: exact ones, and by the quickest library that the processor has."""

import torch
from torch import Tensor

from afgpu.dsp.precision import without_tf32

# torch multiplies with MKL, which is two or three times slower than oneDNN on AMD's processors.
_HAS_ONEDNN = torch.backends.cpu.get_cpu_capability().startswith("AVX") and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)
_LEAST_WORK = 4_000_000  # multiplications that repay oneDNN's building a kernel for their shape


def suits_onednn(x: Tensor, weight: Tensor, outputs: int) -> bool:
    """Whether a product is large and in float32, with no gradient and no tracing."""
    return (
        _HAS_ONEDNN
        and not torch.compiler.is_compiling()
        and x.is_cpu
        and x.numel() * outputs >= _LEAST_WORK
        and x.dtype == weight.dtype == torch.float32
        and not (torch.is_grad_enabled() and (x.requires_grad or weight.requires_grad))
        and not torch.is_autocast_enabled("cpu")
        and bool(torch.backends.mkldnn.enabled)
    )


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Return what ``torch.nn.functional.linear`` does, by oneDNN where that is quicker."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript needs this test alone)
        if suits_onednn(x, weight, weight.shape[0]):
            # Weights with gaps between their rows would take a thousand times as long.
            dense = weight if weight.T.is_contiguous() else weight.contiguous()
            return torch.ops.mkldnn._linear_pointwise(x.contiguous(), dense, bias, "none", [], "")
    return torch.nn.functional.linear(x, weight, bias)


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """A matrix product that autocast and TF32 cannot coarsen."""
    if torch.jit.is_scripting():
        return a @ b
    else:
        if torch.is_autocast_enabled(a.device.type):
            with torch.autocast(a.device.type, enabled=False):
                return exact_matmul(a, b)
        if a.is_cuda and not torch.compiler.is_compiling():
            with without_tf32:
                return a @ b
        return linear(a, b.T) if b.dim() == 2 and suits_onednn(a, b, b.shape[1]) else a @ b
