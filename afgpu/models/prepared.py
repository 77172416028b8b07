"""A batch whose beats have been found."""

from typing import NamedTuple

from torch import Tensor

from afgpu.models.detectors import Detected
from afgpu.models.wave_detector import MarkedLeads


class Prepared(NamedTuple):
    """Rows at the model's rate, with their beats. For beats alone, ``x`` is ``beats`` too.

    ``windows``, ``gaps`` and ``lost`` are ``(batch, n, 2)``. They and ``beats`` are all in seconds
    or all in ticks (``dsp.ticks``). ``lost`` is all that was not recorded, and ``gaps`` is the part
    of it that breaks an interval. Of several leads, those are what none recorded, and
    ``lead_gaps`` is ``(batch, leads, n, 2)``, for each lead. A model with a wave network has
    ``marked`` in place of ``detected``.
    """

    x: Tensor
    lengths: Tensor | None
    beats: Tensor
    windows: Tensor
    gaps: Tensor | None
    lost: Tensor | None
    detected: Detected | None = None
    lead_gaps: Tensor | None = None
    marked: MarkedLeads | None = None
