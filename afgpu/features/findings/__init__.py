"""What a cardiologist would note about each beat: one module for each finding."""

from afgpu.features.findings.atrial import AtrialActivity
from afgpu.features.findings.beat_type import BeatType, Prematurity
from afgpu.features.findings.disturbance import Disturbance
from afgpu.features.findings.examination import Examination
from afgpu.features.findings.irregularity import IntervalChanges, IrregularRhythm
from afgpu.features.findings.noise import Mismatch, Noise
from afgpu.features.findings.p_wave import PCoherence, PWave
from afgpu.features.findings.rate import Rate
from afgpu.features.findings.shape import AbnormalShape, Conduction


def learned_findings() -> Examination:
    """Those of ``default``."""
    return Examination(
        {
            "beat_type": BeatType(),
            "noise": Noise(),
            "p_wave": PWave(),
            "shape": AbnormalShape(),
            "disturbance": Disturbance(),
            "rhythm": IrregularRhythm(typed=True, width=48),
            "changes": IntervalChanges(),
            "rate": Rate(),
            "atrial": AtrialActivity(),
            "p_coherence": PCoherence(),
        }
    )


def formula_findings() -> Examination:
    """Those of ``transparent``."""
    return Examination(
        {
            "beat_type": Prematurity(),
            "noise": Mismatch(),
            "p_coherence": PCoherence(alone=True),
            "shape": Conduction(),
            "changes": IntervalChanges(),
            "rate": Rate(),
            "atrial": AtrialActivity(),
        }
    )


def interval_findings() -> Examination:
    """Those of ``rr``."""
    findings = {"rhythm": IrregularRhythm(typed=False, width=64), "changes": IntervalChanges()}
    return Examination(findings, sees_signal=False)
