"""What each family of inputs, and hybrid learning, adds: python -m scripts.accuracy.ablation

The ANFIS is fitted afresh for each row, on inputs that were measured once. Its rules are k-means
clusters, as the written ones name inputs that a row may lack. Each change is a mean over three
seeds, with a 95% interval from resampling the test recordings.
"""

import numpy as np
import torch
from torch import nn

import afgpu
from afgpu.evaluation.metrics import by_patient, one_against_rest
from afgpu.features.inputs import Input
from afgpu.features.windowed import networks, rhythm, shape, waveform
from afgpu.models.model import Model
from afgpu.training.augment import Augmenter
from afgpu.training.batches import Batch, SignalBatches
from afgpu.training.calibration import calibrate
from afgpu.training.examples import load_examples
from afgpu.training.fuzzy import fit_rules, noise_tracks, rule_table
from afgpu.training.learners import Schedule
from afgpu.training.options import TrainOptions
from afgpu.training.tables import plain_table
from scripts import datasets
from scripts.tables import interval, print_table

SEEDS = 3
WITHOUT = {
    "SODS": {spec for spec in waveform.INPUTS if spec.name.startswith("sods")},
    "wavelets": {spec for spec in waveform.INPUTS if spec.name.startswith("wavelet")},
    "RR": {*rhythm.INPUTS, networks.RHYTHM},
    "beat shapes": set(shape.INPUTS),
}


def calls(full: Model, tables: list[Batch], dropped: set[Input], hybrid: bool = True) -> np.ndarray:
    """``(seeds, test recordings)``. Backpropagation gets as many epochs as hybrid learning."""
    kept = [at for at, spec in enumerate(full.inputs) if spec not in dropped]
    train, validation, test = (table._replace(x=table.x[:, kept]) for table in tables)
    name, found = "default" if any(full.inputs[at].learned for at in kept) else "transparent", []
    for seed in range(SEEDS):
        model = Model(name, full.features, nn.Identity(), [full.inputs[at].name for at in kept])
        fit_rules(
            model, train, TrainOptions(name, rules="kmeans", seed=seed), Schedule(16, 0.011, hybrid)
        )
        calibrate(model, validation)
        found.append(model.head(test.x).argmax(1))
    return torch.stack(found).numpy()


def mean_f1(truth: np.ndarray, called: np.ndarray) -> float:
    return float(
        np.mean([one_against_rest(truth == c, own == c)["f1"] for own in called for c in range(3)])
    )


def change(truth: np.ndarray, before: np.ndarray, after: np.ndarray) -> str:
    def measure(rows: np.ndarray) -> dict[str, float]:
        return {"": mean_f1(truth[rows], after[:, rows]) - mean_f1(truth[rows], before[:, rows])}

    return interval(by_patient(measure, list(map(str, range(len(truth)))))[""], "+.3f")


def main() -> None:
    full = afgpu.load()
    train, *others = (
        load_examples(datasets.fold("cinc2017", part), full.fs)
        for part in ("train", "validation", "test")
    )
    batches = SignalBatches(train, full.classes, Augmenter(noise_tracks(datasets.noise())), 0, 32)
    tables = [rule_table(full, batches), *(plain_table(full, examples) for examples in others)]
    truth, columns = tables[2].targets.argmax(1).numpy(), []
    starts = set[Input](), {spec for spec in full.inputs if spec.learned}
    bases = [calls(full, tables, start) for start in starts]
    for start, base in zip(starts, bases, strict=True):
        variants = [calls(full, tables, start | family) for family in WITHOUT.values()]
        variants.append(calls(full, tables, start, hybrid=False))
        changes = [change(truth, base, variant) for variant in variants]
        columns.append(
            [f"{mean_f1(truth, base):.3f}", *changes, "" if start else change(truth, *bases)]
        )
    titles = [
        "mean F1",
        *(f"without {name}" for name in WITHOUT),
        "backpropagation alone",
        "without learned inputs",
    ]
    print_table(["", "All inputs", "Formula-defined inputs"], zip(titles, *columns, strict=True))


if __name__ == "__main__":
    main()
