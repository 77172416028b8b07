"""Measures of the beats' shapes, each beat against the mean of its ten neighbours."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.beats import interval_ranges
from afgpu.dsp.padding import valid_mask
from afgpu.dsp.statistics import centre_and_spread, correlation, detrend, root_mean_square
from afgpu.dsp.windows import cut, moving_sum, range_means
from afgpu.features.inputs import Input
from afgpu.features.windowed.rhythm import Intervals, soft_maximum

INPUTS = (
    Input("p_coherence", "", "correlation of each P wave with its neighbours'", (0.1, 0.5, 0.85)),
    Input("p_height", "% of R", "size of the averaged P wave"),
    Input("pr_interval", "ms", "from the centre of the averaged P wave to R"),
    Input("qrs_width", "ms", "spread in time of the averaged QRS slope"),
    Input("qrs_slowness", "ms", "area of the averaged QRS over its total rise and fall"),
    Input("qrs_likeness", "", "correlation of each QRS with its neighbours'", (0.7, 0.88, 0.98)),
    Input("qrs_oddness", "", "mismatch of the oddest QRS (soft maximum)"),
    Input("r_variation", "%", "change in QRS size from beat to beat"),
    Input("st_level", "% of R", "averaged level 120 ms after R"),
    Input("t_height", "% of R", "size of the averaged T wave"),
    Input("t_delay", "ms", "from R to the centre of the averaged T wave"),
    Input("residue", "% of R", "what is left between beats once the average is taken away"),
    Input("early_narrow", "%", "earliness of clean beats of the usual shape (soft maximum)"),
    Input("early_wide", "%", "earliness of broad beats before a pause (soft maximum)"),
    Input("clean_pause", "%", "lateness of clean beats (soft maximum)"),
    Input("clean_step", "%", "change in RR between clean beats"),
)


def _slowness(qrs: Tensor) -> Tensor:
    area = (qrs - qrs[..., :2].mean(-1, keepdim=True)).abs().sum(-1)
    return area / (qrs.diff().abs().sum(-1) + 1e-4)


def beat_shapes(z: Tensor, beats: Tensor, rr: Intervals) -> Tensor:
    """``(batch, intervals, len(INPUTS))`` for the beat that ends each interval.

    ``z`` is the prepared signal at 100 Hz. Beats are cut from 320 ms before R to 400 ms after.
    """
    present = valid_mask(rr.counts, rr.log.shape[-1])
    position = torch.where(present, beats[:, 1:], 0.0) * 100
    start = position.floor()
    wide = cut(z, start.long() - 32, 73) * present[..., None]
    own = torch.lerp(wide[..., :-1], wide[..., 1:], (position - start).to(z.dtype)[..., None])
    total = moving_sum(own, 5)
    members = moving_sum(present[..., None].to(z.dtype), 5).clamp_min(1.0)
    mean, others = total / members, total - own

    p, p_mean = detrend(own[..., 6:25]), detrend(mean[..., 6:25])
    qrs, qrs_mean = own[..., 24:42], mean[..., 24:42]
    level = mean[..., 22:25].mean(-1, keepdim=True)
    t_mean = mean[..., 46:] - level
    likeness = correlation(qrs.diff(), others[..., 24:42].diff())
    size = (root_mean_square(qrs) / root_mean_square(qrs_mean)).log()
    residue = root_mean_square((own - mean)[..., :25].diff())
    bump = detrend(mean[..., 2:25]).clamp_min(0.0)

    clean = torch.sigmoid(20 * (likeness - 0.75))
    both_clean = clean * pad(clean, [1, -1], value=1.0)
    early = (rr.around[..., 3].minimum(rr.usual) - rr.log).clamp(0.0, 0.6)
    rebound = (rr.around[..., 5] - rr.log).clamp(0.0, 0.8)
    no_extra = torch.sigmoid(20 * (torch.logaddexp(rr.log, rr.around[..., 5]) - rr.usual - 0.3))
    broad = torch.sigmoid(4 * ((_slowness(qrs) + 1e-3) / (_slowness(qrs_mean) + 1e-3)).log())
    late = (rr.log - rr.usual).clamp(0.0, 0.7)
    measures = [
        correlation(p, members * p_mean - p),
        root_mean_square(p_mean).log(),
        300 - 10 * centre_and_spread(bump.square().square() * 1e4)[0],
        10 * centre_and_spread(mean[..., 22:44].diff().square())[1],
        10 * _slowness(qrs_mean),
        likeness,
        (8 * (1 - likeness).clamp(0.0, 1.0)).exp(),
        size.abs().clamp_max(1.0),
        100 * (mean[..., 43:46].mean(-1) - level[..., 0]),
        root_mean_square(t_mean).log(),
        140 + 10 * centre_and_spread(t_mean.square())[0],
        residue.log(),
        (25 * early.minimum(rebound) * both_clean).exp(),
        (25 * early.minimum(rebound) * (1 - clean) * broad * no_extra).exp(),
        (20 * late * both_clean).exp(),
        (rr.log - rr.around[..., 3]).abs().clamp_max(0.4) * both_clean,
    ]
    return torch.stack(measures, -1)


def pool_shapes(shapes: Tensor, beats: Tensor, windows: Tensor) -> Tensor:
    """The windows' values, in the units of ``INPUTS``."""
    m = list(range_means(shapes, interval_ranges(beats, windows)).unbind(-1))
    for index in (1, 9, 11):
        m[index] = 100 * m[index].exp()
    m[6] = soft_maximum(m[6], 8.0)
    m[7], m[15] = 100 * m[7], 100 * m[15]
    m[12], m[13] = 100 * soft_maximum(m[12], 25.0), 100 * soft_maximum(m[13], 25.0)
    m[14] = 100 * soft_maximum(m[14], 20.0)
    return torch.stack(m, -1)
