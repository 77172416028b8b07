"""What a cardiologist would note about each beat: one module for each finding.

A model's findings are listed here by module and class, in the order in which they are made. A
checkpoint knows a finding's weights by its name in these tables.
"""

from importlib import import_module
from typing import Any

from afgpu.features.findings.examination import Examination


def _finding(path: str, **options: Any) -> Any:
    module, _, name = path.partition(".")
    return getattr(import_module(f"{__name__}.{module}"), name)(**options)


def learned_findings() -> Examination:
    """Those of ``default``."""
    findings = {
        "beat_type": _finding("beat_type.BeatType"),
        "noise": _finding("noise.Noise"),
        "p_wave": _finding("p_wave.PWave"),
        "shape": _finding("shape.AbnormalShape"),
        "disturbance": _finding("disturbance.Disturbance"),
        "rhythm": _finding("irregularity.IrregularRhythm", typed=True, width=48),
        "changes": _finding("irregularity.IntervalChanges"),
        "rate": _finding("rate.Rate"),
        "atrial": _finding("atrial.AtrialActivity"),
        "p_coherence": _finding("p_wave.PCoherence"),
    }
    return Examination(findings)


def formula_findings() -> Examination:
    """Those of ``transparent``."""
    findings = {
        "beat_type": _finding("beat_type.Prematurity"),
        "noise": _finding("noise.Mismatch"),
        "p_coherence": _finding("p_wave.PCoherence", alone=True),
        "shape": _finding("shape.Conduction"),
        "changes": _finding("irregularity.IntervalChanges"),
        "rate": _finding("rate.Rate"),
        "atrial": _finding("atrial.AtrialActivity"),
        "unevenness": _finding("unevenness.Unevenness"),
    }
    return Examination(findings)


def interval_findings() -> Examination:
    """Those of ``rr``."""
    findings = {
        "rhythm": _finding("irregularity.IrregularRhythm", typed=False, width=64),
        "changes": _finding("irregularity.IntervalChanges"),
    }
    return Examination(findings, sees_signal=False)
