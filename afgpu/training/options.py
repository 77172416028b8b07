"""Everything that a training run can be told."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from afgpu.anfis.memberships import SHAPES
from afgpu.checks import checked
from afgpu.datasets.given import check_classes
from afgpu.errors import UsageError
from afgpu.models.devices import Device
from afgpu.models.model import Model
from afgpu.training.ranks import Rank

FINE_TUNING_DIVISOR = 8  # of the learning rate, for weights that are already trained
SYNTHETIC_SHARE = 0.18  # of a batch's rows, which are made up
FRONT_END = "filters", "wavelets"  # what ``learn`` may list
_LEAST = {"epochs": 1, "seed": 0, "batch_size": 1, "devices": 1, "workers": 0, "order": 0}


@checked()
@dataclass(frozen=True)
class TrainOptions:
    """The options of a training run. None leaves a choice to the model's design.

    ``model`` is a design's name, or a pipeline that is not trained. ``init`` is a checkpoint to
    fine-tune. If it ``keeps_noisy``,
    a model has that class besides the ``classes`` given. ``learn`` lists parts of the front end.

    ``rules`` is ``grid``, ``kmeans``, ``subtractive``, ``expert``, a number of clusters
    or a text file. ``features`` goes to the feature set, and ``findings`` is as ``afgpu.train``
    takes it. ``noise`` lists recordings of noise to mix in. ``work`` is a folder for the log and
    for the state that lets a run resume, and ``cache`` one for prepared signals. Unless it
    ``chooses_epoch``, a run keeps its last, and held-out patients only calibrate.
    """

    model: str | Model = "default"
    init: str | Model | None = None
    classes: tuple[str, ...] | None = None
    keeps_noisy: bool = True
    learn: tuple[str, ...] = ()
    epochs: int | None = None
    method: str = "hybrid"
    seed: int = 0
    batch_size: int = 32
    learning_rate: float | None = None
    ridge: float | None = None
    rules: str | None = None
    membership: str | None = None
    order: int = 1
    inputs: tuple[str, ...] | None = None
    features: dict[str, str] = field(default_factory=dict)
    findings: tuple[Any, ...] | None = None
    noise: tuple[str, ...] = ()
    device: Device = None
    bfloat16: bool = False
    devices: int = 1
    rank: Rank = field(default_factory=Rank)
    workers: int = 0
    work: Path | None = None
    cache: Path | None = None
    progress: bool = False
    synthetic: float = SYNTHETIC_SHARE
    chooses_epoch: bool = True

    def __post_init__(self) -> None:
        if self.method not in ("hybrid", "backprop"):
            raise UsageError(f"no method {self.method!r}; choose hybrid or backprop")
        if self.membership not in (None, *SHAPES):
            raise UsageError(
                f"no membership shape {self.membership!r}; choose from {', '.join(SHAPES)}"
            )
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and value >= least):
                raise UsageError(f"{name} is a whole number from {least} on, not {value!r}")
        if self.order > 1:
            raise UsageError(f"an ANFIS has order 0 or 1, not {self.order}")
        for name in ("learning_rate", "ridge"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise UsageError(f"{name} cannot be {getattr(self, name)}")
        if self.classes is not None:
            check_classes(self.classes)
        if unknown := set(self.learn) - set(FRONT_END):
            raise UsageError(f"--learn lists {' or '.join(FRONT_END)}, not {min(unknown)!r}")
