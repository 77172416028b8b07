import itertools

import pytest
import torch

from afgpu.dsp.decoding import _leads_in_blocks, viterbi
from afgpu.dsp.windows import window_sums


@pytest.mark.parametrize("steps", [1, 2, 5, 11])
def test_the_path_is_the_best_of_all_paths(steps):
    evidence, cost = 3 * torch.randn(40, steps), 4 * torch.rand(40, steps)
    paths = torch.tensor(list(itertools.product([0.0, 1.0], repeat=steps)))
    merit = evidence @ paths.T - cost[:, 1:] @ paths.diff().abs().T
    assert torch.equal(viterbi(evidence, cost), paths[merit.argmax(1)] > 0)


def test_blocks_carry_the_lead_as_the_recursion_does():
    evidence, cost, lead, expected = torch.randn(200), 9 * torch.rand(200), torch.tensor(0.0), []
    for own, limit in zip(evidence, cost, strict=True):
        expected.append(lead := lead.clamp(-limit, limit) + own)
    torch.testing.assert_close(_leads_in_blocks(evidence, cost, 7), torch.stack(expected))


def test_window_sums_equal_sums_of_slices():
    x = torch.randn(2, 9, 3)
    expected = torch.stack([x[:, max(at - 2, 0) : at + 3].sum(1) for at in range(9)], 1)
    torch.testing.assert_close(window_sums(x, torch.ones(1, 5)), expected)
