"""A rule concludes what it prints, and evidence keeps its sign, whatever the data say."""

import pytest
import torch
from scipy.optimize import minimize

import afgpu
from afgpu.anfis import ANFIS, Hybrid, Ridge, Scaler, SquaredError, written_rules
from afgpu.anfis.constraints import Constraints
from afgpu.anfis.text import premises
from afgpu.models.description import rules_of
from afgpu.training.rules import constraints_of

LIMITS = Constraints(torch.tensor([0, 1, 1]), torch.tensor([[0, 1], [0, -1]]))
LINES = ["IF a is low", "IF a is high AND b is somewhat low", "IF b is very high"]


def network():
    rules = written_rules(LINES, ["a", "b"], torch.tensor([[-1.0, 0, 1]] * 2))
    return ANFIS(rules, Scaler(torch.zeros(2), torch.ones(2), False), 2, bounded=True)


def assert_keeps(anfis, limits, x):
    _, terms = anfis.premise(x)
    conclusions = torch.einsum("nt,tro->nro", terms, anfis.consequents)
    assert (conclusions.argmax(-1) == limits.conclusions).all()
    pushes = anfis.explain(x).by_input * terms[:, 1:, None].sign()
    assert (pushes * limits.signs >= 0).all()
    assert not pushes[:, limits.signs == 0].any()


def test_the_solve_keeps_the_limits_and_is_the_best_that_does():
    anfis, x = network(), torch.randn(400, 2)
    targets = torch.stack([-x[:, 0], 3 * x[:, 0] + x[:, 1]], 1)  # b and the first output defy them
    Hybrid(anfis, SquaredError(), Ridge(1e-6), LIMITS).fit(x, targets, torch.ones(400), 0, 0.0)
    assert_keeps(anfis, LIMITS, 10 * torch.randn(500, 2))
    firing, terms = (part.detach().double().numpy() for part in anfis.premise(x))

    def error(free):
        slopes, spare = free[:6].reshape(2, 3) * [[1], [-1]], free[6:]
        constants = (abs(slopes).sum(0) + spare) * [-1, 1, 1] + [0, 0.5, 0.5]
        return (
            ((firing * (constants + terms[:, 1:] @ slopes)).sum(1) - targets[:, 1].numpy()) ** 2
        ).mean()

    best = minimize(error, [1.0] * 9, bounds=[(0, None)] * 9).fun
    assert float((anfis(x) - targets)[:, 1].square().mean().detach()) == pytest.approx(
        best, rel=1e-3
    )


def test_any_consequents_can_be_put_back_in_bounds():
    anfis = network()
    anfis.consequents.data.normal_(0, 3)
    LIMITS.restore(anfis.consequents)
    assert_keeps(anfis, LIMITS, 10 * torch.randn(500, 2))


def test_a_hedge_is_printed_with_the_range_in_which_it_is_above_one_half():
    anfis = network()
    assert premises(anfis, ["a", "b"]) == LINES
    assert premises(anfis, ["a", "b"], ["", "ms"])[2] == "IF b is very high (over 0.75 ms)"
    assert float(anfis.log_firing(torch.tensor([[0, 0.75]]))[0, 2].detach().exp()) == pytest.approx(
        0.5
    )


@pytest.mark.parametrize("name", ["default", "transparent", "rr"])
def test_the_shipped_rules_keep_their_word_and_all_fire(name):
    model = afgpu.load(name)
    anfis, rules = model.anfis(), rules_of(model)
    x = anfis.scaler.inverse(2 * torch.randn(2000, len(model.inputs)))
    assert_keeps(anfis, constraints_of(model), x)
    assert len(model.inputs) <= 24
    assert min(rule.support for rule in rules) > 1e-3
