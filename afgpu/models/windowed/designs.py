"""What the model of each paper is made of."""

from functools import partial

from afgpu.datasets.labelled import FOUR, RATES, TWO
from afgpu.models.model import Design
from afgpu.models.windowed.dwt_set import DwtSet
from afgpu.models.windowed.fb_teo_set import FbTeoSet
from afgpu.models.windowed.model import WindowModel
from afgpu.models.windowed.sods_set import SodsSet

_design = partial(Design, model=WindowModel)
PAPERS = {
    "sods-mu": _design("sods-mu", TWO, SodsSet, head="youden", inputs=("mu",)),
    "sods-omega": _design("sods-omega", TWO, SodsSet, head="midpoint", inputs=("omega",)),
    "dwt-anfis": _design("dwt-anfis", RATES, DwtSet, head="rounded"),
    "fb-teo-trees": _design("fb-teo-trees", FOUR, FbTeoSet, head="forest"),
}
