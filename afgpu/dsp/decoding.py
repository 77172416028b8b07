"""The likeliest path through a few states, in as many passes as the log of its length."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def viterbi(evidence: Tensor, costs: Tensor, scales: Tensor) -> Tensor:
    """Return the state of the likeliest path at each step, ``(batch, steps)``.

    Neighbouring steps are joined in pairs, again and again, into the best merit from each state to
    each other. The path is then read back down, by choosing the state between each pair.

    Args:
        evidence: ``(batch, steps, states)``, each state's log-likelihood.
        costs: ``(states, states)``, what it takes to go from the row's state to the column's.
        scales: ``(batch, steps)``, by which the costs just before each step are multiplied.

    >>> evidence = torch.tensor([[-3.0, 1, -3, 4, -1, 4]])[..., None] * torch.arange(2)
    >>> viterbi(evidence, 2 - 2 * torch.eye(2), torch.ones(1, 6)).tolist()
    [[0, 0, 0, 1, 1, 1]]
    """
    count = costs.shape[0]
    merits = evidence.permute(2, 0, 1).contiguous() - costs[..., None, None] * scales
    levels: list[Tensor] = []
    while merits.shape[-1] > 1:
        # One name for all three, so that each is freed: days of beats make them large.
        merits = pad(merits, [0, merits.shape[-1] % 2]).unflatten(-1, [-1, 2])
        merits = merits.movedim(-1, 0).contiguous()
        levels.append(merits)
        merits = (merits[0, :, :, None] + merits[1]).amax(1)
        merits = merits - merits[:1, :1]  # which keeps float32 exact over days
    ends = merits.flatten(0, 1).argmax(0)
    path = torch.cat([ends // count, ends % count], 1)
    while len(levels) > 0:
        first, second = levels.pop().unbind()
        size = first.shape[-1]
        before, after = path[:, :size], path[:, 1 : size + 1]
        first = first.gather(0, before.expand(1, count, -1, -1))[0]
        second = second.gather(1, after.expand(count, 1, -1, -1))[:, 0]
        between = (first + second).max(0).indices
        path = torch.cat([torch.stack([before, between], -1).flatten(1), after[:, -1:]], 1)
    return path[:, 1 : evidence.shape[1] + 1]
