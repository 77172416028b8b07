import itertools

import pytest
import torch

from afgpu.dsp.decoding import viterbi
from afgpu.dsp.windows import window_sums


@pytest.mark.parametrize("steps", [1, 2, 5, 11])
def test_the_path_is_the_best_of_all_paths(steps):
    evidence, cost = 3 * torch.randn(40, steps), 4 * torch.rand(40, steps)
    paths = torch.tensor(list(itertools.product([0.0, 1.0], repeat=steps)))
    merit = evidence @ paths.T - cost[:, 1:] @ paths.diff().abs().T
    assert torch.equal(viterbi(evidence, cost), paths[merit.argmax(1)] > 0)


def test_window_sums_equal_sums_of_slices():
    x = torch.randn(2, 9, 3)
    expected = torch.stack([x[:, max(at - 2, 0) : at + 3].sum(1) for at in range(9)], 1)
    torch.testing.assert_close(window_sums(x, torch.ones(1, 5)), expected)
