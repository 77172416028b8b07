import numpy as np
import pytest
import torch

from afgpu import UsageError
from afgpu.anfis import (
    ANFIS,
    CrossEntropy,
    Hybrid,
    Ridge,
    Scaler,
    SquaredError,
    grid_rules,
    kmeans_rules,
    subtractive_rules,
    written_rules,
)
from afgpu.anfis.memberships import SHAPES
from afgpu.anfis.text import premises


def network(inputs=2, outputs=2, **options):
    centres = torch.tensor([[-1.0, 0.0, 1.0]] * inputs).double()
    scaler = Scaler(torch.zeros(inputs).double(), torch.ones(inputs).double(), False)
    anfis = ANFIS(grid_rules(centres, shoulders=False), scaler, outputs, **options)
    torch.nn.init.normal_(anfis.consequents)
    return anfis


TEXTBOOK = {
    "gaussian": lambda d: 0.5 ** (d**2),
    "bell": lambda d: 1 / (1 + np.abs(d) ** 4),
    "triangular": lambda d: np.clip(1 - np.abs(d) / 2, 0, None),
}


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_output_is_the_textbook_weighted_mean(shape, order):
    anfis, x = network(membership=shape, order=order), np.array([0.3, -0.8])
    grades = TEXTBOOK[shape]((x[:, None] - [-1, 0, 1]) / 0.5)
    firing = np.outer(*grades).ravel()
    conclusions = np.tensordot([1, *x][: 1 + 2 * order], anfis.consequents.detach(), 1)
    found = anfis(torch.tensor(x)[None])[0].detach()
    np.testing.assert_allclose(found, firing @ conclusions / firing.sum(), atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_far_inputs_do_not_underflow_and_gradients_are_right(shape):
    anfis = network(membership=shape)
    assert anfis(torch.tensor([[1e4, -1e4]])).isfinite().all()
    assert torch.autograd.gradcheck(anfis, torch.rand(3, 2).double().requires_grad_())


def test_both_breakdowns_sum_to_the_output():
    anfis, x = network(3), torch.randn(20, 3).double()
    parts = anfis.explain(x)
    torch.testing.assert_close(parts.by_rule.sum(1), anfis(x))
    torch.testing.assert_close(parts.baseline + parts.by_input.sum(1), anfis(x))


@pytest.mark.parametrize("autocast", [False, True])
def test_batched_solve_equals_weighted_ridge_regression(autocast):
    from sklearn import linear_model

    anfis, x, y, weights = (
        network().float(),
        torch.randn(300, 2),
        torch.randn(300, 2),
        torch.rand(300),
    )
    firing, terms = (part.detach() for part in anfis.premise(x))
    design = (terms[:, :, None] * firing[:, None]).flatten(1).double()
    expected = linear_model.Ridge(0.5, fit_intercept=False).fit(design, y, weights).coef_.T
    hybrid = Hybrid(anfis, SquaredError(), Ridge(0.5, shared=1.0))
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        for rows in torch.arange(300).split(37):
            hybrid.observe(x[rows], y[rows], weights[rows])
        hybrid.solve()
    np.testing.assert_allclose(anfis.consequents.detach().flatten(0, 1), expected, atol=1e-5)


def test_repeated_solves_reach_the_least_cross_entropy():
    anfis, x, ridge = network(outputs=3), torch.randn(400, 2).double(), Ridge(1.0, 0.1)
    targets = torch.eye(3).double()[(x[:, 0] + torch.randn(400) > 0).long() + (x[:, 1] > 1)]
    hybrid = Hybrid(anfis, CrossEntropy(), ridge)
    for _ in range(400):
        hybrid.observe(x, targets, torch.ones(400))
        hybrid.solve()
    (hybrid.objective.loss(anfis(x), targets).sum() + ridge.penalty(anfis.consequents)).backward()
    assert anfis.consequents.grad.abs().max() < 0.02


def test_a_huge_grid_is_refused_with_advice():
    with pytest.raises(UsageError, match=r"3\^20 rules.*kmeans"):
        grid_rules(torch.zeros(20, 3))


@pytest.mark.parametrize("find", [lambda z: kmeans_rules(z, 3), subtractive_rules])
def test_clustering_finds_the_clusters(find):
    centres = torch.tensor([[-4.0, 0.0], [0.0, 4.0], [4.0, 0.0]])
    found = find(centres.repeat(100, 1) + 0.3 * torch.randn(300, 2)).centres.T
    torch.testing.assert_close(found[found[:, 0].argsort()], centres, atol=0.3, rtol=0)


def test_written_rules_come_back_in_physical_units():
    centres = torch.tensor([[-1.0, 0.0, 1.0]] * 2)
    lines = ["if rate is LARGE and noise is low then af", "", "IF rate is medium  # usual"]
    scaler = Scaler(torch.tensor([80.0, 0.0]), torch.tensor([20.0, 1.0]), False)
    anfis = ANFIS(written_rules(lines, ["rate", "noise"], centres), scaler)
    assert premises(anfis, ["rate", "noise"], ["bpm", ""]) == [
        "IF rate is high (over 90 bpm) AND noise is low (under -0.5)",
        "IF rate is medium (70 to 90 bpm)",
    ]
    with pytest.raises(UsageError, match="line 1"):
        written_rules(["IF pulse is high"], ["rate", "noise"], centres)
