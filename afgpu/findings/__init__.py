"""What a cardiologist would note about each beat. To add a finding, subclass :class:`Finding`."""

from afgpu.findings.atrial import AtrialActivity
from afgpu.findings.atrial_waves import AtrialWaves
from afgpu.findings.beat_type import Prematurity
from afgpu.findings.cuts import Cuts
from afgpu.findings.finding import Finding
from afgpu.findings.irregularity import IntervalChanges, IrregularRhythm, RepeatedIntervals
from afgpu.findings.labels import Labels
from afgpu.findings.marked import NetworkMarks
from afgpu.findings.marks import Marks
from afgpu.findings.measures import Measure, Reading
from afgpu.findings.noise import Mismatch
from afgpu.findings.p_marks import PMarks
from afgpu.findings.p_wave import PCoherence
from afgpu.findings.rate import Rate
from afgpu.findings.registry import register
from afgpu.findings.shape import Conduction
from afgpu.findings.timing import Timing
from afgpu.findings.unevenness import Unevenness

__all__ = [
    "AtrialActivity",
    "AtrialWaves",
    "Conduction",
    "Cuts",
    "Finding",
    "IntervalChanges",
    "IrregularRhythm",
    "Labels",
    "Marks",
    "Measure",
    "Mismatch",
    "NetworkMarks",
    "PCoherence",
    "PMarks",
    "Prematurity",
    "Rate",
    "Reading",
    "RepeatedIntervals",
    "Timing",
    "Unevenness",
    "register",
]
