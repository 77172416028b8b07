"""Heart rate variability, as the Task Force of 1996 defines it, for ragged batches."""

import math

import torch
from torch import Tensor

from afgpu.dsp.padding import compact, neighbours, valid_mask
from afgpu.dsp.statistics import masked_mean, masked_std

BANDS = {"ulf": (0.0001, 0.003), "vlf": (0.003, 0.04), "lf": (0.04, 0.15), "hf": (0.15, 0.4)}
# The least duration in seconds; a measure that is not named needs only three intervals.
_NEEDS_S = {"sdnn_index_ms": 600, "sdann_ms": 600, "triangular_index": 1200, "tinn_ms": 1200}
_NEEDS_S |= {"ulf_ms2": 10_000, "vlf_ms2": 300, "lf_ms2": 120, "hf_ms2": 60, "lf_hf": 120}
_BIN_MS, _BINS, _GRID_HZ, _SEGMENT_S = 1000 / 128, 384, 2.0, 300


def _by_segment(rr: Tensor, keep: Tensor, ends: Tensor, seconds: float) -> tuple[Tensor, Tensor]:
    """The mean of the SDs, and the SD of the means, of the 5 min segments that are half full."""
    count = int(seconds // _SEGMENT_S) + 1
    index = (ends / _SEGMENT_S).long().clamp(0, count - 1)
    zeros = rr.new_zeros(len(rr), count)
    n, total, squares = (zeros.scatter_add(1, index, rr.pow(power) * keep) for power in range(3))
    full, means = total > 500 * _SEGMENT_S, total / n.clamp_min(1)
    variances = (squares - total * means) / (n - 1).clamp_min(1)
    return masked_mean(variances.clamp_min(1e-20).sqrt(), full), masked_std(means, full)


def _geometry(rr: Tensor, keep: Tensor) -> tuple[Tensor, Tensor]:
    """The triangular index, and the base of the triangle that fits the histogram best."""
    bins = (rr / _BIN_MS).long().clamp(0, _BINS - 1)
    counts = rr.new_zeros(len(rr), _BINS).scatter_add(1, bins, keep.to(rr.dtype))
    height, top = counts.max(1, keepdim=True)
    at = torch.arange(_BINS, device=rr.device)
    reach = at[:, None] + 1
    base = rr.new_zeros(len(rr))
    for side in (at - top, top - at):
        triangles = height[..., None] * (1 - side[:, None] / reach).clamp_min(0)
        errors = ((triangles - counts[:, None]).square() * (side[:, None] > 0)).sum(-1)
        base = base + errors.argmin(-1) + 1
    return keep.sum(1) / height[:, 0].clamp_min(1), base * _BIN_MS


def _tachogram(rr: Tensor, counts: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """A cubic spline through the intervals, at even steps of time, and each row's steps."""
    taps = torch.arange(-8, 9, device=rr.device).abs()
    weights = (math.sqrt(3) - 2) ** taps.to(rr.dtype)
    control = neighbours(rr, counts, 8) @ (weights / weights.sum())
    ends = (rr.cumsum(1) - rr[:, :1]) / 1000
    time = (torch.arange(size, device=rr.device) / _GRID_HZ).to(rr.dtype).expand(len(rr), -1)
    before = (torch.searchsorted(ends, time.contiguous(), right=True) - 1).clamp(0, rr.shape[1] - 2)
    u = ((time - ends.gather(1, before)) * 1000 / rr.gather(1, before + 1)).clamp(0, 1)
    rows = torch.arange(len(rr), device=rr.device)[:, None]
    near = neighbours(control, counts, 2)[rows, before, 1:]
    v = 1 - u
    spline = torch.stack([v**3, 4 - 6 * u**2 + 3 * u**3, 4 - 6 * v**2 + 3 * v**3, u**3], -1) / 6
    last = ends.gather(1, (counts[:, None] - 1).clamp_min(0))[:, 0]
    return (near * spline).sum(-1), (last * _GRID_HZ).long() + 1


def _band_powers(rr: Tensor, keep: Tensor, seconds: float) -> Tensor:
    """Integrals of the periodogram, from the autocorrelation, so that padding cannot matter."""
    size = int(seconds * _GRID_HZ) + 2
    x, steps = _tachogram(compact(rr, keep, 1000.0), keep.sum(1), size)
    lag, inside = torch.arange(size, device=rr.device, dtype=rr.dtype), valid_mask(steps, size)
    from_edge = torch.minimum(lag + 0.5, steps[:, None] - lag - 0.5) / steps[:, None]
    taper = torch.sin(math.pi / 2 * (10 * from_edge).clamp(0, 1)).square()
    spectrum = torch.fft.rfft((x - masked_mean(x, inside)[:, None]) * taper, 2 * size)
    correlation = torch.fft.irfft(spectrum * spectrum.conj())[:, :size] * (1 + (lag > 0))
    edges = [2 * hertz / _GRID_HZ for band in BANDS.values() for hertz in band]
    integrals = [(correlation * edge * torch.sinc(edge * lag)).sum(-1) for edge in edges]
    below = torch.stack(integrals, -1)
    return (below[:, 1::2] - below[:, ::2]).clamp_min(0) / taper.square().sum(-1, keepdim=True)


def hrv(rr_ms: Tensor, keep: Tensor, seconds: float) -> dict[str, Tensor]:
    """Measures ``(batch,)`` of the intervals ``(batch, n)`` that are marked in ``keep``.

    ``seconds`` is at least the longest row's duration. A measure that a row is too short for is
    NaN. No difference is taken across an interval that is left out.
    """
    rr = torch.nn.functional.pad(rr_ms.double().nan_to_num(0.0, 0.0, 0.0), [0, 2])
    keep = torch.nn.functional.pad(keep, [0, 2])
    steps, paired = rr.diff(), keep[:, 1:] & keep[:, :-1]
    large = ((steps.abs() > 50 + 1e-6) & paired).sum(1).double()
    segments, geometry = _by_segment(rr, keep, rr.cumsum(1) / 1000, seconds), _geometry(rr, keep)
    powers = _band_powers(rr, keep, seconds)
    measures = {
        "mean_nn_ms": masked_mean(rr, keep),
        "sdnn_ms": masked_std(rr, keep),
        "sdnn_index_ms": segments[0],
        "sdann_ms": segments[1],
        "rmssd_ms": (masked_mean(steps.square(), paired) + 1e-20).sqrt(),
        "sdsd_ms": masked_std(steps, paired),
        "nn50": large,
        "pnn50": 100 * large / keep.sum(1).clamp_min(1),
        "triangular_index": geometry[0],
        "tinn_ms": geometry[1],
        **{f"{band}_ms2": power for band, power in zip(BANDS, powers.unbind(-1), strict=True)},
        "lf_hf": powers[:, 2] / powers[:, 3].clamp_min(1e-12),
    }
    covered = (rr * keep).sum(1) / 1000 * (paired.sum(1) >= 2)
    return {
        name: torch.where(covered > 0.95 * _NEEDS_S.get(name, 0), value, torch.nan)
        for name, value in measures.items()
    }


def autonomic_reading(lf_hf: float) -> str | None:
    """Abdul-Kadir et al. (2016): type A if LF exceeds HF, else type B."""
    return None if math.isnan(lf_hf) else "sympathetic" if lf_hf > 1 else "vagal"


def band_of(frequency: float) -> str | None:
    """Return the name of the autonomic band that holds a frequency."""
    if math.isnan(frequency):
        return None
    return next((name.upper() for name, (_, top) in BANDS.items() if frequency < top), "above HF")
