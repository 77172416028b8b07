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


def _of_signals(kind: str, findings: Listing, unused: tuple[str, ...] = ()) -> Design:
    features = partial(examination_of, findings=findings)
    design = Design(
        kind, FOUR, features, BeatModel, "findings", rulebook=RULEBOOKS[kind], ridge=0.1
    )
    return replace(design, knows_noise=True, extensible=True, unused=unused)


def _of_intervals(kind: str, findings: Listing) -> Design:
    features = partial(examination_of, findings=findings, sees_signal=False)
    design = Design(
        kind, TWO, features, BeatModel, "intervals", rulebook=RULEBOOKS[kind], ridge=0.1
    )
    return replace(design, needs_signal=False)


_WEAKEST = "sods_omega", "sods_zeta", "wavelet_d3"  # left out, to keep within 24 inputs
DESIGNS = {
    "default": _of_signals("default", FORMAT_2_FINDINGS["default"]),
    "transparent": _of_signals("transparent", FORMAT_2_FINDINGS["transparent"], _WEAKEST),
    "rr": _of_intervals("rr", FORMAT_2_FINDINGS["rr"]),
    "encoder": FORMAT_1_DESIGNS["default"],
    **{name: FORMAT_1_DESIGNS[name] for name in PAPERS},
}
# For a name that meant another model in release 0.1, the shipped checkpoint of that model.
EARLIER = {"default": "encoder", "transparent": "0.1/transparent", "rr": "0.1/rr"}


def stored_design(kind: str, format_version: int) -> Design:
    return FORMAT_1_DESIGNS[kind] if format_version == 1 else DESIGNS[kind]
