"""What each named model is made of."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from afgpu.errors import UsageError
from afgpu.features.findings import formula_findings, interval_findings, learned_findings
from afgpu.features.published.dwt_set import DwtSet
from afgpu.features.published.fb_teo_set import FbTeoSet
from afgpu.features.published.sods_set import SodsSet
from afgpu.features.windowed.combined import AllInputs, BeatInputs, FormulaInputs
from afgpu.models.rulebooks import BY_BEAT, BY_WINDOW

FOUR = ("normal", "af", "other", "noisy")
TWO = ("normal", "af")  # "normal" is then whatever is not AF
RATES = ("normal", "bradycardia", "tachycardia", "af")


@dataclass(frozen=True)
class Design:
    """What a model is made of, and what it needs.

    A checkpoint names its design by ``kind`` and ``format_version``. ``head`` is anfis, rounded,
    threshold or forest. A model that ``knows_noise`` is trained on hiss and hum, and needs no
    guard against them. One that does not need a signal can score beat times alone.
    ``rulebook`` is the rules that training starts from, and ``inputs`` those of its features that
    it uses, if not all but the ``unused``. ``fitting`` names how it is trained, in
    ``training.train``; ``ridge`` is the penalty on its consequents.
    """

    kind: str
    classes: tuple[str, ...]
    features: Callable[..., Any]
    head: str = "anfis"
    format_version: int = 1
    knows_noise: bool = False
    needs_signal: bool = True
    rulebook: str = ""
    inputs: tuple[str, ...] | None = None
    unused: tuple[str, ...] = ()
    fitting: str = "windows"
    ridge: float = 1.0

    @property
    def by_beat(self) -> bool:
        """Whether it decides for each beat, and not for each window."""
        return self.format_version > 1

    def with_classes(self, classes: tuple[str, ...]) -> "Design":
        if classes == self.classes:
            return self
        if not (self.by_beat and self.needs_signal):
            raise UsageError(f"--classes goes with default and transparent, not with {self.kind}")
        return replace(self, classes=classes, knows_noise="noisy" in classes)

    def build(self, settings: dict[str, str]) -> Any:
        """The feature set, with the settings that a user gave."""
        if unknown := set(settings) - set(inspect.signature(self.features).parameters):
            raise UsageError(f"these features have no {' or '.join(sorted(unknown))}")
        return self.features(**settings)


DESIGNS = {
    "default": Design(
        "default",
        FOUR,
        learned_findings,
        rulebook=BY_BEAT["default"],
        format_version=2,
        knows_noise=True,
        fitting="findings",
        ridge=0.1,
    ),
    "transparent": Design(
        "transparent",
        FOUR,
        formula_findings,
        rulebook=BY_BEAT["transparent"],
        unused=("sods_omega", "sods_zeta", "wavelet_d3"),  # the weakest, to keep within 24 inputs
        format_version=2,
        knows_noise=True,
        fitting="findings",
        ridge=0.1,
    ),
    "rr": Design(
        "rr",
        TWO,
        interval_findings,
        rulebook=BY_BEAT["rr"],
        format_version=2,
        needs_signal=False,
        fitting="intervals",
        ridge=0.1,
    ),
    "encoder": Design(
        "default",
        FOUR,
        AllInputs,
        rulebook=BY_WINDOW["default"],
        knows_noise=True,
        fitting="encoder",
        ridge=60.0,
    ),
    "sods-mu": Design("sods-mu", TWO, SodsSet, "threshold", inputs=("mu",), fitting="youden"),
    "sods-omega": Design(
        "sods-omega", TWO, SodsSet, "threshold", inputs=("omega",), fitting="midpoint"
    ),
    "dwt-anfis": Design("dwt-anfis", RATES, DwtSet, "rounded", fitting="thesis"),
    "fb-teo-trees": Design("fb-teo-trees", FOUR, FbTeoSet, "forest", fitting="forest"),
}
# What these names meant in release 0.1, whose checkpoints, inputs and results still open.
WINDOWED = {
    "default": DESIGNS["encoder"],
    "transparent": Design(
        "transparent",
        FOUR,
        FormulaInputs,
        rulebook=BY_WINDOW["transparent"],
        knows_noise=True,
        fitting="windows",
        ridge=10.0,
    ),
    "rr": Design(
        "rr",
        TWO,
        BeatInputs,
        rulebook=BY_WINDOW["rr"],
        needs_signal=False,
        fitting="interval windows",
        ridge=30.0,
    ),
}


def stored_design(kind: str, format_version: int) -> Design:
    return WINDOWED[kind] if format_version == 1 and kind in WINDOWED else DESIGNS[kind]
