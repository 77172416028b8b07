"""The findings of a model, made one after another on the same beats."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from afgpu.features.findings.cuts import FS, Cuts, Cutter, no_cuts, without_clipped
from afgpu.features.findings.measures import Measure, Pooling, Reading
from afgpu.features.findings.timing import Timing, timing_of


class Examination(nn.Module):
    """A feature set whose inputs are pooled from readings of each beat.

    A finding is a module with a tuple of ``measures``, whose ``forward(timing, cuts, found)``
    returns readings by name. ``found`` holds those of the findings before it.
    """

    def __init__(self, findings: dict[str, Any], sees_signal: bool = True) -> None:
        super().__init__()
        self.fs, self.sees_signal = FS, sees_signal
        self.inputs: Sequence[Measure] = tuple(
            measure for finding in findings.values() for measure in finding.measures
        )
        self.cutter, self.findings = Cutter(), nn.ModuleDict(findings)
        self.pool = Pooling(self.inputs)

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        """``(batch, windows, inputs)``, each window pooled whole."""
        return self.pool.over(self.read(x, lengths, beats, None), beats, windows)

    def prepare(
        self, x: Tensor, lengths: Tensor | None, beats: Tensor, gaps: Tensor | None
    ) -> tuple[Timing, Cuts]:
        timing = timing_of(beats, gaps)
        return timing, self.cutter(x, lengths, timing, gaps) if self.sees_signal else no_cuts(x)

    def read(
        self,
        x: Tensor,
        lengths: Tensor | None,
        beats: Tensor,
        gaps: Tensor | None,
        lost: Tensor | None = None,
    ) -> dict[str, Reading]:
        """Every beat's readings. ``gaps`` is ``(batch, n, 2)`` in seconds, padded with inf.

        ``lost`` is the same, with the gaps that are too brief to break an interval as well.
        """
        timing, cuts = self.prepare(x, lengths, beats, gaps)
        if lost is not None and self.sees_signal:
            cuts = without_clipped(cuts, timing, lost)
        found: dict[str, Reading] = {}
        for finding in self.findings.values():
            found.update(finding(timing, cuts, found))
        return found
