"""What each model of windows is made of."""

from functools import partial

from afgpu.datasets.labelled import FOUR, RATES, TWO
from afgpu.models.model import Design
from afgpu.models.windowed.combined import AllInputs, BeatInputs, FormulaInputs
from afgpu.models.windowed.dwt_set import DwtSet
from afgpu.models.windowed.fb_teo_set import FbTeoSet
from afgpu.models.windowed.model import WindowModel
from afgpu.models.windowed.rulebooks import BY_WINDOW
from afgpu.models.windowed.sods_set import SodsSet

_design = partial(Design, model=WindowModel, for_beats="0.1/rr")

# By the kind that a checkpoint of format 1 names. The first three are release 0.1's.
FORMAT_1_DESIGNS = {
    "default": _design(
        "default",
        FOUR,
        AllInputs,
        fitting="encoder",
        knows_noise=True,
        rulebook=BY_WINDOW["default"],
        ridge=60.0,
    ),
    "transparent": _design(
        "transparent",
        FOUR,
        FormulaInputs,
        fitting="windows",
        knows_noise=True,
        rulebook=BY_WINDOW["transparent"],
        ridge=10.0,
    ),
    "rr": _design(
        "rr",
        TWO,
        BeatInputs,
        fitting="interval windows",
        needs_signal=False,
        rulebook=BY_WINDOW["rr"],
        ridge=30.0,
    ),
    "sods-mu": _design("sods-mu", TWO, SodsSet, fitting="youden", head="threshold", inputs=("mu",)),
    "sods-omega": _design(
        "sods-omega", TWO, SodsSet, fitting="midpoint", head="threshold", inputs=("omega",)
    ),
    "dwt-anfis": _design("dwt-anfis", RATES, DwtSet, fitting="thesis", head="rounded"),
    "fb-teo-trees": _design("fb-teo-trees", FOUR, FbTeoSet, fitting="forest", head="forest"),
}
PAPERS = "sods-mu", "sods-omega", "dwt-anfis", "fb-teo-trees"
