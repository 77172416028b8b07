"""The models that have names, and what a stored checkpoint's name and format stand for."""

from dataclasses import replace
from functools import partial
from typing import Any

from afgpu.datasets.labelled import FOUR, TWO
from afgpu.findings.examination import Listing, examination_of
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Design
from afgpu.models.rulebooks import RULEBOOKS
from afgpu.models.windowed.designs import FORMAT_1_DESIGNS, PAPERS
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
    beat_type={"width": 48, "context": True, "linear": True},
    atrial_rhythm={},
    noise={"width": 24, "context": True, "stride": 1},
    p_wave={"width": 48, "stride": 1},
    shape={"width": 48, "stride": 5},
    flutter_waves={"width": 24, "stride": 5},
    disturbance={"width": 20, "context": True},
    rhythm={"typed": True, "width": 32},
    interval_changes={},
    rate={},
)


def _design(kind: str, findings: Listing | None = None, **differences: Any) -> Design:
    design = Design(kind, FOUR, examination_of, BeatModel, "findings", rulebook=RULEBOOKS[kind])
    design = replace(design, ridge=0.1, **differences)
    options: Any = {
        "findings": findings or FORMAT_2_FINDINGS[kind],
        "sees_signal": design.needs_signal,
    }
    return replace(design, features=partial(examination_of, **options))


_DETECTOR = {"width": 24, "wavelet": "sym4", "learnable": True}
_WEAKEST = "sods_omega", "sods_zeta", "wavelet_d3"  # left out, to keep within 24 inputs
DESIGNS = {
    "default": _design(
        "default",
        _DEFAULT_FINDINGS,
        knows_noise=True,
        extensible=True,
        detector=_DETECTOR,
        flutter=True,
    ),
    "transparent": _design("transparent", knows_noise=True, extensible=True, unused=_WEAKEST),
    "rr": _design("rr", classes=TWO, fitting="intervals", needs_signal=False),
    "encoder": FORMAT_1_DESIGNS["default"],
    **{name: FORMAT_1_DESIGNS[name] for name in PAPERS},
}
STORED_DESIGNS = DESIGNS | {PIPELINE.kind: PIPELINE}  # by the kind that a checkpoint names
DEFAULT_0_2 = replace(
    _design("default", knows_noise=True, extensible=True), rulebook=RULEBOOKS["0.2"]
)
# For each earlier release, the shipped checkpoints of what these names then meant.
EARLIER = {
    "0.2": {"default": "0.2/default", "rr": "0.2/rr"},
    "0.1": {"default": "encoder", "transparent": "0.1/transparent", "rr": "0.1/rr"},
}
