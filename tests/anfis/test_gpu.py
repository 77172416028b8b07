"""Every way to build and fit an ANFIS, from tensors on a GPU."""

import pytest
import torch

from afgpu import anfis

pytestmark = pytest.mark.cuda
LINES = ["IF a is low", "IF a is very high AND b is low", "IF b is high"]
RULES = {
    "grid": lambda z: anfis.grid_rules(anfis.spread_centres(z, 3)),
    "kmeans": lambda z: anfis.kmeans_rules(z, 4),
    "subtractive": anfis.subtractive_rules,
    "written": lambda z: anfis.written_rules(LINES, ["a", "b"], anfis.spread_centres(z, 2)),
    "a table on the CPU": lambda z: anfis.RuleBase(
        torch.tensor([[0, 1], [1, -1]]), z[:2], torch.ones_like(z[:2]), False
    ),
}


def fitted(x, rules):
    scaler = anfis.Scaler.fit(x)
    network = anfis.ANFIS(RULES[rules](scaler(x)), scaler)
    anfis.Hybrid(network, anfis.SquaredError(), anfis.Ridge(1e-2)).fit(x, x.prod(1), epochs=2)
    return network


@pytest.mark.parametrize("rules", RULES)
def test_an_anfis_is_built_and_fitted_where_its_data_is(rules):
    x = torch.randn(200, 2, dtype=torch.float64)
    on_cpu, on_gpu = fitted(x, rules), fitted(x.cuda(), rules)
    assert all(one.is_cuda for one in (*on_gpu.parameters(), *on_gpu.buffers()))
    found = on_gpu.explain(x.cuda()).outputs.cpu()
    torch.testing.assert_close(found, on_cpu(x), atol=1e-4, rtol=1e-4)


def test_rules_are_chosen_by_a_mask_on_the_gpu():
    rules = RULES["written"](torch.randn(50, 2, device="cuda"))
    assert rules.only(torch.tensor([True, False, True], device="cuda")).table.shape == (2, 2)
