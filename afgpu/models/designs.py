"""What each named model is made of."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from afgpu.errors import UsageError
from afgpu.features.published.dwt_set import DwtSet
from afgpu.features.published.fb_teo_set import FbTeoSet
from afgpu.features.published.sods_set import SodsSet
from afgpu.features.windowed.combined import AllInputs, BeatInputs, FormulaInputs

FOUR = ("normal", "af", "other", "noisy")
TWO = ("normal", "af")  # "normal" is then whatever is not AF
RATES = ("normal", "bradycardia", "tachycardia", "af")


@dataclass(frozen=True)
class Design:
    """``knows_noise``: the model is trained on hiss and hum, and needs no guard against them."""

    classes: tuple[str, ...]
    features: Callable[..., Any]
    head: str
    knows_noise: bool = False

    def build(self, settings: dict[str, str]) -> Any:
        """The feature set, with the settings that a user gave."""
        if unknown := set(settings) - set(inspect.signature(self.features).parameters):
            raise UsageError(f"these features have no {' or '.join(sorted(unknown))}")
        return self.features(**settings)


DESIGNS = {
    "default": Design(FOUR, AllInputs, "anfis", knows_noise=True),
    "transparent": Design(FOUR, FormulaInputs, "anfis", knows_noise=True),
    "rr": Design(TWO, BeatInputs, "anfis"),
    "sods-mu": Design(TWO, SodsSet, "threshold"),
    "sods-omega": Design(TWO, SodsSet, "threshold"),
    "dwt-anfis": Design(RATES, DwtSet, "rounded"),
    "fb-teo-trees": Design(FOUR, FbTeoSet, "forest"),
}
