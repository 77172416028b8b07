"""The multi-level discrete wavelet transform, with PyWavelets' names and results."""

import torch
from torch import Tensor, nn

from afgpu.dsp.banded import apply_banded, banded_matrix
from afgpu.dsp.padding import zero_tail
from afgpu.errors import AfgpuError

MODES = ("zero", "constant", "symmetric", "reflect", "periodic", "periodization")


def _fold(index: Tensor, size: Tensor, mode: str) -> Tensor:
    """Where a signal of ``size`` samples, continued by ``mode``, has the value at ``index``."""
    if mode == "symmetric":
        index = index % (2 * size)
        return torch.minimum(index, 2 * size - 1 - index)
    if mode == "reflect":
        period = (2 * size - 2).clamp_min(1)
        return torch.minimum(index % period, period - index % period)
    if mode == "periodic":
        return index % size
    if mode == "periodization":
        index = index % (size + size % 2)
    return torch.minimum(index.clamp_min(0), size - 1)


def _extend(x: Tensor, lengths: Tensor | None, left: int, right: int, mode: str) -> Tensor:
    size = x.shape[-1]
    if mode == "zero":
        return nn.functional.pad(zero_tail(x, lengths), [left, right])
    if lengths is not None:
        index = torch.arange(-left, size + right, device=x.device)
        return x.gather(-1, _fold(index, lengths[:, None].clamp_min(1), mode))
    if mode == "symmetric" and right <= size:  # the usual case, in fewer steps
        return torch.cat([x[..., :left].flip(-1), x, x[..., size - right :].flip(-1)], -1)
    index = torch.arange(-left, right, device=x.device)
    whole = torch.full([1], size, dtype=torch.long, device=x.device)
    edges = x.index_select(-1, _fold(torch.where(index < 0, index, index + size), whole, mode))
    return torch.cat([edges[..., :left], x, edges[..., left:]], -1)


def wavedec(
    x: Tensor, bank: Tensor, taps: int, level: int, mode: str, lengths: Tensor | None = None
) -> list[Tensor]:
    """``(..., time) -> [cA_n, cD_n, ..., cD_1]`` with the filter ``bank`` of a :class:`DWT`."""
    left, extra = (taps // 2 - 1, 1) if mode == "periodization" else (taps - 2, taps - 1)
    bands: list[Tensor] = []
    for _ in range(level):
        count = (x.shape[-1] + extra) // 2
        pair = apply_banded(_extend(x, lengths, left, taps, mode), bank, 2, count)
        x, detail = pair[..., 0], pair[..., 1]
        if lengths is not None:
            lengths = (lengths + extra) // 2
            x, detail = zero_tail(x, lengths), zero_tail(detail, lengths)
        bands.insert(0, detail)
    return [x] + bands


class DWT(nn.Module):
    """``pywt.wavedec`` along the last axis, for any discrete PyWavelets wavelet.

    ``(..., time)`` gives ``[cA_n, cD_n, ..., cD_1]``, in the signal's own unit.

    >>> bands = dsp.DWT("db4", level=2, mode="periodization")(torch.ones(1, 64))
    >>> [band.shape[-1] for band in bands]
    [16, 16, 32]
    """

    bank: Tensor

    def __init__(self, wavelet: str = "db4", *, level: int = 5, mode: str = "symmetric") -> None:
        import pywt

        super().__init__()
        if mode not in MODES:
            raise AfgpuError(f"no edge mode {mode!r}; choose from {', '.join(MODES)}")
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise AfgpuError(f"no discrete wavelet {wavelet!r}; see pywt.wavelist(kind='discrete')")
        filters = torch.tensor(pywt.Wavelet(wavelet).filter_bank[:2], dtype=torch.float64)
        self.taps, self.level, self.mode = filters.shape[1], level, mode
        self.register_buffer("bank", banded_matrix(filters.flip(-1), 2, 16), persistent=False)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> list[Tensor]:
        return wavedec(x, self.bank, self.taps, self.level, self.mode, lengths)
