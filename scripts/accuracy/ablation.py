"""What each part of the default model adds: python -m scripts.accuracy.ablation [PART...]

``inputs`` fits the rules afresh without each family of inputs, on what the folds found in patients
whom they had not seen. An input is taken out by holding it at its middle anchor, where it is
evidence of nothing. ``wavelets`` trains the folds' detectors again on other bands, in half an hour.
"""

import sys
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import nn

import afgpu
from afgpu import dsp
from afgpu.batching.process import keep_freed_memory
from afgpu.evaluation.metrics import auc, by_patient, one_against_rest
from afgpu.models.beatwise import BeatModel
from afgpu.training.data.batches import Batch, join
from afgpu.training.data.corpus import load_leads
from afgpu.training.data.strips import StripBatches
from afgpu.training.input_rows import WHOLE, joint_tables, strip_table
from afgpu.training.options import TrainOptions
from afgpu.training.rules import fit_bound_rules
from afgpu.training.starting import starting_model
from scripts import datasets
from scripts.accuracy.events import beat_errors
from scripts.markdown import interval, print_table, run_parts
from scripts.train_models import FOLDS, cross_fitted, for_rules, leads, with_detector

_SODS = "atrial_rate", "atrial_damping", "locked_damping"
WITHOUT = {
    "SODS's rate and dampings": _SODS,
    "the flutter network, which sees those": ("flutter_waves",),
    "both": (*_SODS, "flutter_waves"),
    "interval changes": ("rr_",),
    "the learned P wave": ("p_wave",),
    "the learned rhythm": ("irregular",),
}
_AF, _FLUTTER = 1, 4


def _unseen_rows(model: BeatModel, fold: int) -> tuple[Batch, Batch]:
    """CinC's test fold, and the clinical ECGs that this fold has not seen, with all their leads."""
    cinc = strip_table(
        model, StripBatches(load_leads(datasets.fold("cinc2017", "test")), 0, 64), None
    )
    clinical = [lead for name in ("chapman", "ptbxl", "ludb") for lead in leads(name, fold)]
    return cinc.rows(cinc.extra == WHOLE), join(joint_tables(model, clinical))


def _chances(
    model: BeatModel, fold: int, rows: tuple[Batch, ...], dropped: tuple[str, ...], method: str
) -> list[np.ndarray]:
    held = torch.tensor([spec.name.startswith(dropped) for spec in model.inputs])
    middle = torch.tensor([float(spec.anchors[1]) for spec in model.inputs])
    tables = (*cross_fitted("default", fold), *rows)
    fitted, held_out, *tests = (one._replace(x=torch.where(held, middle, one.x)) for one in tables)
    fit_bound_rules(
        model, fitted, held_out, for_rules("default", method=method), choose_epoch=False
    )
    return [model.chances(test.x).detach().numpy() for test in tests]


def _cinc_f1(truth: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    """As a mean over the folds' models, whose ``chances`` are ``(folds, rows, outcomes)``."""
    called = (chances[..., :_FLUTTER] + chances[..., _FLUTTER:] * (np.arange(4) == 2)).argmax(-1)
    each = np.mean(
        [[one_against_rest(truth == c, own == c)["f1"] for c in range(3)] for own in called], 0
    )
    return {"af": each[_AF], "mean": each.mean()}


def _flutter(targets: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    truth, either = targets[:, _FLUTTER] > 0, targets[:, [_AF, _FLUTTER]].any(1)
    odds = chances[:, _FLUTTER] / (chances[:, _AF] + 1e-12)
    f1 = one_against_rest(truth, chances.argmax(1) == _FLUTTER)["f1"]
    return {"auc": auc(truth[either], odds[either]), "f1": f1}


def inputs() -> None:
    models = [afgpu.load(datasets.fold_path("default", fold)) for fold in FOLDS]
    folds = [
        (one, fold, _unseen_rows(one, fold))
        for fold, one in enumerate(models)
        if isinstance(one, BeatModel)
    ]
    truth = folds[0][2][0].targets.argmax(1).numpy()
    targets = torch.cat([rows[1].targets for _, _, rows in folds]).numpy()

    def trial(dropped: tuple[str, ...], method: str = "hybrid") -> tuple[np.ndarray, np.ndarray]:
        cinc, clinical = zip(*(_chances(*fold, dropped, method) for fold in folds), strict=True)
        return np.stack(cinc), np.concatenate(clinical)

    def changes(after: tuple[np.ndarray, np.ndarray]) -> list[str]:
        def of_cinc(rows: np.ndarray) -> dict[str, float]:
            old, new = (_cinc_f1(truth[rows], own[0][:, rows]) for own in (base, after))
            return {name: new[name] - old[name] for name in old}

        def of_flutter(rows: np.ndarray) -> dict[str, float]:
            old, new = (_flutter(targets[rows], own[1][rows]) for own in (base, after))
            return {name: new[name] - old[name] for name in old}

        found = by_patient(of_cinc, list(map(str, range(len(truth)))))
        found |= by_patient(of_flutter, list(map(str, range(len(targets)))))
        return [interval(one, "+.3f") for one in found.values()]

    base = trial(())
    rows = [
        ["All inputs", *_cinc_f1(truth, base[0]).values(), *_flutter(targets, base[1]).values()]
    ]
    rows += [[f"Without {name}", *changes(trial(dropped))] for name, dropped in WITHOUT.items()]
    rows += [["Backpropagation alone", *changes(trial((), "backprop"))]]
    print_table(["", "CinC AF F1", "CinC mean F1", "Flutter against AF, AUC", "Flutter F1"], rows)


@cache
def _one_band(layer: dsp.SWT) -> torch.Tensor:
    """In place of each of the layer's kernels, the filter from 8 to 26 Hz."""
    kernel = dsp.BandPass(8, 26, 100)(torch.eye(2 * layer.reach + 1)[layer.reach])
    return kernel.expand(layer.level + 1, -1)


def wavelets() -> None:
    def trained(fold: int, work: str, **changes: object) -> Any:
        model = starting_model(TrainOptions())
        model.design = replace(model.design, detector=(model.design.detector or {}) | changes)
        return with_detector(model, fold, work).detector

    def without_wavelets(fold: int) -> nn.Module:
        with patch.object(dsp.SWT, "kernels", _one_band):
            detector = trained(fold, "no-wavelet", learnable=False)
        detector.qrs.wavelets.kernels = partial(_one_band, detector.qrs.wavelets)
        return detector

    trials = {
        "Bands learned from `sym4`": lambda fold: trained(fold, "detector"),
        "`sym4`, fixed": lambda fold: trained(fold, "fixed-wavelet", learnable=False),
        "No wavelets: the envelope's one band": without_wavelets,
    }
    rows = ([title, *beat_errors(detector_of)] for title, detector_of in trials.items())
    print_table(
        ["The network sees", "False", "Missed", "False, in motion", "Missed, in motion"], rows
    )


if __name__ == "__main__":
    keep_freed_memory()
    run_parts([inputs, wavelets], sys.argv[1:])
