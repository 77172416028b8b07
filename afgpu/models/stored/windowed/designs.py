"""What the kinds that a checkpoint of format 1 names are made of."""

from functools import partial

from afgpu.datasets.labelled import FOUR, TWO
from afgpu.models.model import Design
from afgpu.models.stored.windowed.combined import AllInputs, BeatInputs, FormulaInputs
from afgpu.models.windowed.model import WindowModel

_design = partial(Design, model=WindowModel, stored=True)
FORMAT_1_DESIGNS = {
    "default": _design("default", FOUR, AllInputs, ridge=60.0, knows_noise=True),
    "transparent": _design("transparent", FOUR, FormulaInputs, ridge=10.0, knows_noise=True),
    "rr": _design("rr", TWO, BeatInputs, ridge=30.0, needs_signal=False),
}
