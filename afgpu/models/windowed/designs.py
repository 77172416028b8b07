"""What each model of windows is made of."""

from dataclasses import replace
from functools import partial

from torch import nn

from afgpu.datasets.labelled import FOUR, RATES, TWO
from afgpu.models.model import Design
from afgpu.models.windowed.combined import AllInputs, BeatInputs, FormulaInputs
from afgpu.models.windowed.dwt_set import DwtSet
from afgpu.models.windowed.fb_teo_set import FbTeoSet
from afgpu.models.windowed.model import WindowModel
from afgpu.models.windowed.rulebooks import BY_WINDOW
from afgpu.models.windowed.sods_set import SodsSet

_design = partial(Design, model=WindowModel, for_beats="0.1/rr")


def _ruled(kind: str, features: type[nn.Module], ridge: float) -> Design:
    design = _design(kind, FOUR, features, rulebook=BY_WINDOW[kind], ridge=ridge, stored=True)
    if features is BeatInputs:
        return replace(design, classes=TWO, needs_signal=False)
    return replace(design, knows_noise=True)


# By the kind that a checkpoint of format 1 names. The first three are release 0.1's.
FORMAT_1_DESIGNS = {
    "default": _ruled("default", AllInputs, ridge=60.0),
    "transparent": _ruled("transparent", FormulaInputs, ridge=10.0),
    "rr": _ruled("rr", BeatInputs, ridge=30.0),
    "sods-mu": _design("sods-mu", TWO, SodsSet, head="youden", inputs=("mu",)),
    "sods-omega": _design("sods-omega", TWO, SodsSet, head="midpoint", inputs=("omega",)),
    "dwt-anfis": _design("dwt-anfis", RATES, DwtSet, head="rounded"),
    "fb-teo-trees": _design("fb-teo-trees", FOUR, FbTeoSet, head="forest"),
}
PAPERS = "sods-mu", "sods-omega", "dwt-anfis", "fb-teo-trees"
