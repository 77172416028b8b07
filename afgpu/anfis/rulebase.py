"""Rule bases: a full grid, one rule per cluster, or rules written by hand."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from afgpu.anfis.memberships import crossing_widths
from afgpu.checks import checked
from afgpu.errors import UsageError

ANY = -1
MAX_CONSEQUENTS = 8192  # their normal equations take 0.5 GB for each output
SET_NAMES = {2: ("low", "high"), 3: ("low", "medium", "high")}
# Zadeh's hedges raise a membership to a power. These double and halve a Gaussian set's reach.
HEDGES = {"somewhat": 0.25, "": 1.0, "very": 4.0}
_SYNONYMS = {"small": "low", "large": "high"}


@checked(table="int (rules, inputs)", centres="(inputs, sets)", widths="(inputs, sets)")
@dataclass(frozen=True)
class RuleBase:
    """Some rules' premises: ``table[rule, input]`` picks one of that input's sets, or ``ANY``.

    ``centres`` and ``widths`` are ``(inputs, sets)``, in scaled units. ``shoulders`` says that
    the sets ascend and are shared between rules. ``powers``, if given, is shaped like ``table``
    and holds each condition's hedge.
    """

    table: Tensor
    centres: Tensor
    widths: Tensor
    shoulders: bool
    powers: Tensor | None = None

    def only(self, kept: Tensor) -> "RuleBase":
        """The rules where ``kept`` is true."""
        powers = None if self.powers is None else self.powers[kept]
        return RuleBase(self.table[kept], self.centres, self.widths, self.shoulders, powers)


@checked(z="float (samples, inputs)")
def spread_centres(z: Tensor, sets: int, tail: float = 0.1) -> Tensor:
    """Ascending centres ``(inputs, sets)`` at even quantiles of ``(samples, inputs)``.

    >>> anfis.spread_centres(torch.arange(11.0)[:, None], 3).tolist()
    [[1.0, 5.0, 9.0]]
    """
    if not 0 <= tail < 0.5:
        raise UsageError(f"tail must be a share from 0 to 0.5, not {tail}")
    levels = torch.linspace(tail, 1 - tail, sets, dtype=z.dtype, device=z.device)
    centres = z[:: len(z) // 100_000 + 1].quantile(levels, 0).T
    steps = centres.diff().clamp_min(0.2)  # ties must not merge two sets
    return torch.cat([centres[:, :1], steps], 1).cumsum(1)


@checked(centres="float (inputs, sets)")
def grid_rules(centres: Tensor, order: int = 1, shoulders: bool = True) -> RuleBase:
    """Return one rule for every combination of sets.

    ``centres`` is ``(inputs, sets)``, in scaled units.

    >>> anfis.grid_rules(torch.tensor([[-1.0, 1.0], [-1.0, 1.0]])).table.tolist()
    [[0, 0], [0, 1], [1, 0], [1, 1]]
    """
    inputs, sets = centres.shape
    if sets**inputs * (inputs * order + 1) > MAX_CONSEQUENTS:
        raise UsageError(
            f"a grid of {sets} sets on {inputs} inputs has {sets}^{inputs} rules, too many to fit; "
            "use fewer inputs or sets, or 'kmeans' or 'subtractive' rules"
        )
    choices = torch.arange(sets, device=centres.device)
    table = torch.cartesian_prod(*[choices] * inputs).reshape(-1, inputs)
    return RuleBase(table, centres, crossing_widths(centres), shoulders)


def _one_rule_each(centres: Tensor, widths: Tensor) -> RuleBase:
    numbers = torch.arange(len(centres), device=centres.device)
    table = numbers[:, None].expand_as(centres).contiguous()
    return RuleBase(table, centres.T.contiguous(), widths.T.contiguous(), shoulders=False)


@checked(z="float (samples, inputs)")
def kmeans_rules(z: Tensor, count: int, seed: int = 0) -> RuleBase:
    """Return one rule for each k-means cluster of ``(samples, inputs)``.

    >>> anfis.kmeans_rules(torch.randn(100, 5), count=4).table.shape
    torch.Size([4, 5])
    """
    from sklearn.cluster import KMeans

    count = min(count, len(z.unique(dim=0)))
    clusters = KMeans(count, n_init=3, random_state=seed).fit(z.detach().cpu().numpy())
    centres = z.new_tensor(clusters.cluster_centers_)
    spread = (z - centres[clusters.labels_]).square().mean(0).sqrt()
    return _one_rule_each(centres, (1.5 * spread).clamp_min(0.3).expand_as(centres))


@checked(z="float (samples, inputs)")
def subtractive_rules(z: Tensor, radius: float = 0.5, limit: int = 64) -> RuleBase:
    """Chiu's (1994) subtractive clustering; ``radius`` is a share of each input's range.

    Unlike Chiu, it takes every centre until the potential falls below 15% of the first.

    >>> two_clusters = torch.cat([torch.zeros(20, 2), torch.ones(20, 2)])
    >>> len(anfis.subtractive_rules(two_clusters).table)
    2
    """
    z = z[:: len(z) // 4000 + 1]
    span = (z.amax(0) - z.amin(0)).clamp_min(1e-3)
    distance = torch.cdist(z / span, z / span).square() * (4 / radius**2)
    potential = (-distance).exp().sum(1)
    enough, chosen = 0.15 * potential.max(), list[int]()
    while len(chosen) < limit and potential.max() >= enough:
        chosen.append(best := int(potential.argmax()))
        potential = potential - potential[best] * (-distance[best] / 1.5**2).exp()
    return _one_rule_each(z[chosen], (0.416 * radius * span).expand(len(chosen), -1))


@checked(centres="float (inputs, sets)")
def written_rules(lines: Sequence[str], names: Sequence[str], centres: Tensor) -> RuleBase:
    """Rules such as ``IF rate is high AND noise is somewhat low``, one to a line.

    A ``THEN`` part is a comment: conclusions are fitted to the data.

    >>> centres = torch.tensor([[-1.0, 0.0, 1.0]] * 2)
    >>> anfis.written_rules(["IF noise is high"], ["rate", "noise"], centres).table.tolist()
    [[-1, 2]]
    """
    if centres.shape[1] not in SET_NAMES or len(names) != len(centres):
        raise UsageError(f"centres must be ({len(names)}, 2 or 3), not {tuple(centres.shape)}")
    if not all(isinstance(text, str) for text in (*lines, *names)):
        raise UsageError("lines and names must be lists of text")
    labels, rows, hedges = SET_NAMES[centres.shape[1]], [], []
    for number, line in enumerate(lines, 1):
        premise = re.split(r"(?i)\bthen\b|#", re.sub(r"(?i)^\s*if\b", "", line))[0].strip()
        if not premise:
            continue
        row, powers = [ANY] * len(names), [1.0] * len(names)
        for condition in re.split(r"(?i)\s+and\s+", premise):
            match = re.fullmatch(r"(?i)(\S+)\s+is\s+(?:(somewhat|very)\s+)?(\w+)", condition)
            label = match and _SYNONYMS.get(match[3].lower(), match[3].lower())
            if not match or match[1] not in names or label not in labels:
                raise UsageError(
                    f"rule on line {number}: write '<input> is {'|'.join(labels)}', "
                    f"not {condition!r}; the inputs are {', '.join(names)}"
                )
            row[names.index(match[1])] = labels.index(label)
            powers[names.index(match[1])] = HEDGES[(match[2] or "").lower()]
        rows.append(row)
        hedges.append(powers)
    if not rows:
        raise UsageError("the rule base holds no rules")
    table, hedged = (torch.tensor(part, device=centres.device) for part in (rows, hedges))
    widths = crossing_widths(centres)
    return RuleBase(table, centres, widths, True, hedged if (hedged != 1).any() else None)
