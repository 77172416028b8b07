"""The findings of a model, made one after another on the same beats."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from afgpu.errors import UsageError
from afgpu.findings.cuts import FS, Cuts, Cutter, no_cuts
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Pooling, Reading
from afgpu.findings.registry import finding_class
from afgpu.findings.steps import Sample, gathered, sample_of
from afgpu.findings.timing import Timing, in_seconds, timing_of

# What a checkpoint keeps of its findings: in order, each one's ``name`` and ``options``.
Listing = list[dict[str, Any]]


class FindingSet(nn.Module):
    """Reads each beat with some findings, and pools the readings into the rules' ``inputs``."""

    def __init__(
        self,
        findings: Sequence[Finding],
        sees_signal: bool = True,
        band: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.fs, self.sees_signal = FS, sees_signal
        self.inputs: Sequence[Measure] = tuple(
            replace(measure, learned=measure.learned or bool(list(finding.parameters())))
            for finding in findings
            for measure in finding.measures
        )
        listing = [{"name": type(one).name, "options": one.options} for one in findings]
        self.options = {"findings": listing}
        self.cutter = Cutter(band)
        self.findings: Any = nn.ModuleDict({type(one).name: one for one in findings})
        self.pool = Pooling(self.inputs)
        self.count = len(findings)
        self.lowest_lead = " ".join(name for one in findings for name in one.lowest_lead)
        # The findings after so many see no waves, and so are made once for all of a row's leads.
        self.by_lead = max((at + 1 for at, one in enumerate(findings) if one.sees_waves), default=0)
        # So many at the start need no beat to be cut out.
        self.uncut = min(
            (at for at, one in enumerate(findings) if one.sees_waves), default=self.count
        )

    def prepare(
        self, x: Tensor, lengths: Tensor | None, beats: Tensor, gaps: Tensor | None
    ) -> tuple[Timing, Cuts]:
        timing = timing_of(beats, gaps)
        return timing, self.cutter(x, lengths, timing, gaps) if self.sees_signal else no_cuts(x)

    def some(
        self,
        first: int,
        last: int,
        timing: Timing,
        cuts: Cuts,
        found: dict[str, Reading],
        sparse: bool,
        apart: bool = False,
    ) -> dict[str, Reading]:
        """Add to ``found`` the readings of the findings from ``first`` up to ``last``.

        If ``sparse``, slow findings are read only once in each of their strides. If they are kept
        ``apart``, no gradient passes from one finding to the next.
        """
        stride = 0
        sample = Sample(timing, cuts, found, timing.counts)
        for at, finding in enumerate(self.findings.values()):
            wanted = first <= at and at < last
            if wanted and sparse and finding.stride > 0:
                if finding.stride != stride:
                    sample, stride = sample_of(timing, cuts, found, finding.stride), finding.stride
                given = sample.timing if finding.is_shipped else in_seconds(sample.timing)
                own = finding(given, sample.cuts, detached(sample.found, apart))
                own = own if finding.is_shipped else countable(own, sample.timing.present)
                sample.found.update(own)
                found.update(gathered(own, sample.strides, timing.present))
            elif wanted:
                given = timing if finding.is_shipped else in_seconds(timing)
                own, stride = finding(given, cuts, detached(found, apart)), 0
                found.update(own if finding.is_shipped else countable(own, timing.present))
        return found


def clue_readings(timing: Timing, clues: Tensor | None) -> dict[str, Reading]:
    """How unsure a detector was of each beat, and of the peaks that it passed over before it."""
    weight = timing.present.float()
    values = weight.new_zeros([3, 1, 1]) if clues is None else clues.movedim(-1, 0)
    values = values * weight
    names = ["unsure_qrs", "qrs_passed_over", "peaks_passed_over"]
    return {name: Reading(values[at], weight) for at, name in enumerate(names)}


def detached(found: dict[str, Reading], wanted: bool = True) -> dict[str, Reading]:
    """Return the readings without their gradients, if that is ``wanted``."""
    if not wanted:
        return found
    return {name: Reading(own.value.detach(), own.weight.detach()) for name, own in found.items()}


def countable(readings: dict[str, Reading], present: Tensor) -> dict[str, Reading]:
    """A user's readings, with no weight on padding or on a value that is not finite."""
    kept: dict[str, Reading] = {}
    for name, reading in readings.items():
        counts = present & reading.value.isfinite() & reading.weight.isfinite()
        value, weight = reading.value.float(), reading.weight.float().clamp(0.0, 1.0)
        kept[name] = Reading(torch.where(counts, value, 0.0), torch.where(counts, weight, 0.0))
    return kept


def listed_findings(listing: Listing) -> list[Finding]:
    """Untrained findings. Each keeps its options as listed, so that no model's hash changes."""
    findings = []
    for entry in listing:
        kind = finding_class(entry["name"])
        try:
            findings.append(kind(**entry["options"]))
        except TypeError as error:
            raise UsageError(f"the finding {kind.name!r} cannot be made: {error}") from error
        findings[-1].options = entry["options"]
    return findings


def finding_set_of(
    findings: Listing, sees_signal: bool = True, band: dict[str, Any] | None = None
) -> FindingSet:
    """Make the findings that a checkpoint lists."""
    return FindingSet(listed_findings(findings), sees_signal, band)
