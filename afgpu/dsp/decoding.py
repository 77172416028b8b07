"""The likeliest path through two states, in as many passes as the log of its length."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def _leads(evidence: Tensor, cost: Tensor) -> Tensor:
    """How far the best path that ends in the state is ahead of the best that does not.

    Viterbi's recursion is ``lead = clamp(lead, -cost, cost) + evidence``. Any number of such
    steps is again a shift and a clamp, so that they are joined by doubling.
    """
    shift, low, high = evidence, evidence - cost, evidence + cost
    reach = 1
    while reach < evidence.shape[-1]:
        before = [reach, -reach]
        new_low = (pad(low, before, value=-1e30) + shift).clamp(low, high)
        low, high = new_low, (pad(high, before, value=1e30) + shift).clamp(low, high)
        shift, reach = pad(shift, before) + shift, 2 * reach
        if evidence.is_cpu and reach >= 64 and torch.equal(low[..., reach:], high[..., reach:]):
            break  # nothing further back can matter
    return shift.clamp(low, high)


def _leads_in_blocks(evidence: Tensor, cost: Tensor, block: int = 65536) -> Tensor:
    """Days of beats at once would take a dozen arrays of their size, and fall out of the cache."""
    parts: list[Tensor] = []
    for own, costs in zip(evidence.split(block, -1), cost.split(block, -1)):  # noqa: B905
        if len(parts) > 0:
            carried = parts[-1][..., -1:].clamp(-costs[..., :1], costs[..., :1])
            own = own + pad(carried, [0, own.shape[-1] - 1])
        parts.append(_leads(own, costs))
    return torch.cat(parts, -1)


def viterbi(evidence: Tensor, cost: Tensor) -> Tensor:
    """Whether the likeliest path is in a state, at each step of ``(..., steps)``.

    ``evidence`` is each step's log-odds for the state, and ``cost`` is what it takes to enter or
    leave the state just before that step.

    >>> viterbi(torch.tensor([-3.0, 1, -3, 4, -1, 4]), torch.full((6,), 2.0)).int().tolist()
    [0, 0, 0, 1, 1, 1]
    """
    total = _leads_in_blocks(evidence.flip(-1), cost.roll(-1, -1).flip(-1)).flip(-1)
    return total.add_(_leads_in_blocks(evidence, cost)).sub_(evidence) > 0
