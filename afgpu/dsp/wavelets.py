"""Wavelet transforms, decimated and undecimated, with PyWavelets' names and results."""

import torch
from torch import Tensor, nn

from afgpu.checks import checked
from afgpu.dsp.banded import apply_banded, banded_matrix
from afgpu.dsp.layer import SIGNALS, Layer
from afgpu.dsp.padding import row_lengths, zero_tail
from afgpu.dsp.products import exact_matmul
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
        return x.gather(-1, _fold(index, row_lengths(x, lengths)[:, None].clamp_min(1), mode))
    if mode == "symmetric" and right <= size:  # the usual case, in fewer steps
        return torch.cat([x[..., :left].flip(-1), x, x[..., size - right :].flip(-1)], -1)
    index = torch.arange(-left, right, device=x.device)
    whole = torch.full([1], size, dtype=torch.long, device=x.device)
    edges = x.index_select(-1, _fold(torch.where(index < 0, index, index + size), whole, mode))
    return torch.cat([edges[..., :left], x, edges[..., left:]], -1)


def wavedec(
    x: Tensor, bank: Tensor, taps: int, level: int, mode: str, lengths: Tensor | None = None
) -> list[Tensor]:
    """Return ``[cA_n, cD_n, ..., cD_1]`` of ``(..., time)``, by a :class:`DWT`'s ``bank``."""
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


def _filters_of(wavelet: str) -> Tensor:
    """The low-pass and the high-pass filter, ``(2, taps)``, in the order of the samples."""
    import pywt

    if wavelet not in pywt.wavelist(kind="discrete"):
        raise AfgpuError(f"no discrete wavelet {wavelet!r}; see pywt.wavelist(kind='discrete')")
    return torch.tensor(pywt.Wavelet(wavelet).filter_bank[:2], dtype=torch.float64).flip(-1)


class DWT(Layer, shapes=SIGNALS):
    """The discrete wavelet transform along the last axis, as ``pywt.wavedec`` gives it.

    ``(..., time)`` gives ``[cA_n, cD_n, ..., cD_1]``, in the signal's own unit.

    If ``learnable``, the low-pass filter starts as that of an orthogonal wavelet and is then a
    weight. The high-pass filter is always its mirror, and all levels share the two. Add
    :meth:`penalty` to your loss to keep them near a true wavelet; afgpu's own training does.

    >>> bands = dsp.DWT("db4", level=2, mode="periodization")(torch.ones(1, 64))
    >>> [band.shape[-1] for band in bands]
    [16, 16, 32]
    >>> dsp.DWT("db4", learnable=True).penalty().item() < 1e-9
    True
    """

    bank: Tensor
    initial: Tensor
    mirror: Tensor

    @checked()
    def __init__(
        self,
        wavelet: str = "db4",
        *,
        level: int = 5,
        mode: str = "symmetric",
        learnable: bool = False,
        stiffness: float = 100.0,
    ) -> None:
        super().__init__()
        if mode not in MODES:
            raise AfgpuError(f"no edge mode {mode!r}; choose from {', '.join(MODES)}")
        filters = _filters_of(wavelet)
        if learnable and _unlike_a_wavelet(filters) > 1e-12:
            raise AfgpuError(f"a learnable wavelet is orthogonal, as db4 is; {wavelet} is not")
        self.taps, self.level, self.mode = filters.shape[1], level, mode
        self.learnable, self.stiffness = learnable, float(stiffness)
        self.register_buffer("bank", banded_matrix(filters, 2, 16), persistent=False)
        self.register_buffer("initial", filters, persistent=False)
        self.register_buffer("mirror", (filters[1] * filters[0].flip(0)).sign(), persistent=False)
        self.change: Tensor
        if learnable:
            self.change = nn.Parameter(torch.zeros(self.taps))
        else:
            self.register_buffer("change", torch.zeros(self.taps), persistent=False)

    def filters(self) -> Tensor:
        """Return the low-pass and the high-pass filter, ``(2, taps)``, as PyWavelets' ``rec_``."""
        change = 0.1 * self.change  # so that a step size which suits a network suits the taps too
        return self.initial + torch.stack([change, self.mirror * change.flip(0)])

    def penalty(self) -> Tensor:
        """Return ``stiffness`` times the squared errors in the conditions of orthogonality.

        Those are that the low-pass filter is orthonormal to its even shifts, that it sums to √2,
        and that the high-pass filter sums to 0. A fixed wavelet has no penalty.
        """
        return self.stiffness * self.learnable * _unlike_a_wavelet(self.filters()).float()

    def fold(self) -> None:
        if self.learnable:
            self.bank, self.learnable = banded_matrix(self.filters(), 2, 16), False

    def output_lengths(self, lengths: Tensor, level: int) -> Tensor:
        """The coefficients that rows of these lengths have at a level."""
        for _ in range(level):
            lengths = (lengths + (1 if self.mode == "periodization" else self.taps - 1)) // 2
        return lengths

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> list[Tensor]:
        bank = banded_matrix(self.filters(), 2, 16) if self.learnable else self.bank
        return wavedec(x, bank, self.taps, self.level, self.mode, lengths)


def _unlike_a_wavelet(filters: Tensor) -> Tensor:
    low, high = filters
    products = (nn.functional.pad(low, [0, len(low) - 1]).unfold(0, len(low), 2) * low).sum(1)
    sums = torch.stack([products[0] - 1, low.sum() - 2**0.5, high.sum()])
    return products[1:].square().sum() + sums.square().sum()


class SWT(Layer, shapes=SIGNALS):
    """The undecimated transform: ``pywt.swt`` with ``trim_approx=True``, for rows of any length.

    ``(..., time)`` gives ``[cA_n, cD_n, ..., cD_1]``, each as long as the signal, which is taken
    to repeat. If ``learnable``, each level's two filters start as the wavelet's and are then
    weights. A detail band goes on ignoring any offset, whatever is learned.

    >>> bands = dsp.SWT("sym4", level=2, learnable=True)(torch.ones(1, 50))
    >>> [round(float(band.detach().abs().max()), 3) for band in bands], bands[0].shape
    ([2.0, 0.0, 0.0], torch.Size([1, 50]))
    """

    initial: Tensor

    @checked()
    def __init__(self, wavelet: str = "sym4", *, level: int = 4, learnable: bool = False) -> None:
        super().__init__()
        if not 1 <= level <= 10:
            raise AfgpuError(f"an undecimated transform has 1 to 10 levels, not {level}")
        filters = _filters_of(wavelet)
        self.level, self.taps = level, filters.shape[1]
        self.reach = self.taps // 2 * (2**level - 1)
        self.register_buffer("initial", filters, persistent=False)
        self.change: Tensor
        if learnable:
            self.change = nn.Parameter(torch.zeros(level, 2, self.taps))
        else:
            self.register_buffer("change", torch.zeros(level, 2, self.taps), persistent=False)

    def kernels(self) -> Tensor:
        """Return each band's weights for the samples about one, ``(bands, 2 * reach + 1)``."""
        filters = self.initial + (self.change - self.change.mean(-1, keepdim=True))
        smooth = nn.functional.pad(filters.new_ones(1), [self.reach, self.reach])
        responses: list[Tensor] = []
        for level in range(self.level):
            gap, half = 1 << level, self.taps // 2
            wide = nn.functional.pad(smooth, [(half - 1) * gap, half * gap])
            around = wide.unfold(0, (self.taps - 1) * gap + 1, 1)[:, ::gap]
            smooth, detail = exact_matmul(around, filters[level].T).unbind(1)
            responses.insert(0, detail)
        return torch.stack([smooth] + responses).flip(-1)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> list[Tensor]:
        wide = _extend(x, lengths, self.reach, self.reach, "periodic")
        bands = apply_banded(wide, banded_matrix(self.kernels(), 1, 16), 1, x.shape[-1])
        return [zero_tail(band, lengths) for band in bands.unbind(-1)]
