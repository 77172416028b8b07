"""Whatever a program passes as a model: a name, a path, a loaded model or an ``AFModule``."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from torch import nn

from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.batching.self_check import check_untried
from afgpu.models.checkpoint import load
from afgpu.models.designs import DESIGNS
from afgpu.models.devices import placed
from afgpu.models.model import Model, unwrapped

ModelGiven = str | Path | nn.Module | None
_shipped = lru_cache(8)(load)


def analyser_for(model: ModelGiven, options: ScoreOptions) -> Analyser:
    """A model that is passed in stays on its device unless one is named."""
    analyser = _analyser_for(model, options)
    if analyser.runner.device.type == "mps":
        check_untried(analyser)
    return analyser


def _analyser_for(model: ModelGiven, options: ScoreOptions) -> Analyser:
    device = options.device
    if isinstance(given := unwrapped(model), Model):
        loaded = (placed(given, device) if device else given).eval()
        return Analyser(replace(options, model=given.name), loaded)
    name = given or ("rr" if options.beats else "default")
    loader = _shipped if name in DESIGNS else load
    return Analyser(replace(options, model=str(given) if given else None), loader(name, device))
