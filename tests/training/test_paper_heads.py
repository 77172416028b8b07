from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from afgpu.anfis import Hybrid, Ridge, SquaredError
from afgpu.datasets.labelled import RATES
from afgpu.models.windowed.heads import Rounded
from afgpu.training.options import TrainOptions
from afgpu.training.paper_heads import as_tensors, fit_trees, midpoint_threshold, youden_threshold
from afgpu.training.rules import initialise
from afgpu.training.starting import starting_model
from afgpu.training.table import InputTable
from helpers import labelled_folder


@pytest.mark.parametrize(("rules", "count"), [("grid", 243), ("expert", 12)])
def test_the_thesis_rows_are_classified_when_left_out(rules, count):
    table = pd.read_csv(Path(__file__).with_name("appendix_a.csv"), comment="#")
    x, y = (
        torch.tensor(table.iloc[:, 1:].to_numpy()).float(),
        torch.tensor([*map(RATES.index, table.label)]),
    )
    options = TrainOptions("dwt-anfis", rules=rules)
    model, called = starting_model(options), []
    for left_out in range(40):
        rest = torch.arange(40) != left_out
        initialise(model, InputTable(x[rest], *torch.ones(3, 39)), options)
        anfis = model.anfis()
        Hybrid(anfis, SquaredError(), Ridge(0.01)).fit(
            x[rest], y[rest, None] + 1.0, torch.ones(39), 1, 0.011
        )
        called.append(int(Rounded(anfis, 4)(x[left_out, None]).argmax()))
    assert len(anfis.table) == count
    assert called == y.tolist()


def test_trees_as_tensors_equal_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 6)).astype(np.float32).round(1)
    y = np.array([0, 1, 3])[(x[:, 0] + rng.normal(size=300) > 0).astype(int) + (x[:, 1] > 0.5)]
    trees = fit_trees(x[:200], y[:200], 0)
    found = as_tensors(trees, 4)(torch.from_numpy(x)).softmax(-1)
    assert len(trees.estimators_) == 477
    np.testing.assert_allclose(found[:, [0, 1, 3]], trees.predict_proba(x), atol=2e-3)


def test_threshold_rules():
    values, af = np.array([1.0, 2.0, 3.0, 7.0, 9.0, 11.0]), np.arange(6) < 3
    assert youden_threshold(values, af) == (5.0, -1)
    assert midpoint_threshold(values, af, np.array([0, 1, 1, 2, 2, 3])) == (5.25, -1)


def test_a_threshold_may_be_on_another_input(cli, tmp_path):
    options = "--model", "sods-mu", "--out", tmp_path / "m", "--inputs"
    folder = labelled_folder(tmp_path / "in", 4)
    assert "one input" in cli("train", folder, *options, "mu,dmu_dt", status=2).err
    cli("train", folder, *options, "dmu_dt")
    plot = "--plot", tmp_path / "p.png"
    assert "nothing to plot" in cli("rules", "--model", tmp_path / "m", *plot, status=2).err
    assert "IF dmu_dt is " in cli("rules", "--model", tmp_path / "m").out
