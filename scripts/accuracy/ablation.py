"""What each part of the default model adds: python -m scripts.accuracy.ablation [PART...]

``inputs`` fits the three folds' rules afresh without each family of inputs, or without least
squares. An input is taken out by holding it at its middle anchor, where it is evidence of nothing.
``network`` trains the first fold's wave network briefly, with and without each of its parts.
"""

from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import afgpu
from afgpu.batching.process import keep_freed_memory, keep_kernels
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.metrics import auc, one_against_rest
from afgpu.models.model import Model
from afgpu.models.wave_channels import WaveChannels
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.corpus import noise_tracks
from afgpu.training.head import HeadFitter
from afgpu.training.options import SYNTHETIC_SHARE, TrainOptions
from afgpu.training.table import InputTable, join
from scripts import datasets
from scripts.accuracy.events import beat_errors
from scripts.accuracy.judging import rows_of, table_of
from scripts.arguments import parser_for, run_parts
from scripts.markdown import print_table
from scripts.train_models import FOLDS, signal_division, wave_network, without_rules

WITHOUT = {
    "SODS's atrial rate and damping": ("atrial_",),
    "the flutter mark": ("flutter_waves",),
    "P waves before the beat": ("p_wave",),
    "blocked P waves, PR and P to P": ("blocked_p", "p_to_r", "pr_change", "pp_change"),
    "the interval network": ("irregular",),
    "repeated intervals": ("rr_",),
    "S and V beats": ("s_beats", "v_beats"),
    "the mark of abnormality": ("abnormal",),
}
COLUMNS = "CinC mean F1", "CinC AF F1", "PTB-XL AF F1", "Flutter F1", "Flutter AUC", "svdb as AF"
_AF, _FLUTTER, _BRIEF_EPOCHS = 1, 4, 4
Tables = dict[str, InputTable]


def measured(model: Model, fold: int, synthetic: float = SYNTHETIC_SHARE) -> Tables:
    """The rows that a fold's rules are fitted and calibrated on, and those of unseen patients."""
    split = signal_division(fold)
    unseen: dict[str, list[Labelled]] = {
        "validation": split.validation,
        "cinc": datasets.fold("cinc2017", "test"),
        **{name: datasets.left_out(name, fold) for name in ("ptbxl", "rdb", "svdb")},
    }
    augment = Augmenter(noise_tracks(list(map(afgpu.read, datasets.noise()))), bool(synthetic))
    data = afgpu.AFDataModule(split, cache=datasets.RUNS / "cache", synthetic=synthetic)
    training = table_of(model, map(augment, data.train_dataloader()), held_out=False)
    return {"training": training} | {name: rows_of(model, own) for name, own in unseen.items()}


@torch.no_grad()
def _called(model: Model, tables: Tables, dropped: tuple[str, ...], method: str) -> Tables:
    """The unseen rows, with the probabilities of rules that are fitted afresh in place of ``x``."""
    held = torch.tensor([spec.name.startswith(dropped) for spec in model.inputs])
    middle = torch.tensor([float(spec.anchors[1]) for spec in model.inputs])
    tables = {
        name: own._replace(x=torch.where(held, middle, own.x)) for name, own in tables.items()
    }
    fitter = HeadFitter(model, TrainOptions(method=method))
    fitter.prior = None
    fitter.fit(tables.pop("training"), afresh=True)
    fitter.calibrate(tables.pop("validation"))
    return {
        name: own._replace(x=model.outcome_probabilities(own.x)) for name, own in tables.items()
    }


def _f1(table: InputTable, outcome: int, merged: bool = True) -> float:
    """If ``merged``, flutter is a part of other, and recordings that are flutter are left out."""
    probabilities, targets = table.x.clone(), table.targets
    if merged:
        probabilities[:, 2] += probabilities[:, _FLUTTER]
        probabilities, targets = (
            probabilities[targets[:, _FLUTTER] == 0, :_FLUTTER],
            targets[targets[:, _FLUTTER] == 0],
        )
    return one_against_rest(
        (targets[:, outcome] > 0).numpy(), (probabilities.argmax(1) == outcome).numpy()
    )["f1"]


def figures(folds: list[Tables]) -> np.ndarray:
    """Those of ``COLUMNS``, over the folds' unseen patients together."""
    cinc, ptbxl, rdb, svdb = (join([own[name] for own in folds]) for name in folds[0])
    atrial = rdb.rows(rdb.targets[:, [_AF, _FLUTTER]].any(1))
    odds = (atrial.x[:, _FLUTTER] / (atrial.x[:, _AF] + 1e-12)).numpy()
    return np.array(
        [
            np.mean([_f1(cinc, outcome) for outcome in range(3)]),
            _f1(cinc, _AF),
            _f1(ptbxl, _AF),
            _f1(rdb, _FLUTTER, merged=False),
            auc(atrial.targets[:, _FLUTTER].numpy() > 0, odds),
            float((svdb.x[svdb.targets[:, _AF] == 0].argmax(1) == _AF).float().mean()),
        ]
    )


def inputs() -> None:
    models = [
        afgpu.load(datasets.fold_path("default", fold)).requires_grad_(False) for fold in FOLDS
    ]
    tables = [measured(model, fold) for fold, model in enumerate(models)]

    def trial(dropped: tuple[str, ...], method: str = "hybrid") -> np.ndarray:
        return figures(
            [_called(*pair, dropped, method) for pair in zip(models, tables, strict=True)]
        )

    base = trial(())
    changes = {f"Without {name}": trial(dropped) - base for name, dropped in WITHOUT.items()}
    changes["Backpropagation alone"] = trial((), "backprop") - base
    rows = ([name, *(f"{one:+.3f}" for one in own)] for name, own in changes.items())
    print_table(["", *COLUMNS], [["All inputs", *base.tolist()], *rows])


def _no_sods(_: WaveChannels, scaled: Tensor, size: Tensor) -> Tensor:
    return size.new_zeros(*size.shape, 4)


def _network_row(work: str, sods: bool = True, **changes: Any) -> list[Any]:
    with nullcontext() if sods else patch.object(WaveChannels, "_sods", _no_sods):
        model = without_rules(wave_network(0, work, epochs=_BRIEF_EPOCHS, **changes))
        tables = measured(model, 0, changes.get("synthetic", SYNTHETIC_SHARE))
        errors = beat_errors(lambda _: model.detector, [0])
    return [
        sum(errors[:2]),
        sum(errors[2:]),
        *figures([_called(model, tables, (), "hybrid")]).tolist(),
    ]


VARIANTS: dict[str, dict[str, Any]] = {
    "As shipped": {"work": "brief"},
    "The same from another seed": {"work": "brief-seed", "seed": 1},
    "The filter fixed": {"work": "fixed-filter", "learn": ("wavelets",)},
    "The wavelet fixed": {"work": "fixed-wavelet", "learn": ("filters",)},
    "No SODS channels": {"work": "no-sods", "sods": False},
    "No made-up strips": {"work": "no-synthetic", "synthetic": 0.0},
}


def network() -> None:
    rows = ([title, *_network_row(**changes)] for title, changes in VARIANTS.items())
    print_table(["", "Beat errors", "In motion", *COLUMNS], rows)


if __name__ == "__main__":
    keep_freed_memory()
    keep_kernels()
    parser = parser_for(__doc__)
    parser.add_argument("--bfloat16", action="store_true", help="train in mixed precision")
    run_parts([inputs, network], parser)
