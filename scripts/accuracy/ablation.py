"""What each family of inputs, and hybrid learning, adds: python -m scripts.accuracy.ablation

A shipped model's rules are fitted afresh for each row, on what its findings measure in the training
data. An input is taken out by holding it at its middle anchor, where it is evidence of nothing.
Each change has a 95% interval from resampling the CinC 2017 test recordings.
"""

import numpy as np
import torch

import afgpu
from afgpu.batching.process import keep_freed_memory
from afgpu.evaluation.metrics import by_patient, one_against_rest
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Model
from afgpu.training.data.batches import Batch, join
from afgpu.training.data.corpus import load_leads
from afgpu.training.data.strips import StripBatches
from afgpu.training.input_rows import WHOLE, strip_table
from afgpu.training.options import TrainOptions
from afgpu.training.rules import fit_bound_rules
from scripts import datasets
from scripts.markdown import interval, print_table
from scripts.train_models import FOLDS, WEIGHTS, leads, measured, validation

WITHOUT = {
    "SODS": ("sods_",),
    "wavelets": ("wavelet_",),
    "all atrial formulas": ("sods_", "wavelet_", "atrial_", "p_coherence", "p_height"),
    "the learned P wave": ("p_wave",),
    "the learned rhythm": ("irregular",),
}


def calls(model: Model, tables: list[Batch], dropped: tuple[str, ...], method: str) -> np.ndarray:
    held = torch.tensor([spec.name.startswith(dropped) for spec in model.inputs])
    middle = torch.tensor([float(spec.anchors[1]) for spec in model.inputs])
    fitted, held_out, test = (t._replace(x=torch.where(held, middle, t.x)) for t in tables)
    fit_bound_rules(model, fitted, held_out, TrainOptions(method=method), choose_epoch=False)
    return model.head(test.x).argmax(1).numpy()


def f1_scores(truth: np.ndarray, called: np.ndarray) -> np.ndarray:
    """For AF, and the mean over normal, AF and other."""
    each = [one_against_rest(truth == c, called == c)["f1"] for c in range(3)]
    return np.array([each[1], np.mean(each)])


def changes(truth: np.ndarray, before: np.ndarray, after: np.ndarray) -> list[str]:
    def measure(rows: np.ndarray) -> dict[str, float]:
        change = f1_scores(truth[rows], after[rows]) - f1_scores(truth[rows], before[rows])
        return dict(zip(("af", "mean"), change, strict=True))

    found = by_patient(measure, list(map(str, range(len(truth)))))
    return [interval(one, "+.3f") for one in found.values()]


def ablate(model: Model) -> None:
    assert isinstance(model, BeatModel)
    unseen = StripBatches(load_leads(datasets.fold("cinc2017", "test")), 0, 64)
    test = strip_table(model, unseen, None)
    tables = [
        join([measured(model, key, leads(key, third)) for key in WEIGHTS for third in FOLDS]),
        measured(model, "validation", validation()),
        test.rows(test.extra == WHOLE),
    ]
    truth, base = tables[2].targets.argmax(1).numpy(), calls(model, tables, (), "hybrid")
    trials = {
        f"Without {name}": (dropped, "hybrid")
        for name, dropped in WITHOUT.items()
        if any(spec.name.startswith(dropped) for spec in model.inputs)
    } | {"Backpropagation alone": ((), "backprop")}
    rows = (
        [title, *changes(truth, base, calls(model, tables, *how))] for title, how in trials.items()
    )
    print_table([model.name, "AF F1", "Mean F1"], [["All inputs", *f1_scores(truth, base)], *rows])


if __name__ == "__main__":
    keep_freed_memory()
    for name in ("default", "transparent"):
        ablate(afgpu.load(name))
