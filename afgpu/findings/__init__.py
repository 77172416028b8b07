"""What a cardiologist would note about each beat. To add a finding, subclass :class:`Finding`."""

from afgpu.findings.atrial import AtrialActivity
from afgpu.findings.atrial_rhythm import AtrialRhythm
from afgpu.findings.beat_type import BeatType, Prematurity
from afgpu.findings.cuts import Cuts
from afgpu.findings.disturbance import Disturbance
from afgpu.findings.finding import Finding
from afgpu.findings.flutter import FlutterWaves
from afgpu.findings.irregularity import IntervalChanges, IrregularRhythm
from afgpu.findings.labels import Labels
from afgpu.findings.measures import Measure, Reading
from afgpu.findings.noise import Mismatch, Noise
from afgpu.findings.p_wave import PCoherence, PWave
from afgpu.findings.rate import Rate
from afgpu.findings.registry import register
from afgpu.findings.shape import AbnormalShape, Conduction
from afgpu.findings.timing import Timing
from afgpu.findings.unevenness import Unevenness

__all__ = [
    "AbnormalShape",
    "AtrialActivity",
    "AtrialRhythm",
    "BeatType",
    "Conduction",
    "Cuts",
    "Disturbance",
    "Finding",
    "FlutterWaves",
    "IntervalChanges",
    "IrregularRhythm",
    "Labels",
    "Measure",
    "Mismatch",
    "Noise",
    "PCoherence",
    "PWave",
    "Prematurity",
    "Rate",
    "Reading",
    "Timing",
    "Unevenness",
    "register",
]
