"""The models that have names, and what a stored checkpoint's name and format stand for."""

from dataclasses import replace
from functools import partial
from typing import Any

from afgpu.datasets.labelled import FOUR, TWO
from afgpu.findings.finding_set import Listing, finding_set_of
from afgpu.models.beatwise import BeatModel
from afgpu.models.decoding.rhythms import FORMULA_COST, INTERVAL_COST, WAVE_COST
from afgpu.models.model import Design
from afgpu.models.rulebooks import RULEBOOKS
from afgpu.models.stored.detector import CandidateModel
from afgpu.models.stored.windowed.designs import FORMAT_1_DESIGNS
from afgpu.models.wave_model import WaveModel
from afgpu.models.windowed.designs import PAPERS
from afgpu.models.windowed.pipeline import PIPELINE


def _listing(**findings: dict[str, Any]) -> Listing:
    return [{"name": name, "options": options} for name, options in findings.items()]


# A checkpoint of format 2 lists no findings. These are what its kind stands for; never change them.
FORMAT_2_FINDINGS = {
    "default": _listing(
        beat_type={"width": 48},
        noise={"width": 24},
        p_wave={"width": 48},
        shape={"width": 48},
        disturbance={"width": 32},
        rhythm={"typed": True, "width": 48},
        interval_changes={},
        rate={},
        atrial={},
        p_coherence={"alone": False},
    ),
    "transparent": _listing(
        prematurity={},
        mismatch={},
        p_coherence={"alone": True},
        conduction={},
        interval_changes={},
        rate={},
        atrial={},
        unevenness={},
    ),
    "rr": _listing(rhythm={"typed": False, "width": 64}, interval_changes={}),
}


_DEFAULT_FINDINGS = _listing(
    network_marks={},
    p_marks={},
    atrial_waves={},
    rhythm={"typed": True, "width": 32},
    repeated_intervals={},
    rate={},
)


def _design(kind: str, findings: Listing, **differences: Any) -> Design:
    design = Design(kind, FOUR, finding_set_of, BeatModel, rulebook=RULEBOOKS.get(kind, ""))
    design = replace(design, ridge=0.1, knows_noise=True, extensible=True, cost=FORMULA_COST)
    design = replace(design, **differences)
    return replace(design, features=partial(finding_set_of, findings=findings))


_WEAKEST = "sods_omega", "sods_zeta", "wavelet_d3"  # left out, to keep within 24 inputs
_RR = _design("rr", FORMAT_2_FINDINGS["rr"], classes=TWO, needs_signal=False, cost=INTERVAL_COST)
DESIGNS = {
    "default": _design(
        "waves",
        _DEFAULT_FINDINGS,
        model=WaveModel,
        detector={"widths": [32, 48, 64], "wavelet": "db2"},
        unused=("highest_rate",),  # it added nothing
        flutter=True,
        cost=WAVE_COST,
    ),
    "transparent": _design("transparent", FORMAT_2_FINDINGS["transparent"], unused=_WEAKEST),
    "rr": replace(
        _RR, features=partial(_RR.features, sees_signal=False), knows_noise=False, extensible=False
    ),
    **PAPERS,
}
_BY_KIND = {design.kind: design for design in (*DESIGNS.values(), PIPELINE)}
_BY_KIND["default"] = _design("default", FORMAT_2_FINDINGS["default"], stored=True)


def stored_design(configuration: dict[str, Any], has_findings: bool) -> Design:
    """The design of a checkpoint. Format 1's kinds have later ones' names, and no findings."""
    kind, detector = configuration["model"], configuration.get("detector")
    design = (
        FORMAT_1_DESIGNS[kind] if kind in FORMAT_1_DESIGNS and not has_findings else _BY_KIND[kind]
    )
    model = CandidateModel if detector and design.stored else design.model
    return replace(
        design, model=model, detector=detector, flutter=configuration.get("flutter", False)
    )
