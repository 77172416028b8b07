import itertools

import pytest
import torch

from afgpu.dsp.decoding import viterbi
from afgpu.dsp.windows import window_sums


@pytest.mark.parametrize(("steps", "states"), [(1, 4), (2, 2), (5, 4), (7, 3), (11, 2)])
def test_the_path_is_the_best_of_all_paths(steps, states):
    evidence, scales = 3 * torch.randn(40, steps, states), 2 * torch.rand(40, steps)
    costs = 3 * torch.rand(states, states).fill_diagonal_(0)
    paths = torch.tensor(list(itertools.product(range(states), repeat=steps)))
    merit = (
        evidence[:, range(steps), paths].sum(-1)
        - scales[:, 1:] @ costs[paths[:, :-1], paths[:, 1:]].T
    )
    assert torch.equal(viterbi(evidence, costs, scales), paths[merit.argmax(1)])


def test_a_path_of_days_is_as_exact_as_a_short_one():
    evidence, costs = torch.randn(1, 501, 4), 2 - 2 * torch.eye(4)
    scales = (torch.arange(501) > 0).float()[None]
    alone = viterbi(evidence, costs, scales)
    repeated = viterbi(evidence.repeat(1, 1000, 1) - 5, costs, scales.repeat(1, 1000))
    assert (repeated != alone.repeat(1, 1000)).float().mean() < 1e-3


def test_window_sums_equal_sums_of_slices():
    x = torch.randn(2, 9, 3)
    expected = torch.stack([x[:, max(at - 2, 0) : at + 3].sum(1) for at in range(9)], 1)
    torch.testing.assert_close(window_sums(x, torch.ones(1, 5)), expected)
