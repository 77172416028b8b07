"""The Takagi-Sugeno ANFIS (Jang 1993)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from afgpu.anfis.memberships import Memberships
from afgpu.anfis.rulebase import RuleBase
from afgpu.checks import checked
from afgpu.dsp.layer import Checked
from afgpu.dsp.products import exact_matmul
from afgpu.errors import UsageError


def _asinh(x: Tensor) -> Tensor:
    """``torch.asinh`` has no vectorised kernel on the CPU, and takes ten times as long."""
    if not x.is_cpu:
        return x.asinh()
    sign = (x.detach().sign() + 0.5).sign()
    size = (sign * x).clamp_max(1e18)
    return sign * (size + (size.square() + 1).sqrt()).log()


def _tanh(x: Tensor) -> Tensor:
    """On the CPU, a sigmoid is several times as fast."""
    return 2 * (2 * x).sigmoid() - 1 if x.is_cpu else x.tanh()


class Scaler(Checked, shapes={"x": "(..., inputs)"}):
    """Physical units to about unit spread. ``squash`` tames outliers with an arcsinh.

    An input whose ``floor`` is above zero is first made ``log(x + floor)``.

    >>> scaler = anfis.Scaler(centre=torch.tensor([70.0]), scale=torch.tensor([20.0]), squash=False)
    >>> scaler(torch.tensor([[110.0]])).tolist()
    [[2.0]]
    """

    centre: Tensor
    scale: Tensor
    floor: Tensor

    @checked(centre="float (inputs,)", scale="float (inputs,)", floor="float (inputs,)")
    def __init__(
        self, centre: Tensor, scale: Tensor, squash: bool, floor: Tensor | None = None
    ) -> None:
        super().__init__()
        self.squash, self.logarithmic = squash, floor is not None
        self.register_buffer("centre", centre.clone())
        self.register_buffer("scale", scale.clone())
        floors = 0 * scale if floor is None else floor.clone()
        self.register_buffer("floor", floors, self.logarithmic)

    @classmethod
    @checked(x="float (samples, inputs)")
    def fit(cls, x: Tensor, squash: bool = False) -> "Scaler":
        """The median, and the spread between the deciles, of ``(samples, inputs)``."""
        x = x[:: len(x) // 100_000 + 1]
        low, centre, high = x.quantile(x.new_tensor([0.1, 0.5, 0.9]), 0)
        scale = torch.maximum((high - low) / 2.56, 0.2 * x.std(0, correction=0))
        return cls(centre, torch.where(scale > 1e-12, scale, 1.0), squash)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.centre.shape[0]:
            raise UsageError(f"x must have {self.centre.shape[0]} inputs, not {x.shape[-1]}")
        x = x.to(self.centre.dtype)
        if self.logarithmic:
            x = torch.where(self.floor > 0, (x.clamp_min(0) + self.floor.clamp_min(1e-9)).log(), x)
        z = (x - self.centre) / self.scale
        return 2 * _asinh(z / 2) if self.squash else z

    def inverse(self, z: Tensor) -> Tensor:
        x = (2 * torch.sinh(z / 2) if self.squash else z) * self.scale + self.centre
        return torch.where(self.floor > 0, (x.exp() - self.floor).clamp_min(0), x)


class Breakdown(NamedTuple):
    """The outputs, taken apart in two ways that each add up to them exactly.

    ``by_rule.sum(-2)`` and ``baseline + by_input.sum(-2)`` both equal ``outputs``.
    """

    outputs: Tensor  # (samples, outputs)
    firing: Tensor  # (samples, rules), summing to 1
    by_rule: Tensor  # (samples, rules, outputs)
    baseline: Tensor  # (samples, outputs): the fired rules' constants
    by_input: Tensor  # (samples, inputs, outputs)


class ANFIS(Checked, shapes={"x": "(samples, inputs)"}):
    """A Takagi-Sugeno fuzzy network, from ``(samples, inputs)`` to ``(samples, outputs)``.

    Each rule concludes a constant (``order`` 0) or a linear function of the inputs (1). The
    output is the mean of the conclusions, weighted by how strongly each rule fires. If
    ``bounded``, the scaled inputs enter the conclusions through a tanh.

    >>> x = torch.randn(50, 2)
    >>> scaler = anfis.Scaler.fit(x)
    >>> network = anfis.ANFIS(anfis.grid_rules(anfis.spread_centres(scaler(x), 3)), scaler)
    >>> network(x).shape, network.explain(x).firing.shape
    (torch.Size([50, 1]), torch.Size([50, 9]))
    """

    table: Tensor
    powers: Tensor
    selector: Tensor

    @checked()
    def __init__(
        self,
        rules: RuleBase,
        scaler: Scaler,
        outputs: int = 1,
        *,
        membership: str = "gaussian",
        order: int = 1,
        bounded: bool = False,
    ) -> None:
        super().__init__()
        if order not in (0, 1):
            raise UsageError(f"an ANFIS has order 0 or 1, not {order}")
        if len(scaler.centre) != rules.table.shape[1]:
            counts = rules.table.shape[1], len(scaler.centre)
            raise UsageError("the rules have {} inputs, and the scaler has {}".format(*counts))
        self.order, self.bounded, self.scaler = order, bounded, scaler
        self.sets = Memberships(rules.centres, rules.widths, membership, rules.shoulders)
        count, inputs = rules.table.shape
        self.consequents = nn.Parameter(rules.centres.new_zeros(1 + order * inputs, count, outputs))
        device = rules.centres.device
        powers = torch.ones(count, inputs) if rules.powers is None else rules.powers
        self.register_buffer("table", rules.table.to(device, copy=True))
        self.register_buffer("powers", powers.to(device, copy=True), rules.powers is not None)
        is_named = self.table[..., None] == torch.arange(rules.centres.shape[1], device=device)
        chosen = is_named * self.powers[..., None]
        selector = chosen.flatten(1).T.to(rules.centres.dtype).contiguous()
        self.register_buffer("selector", selector, persistent=False)

    def log_firing(self, z: Tensor) -> Tensor:
        """How strongly each rule fires on scaled inputs, before they are made to sum to 1."""
        return exact_matmul(self.selector.T, self.sets(z).flatten(1).T).T

    def premise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each rule's share of the firing, and the terms that the consequents multiply."""
        z = self.scaler(x)
        firing = self.log_firing(z).T.softmax(0).T
        one = torch.ones_like(z[:, :1])
        evidence = _tanh(z) if self.bounded else z
        return firing, torch.cat([one.T, evidence.T]).T if self.order == 1 else one

    def by_term(self, firing: Tensor, terms: Tensor) -> Tensor:
        blended = exact_matmul(firing, self.consequents.transpose(0, 1).flatten(1))
        return blended.unflatten(1, [terms.shape[1], -1]) * terms[..., None]

    def forward(self, x: Tensor) -> Tensor:
        firing, terms = self.premise(x)
        by_rule = exact_matmul(self.consequents.flatten(1).T, terms.T)  # samples last is fastest
        shares = firing.T.contiguous()[:, None]
        return (by_rule.unflatten(0, [firing.shape[1], -1]) * shares).sum(0).T

    @checked(x="(samples, inputs)")
    def explain(self, x: Tensor) -> Breakdown:
        firing, terms = self.premise(x)
        parts = self.by_term(firing, terms)
        by_rule = firing[..., None] * torch.einsum("nt,tro->nro", terms, self.consequents)
        by_input = parts[:, 1:] if self.order else parts.new_zeros(*x.shape, parts.shape[-1])
        return Breakdown(parts.sum(1), firing, by_rule, parts[:, 0], by_input)

    def options(self) -> dict[str, Any]:
        """What :meth:`restore` needs besides the state dict."""
        return {
            "membership": self.sets.shape,
            "order": self.order,
            "shoulders": self.sets.shoulders,
            "squash": self.scaler.squash,
        } | ({"bounded": True} if self.bounded else {})

    @classmethod
    def restore(cls, options: dict[str, Any], state: dict[str, Tensor]) -> "ANFIS":
        widths = state["sets.log_widths"].exp()
        table, centres = state["table"], state["sets.centres"]
        rules = RuleBase(table, centres, widths, options["shoulders"], state.get("powers"))
        centre, scale = state["scaler.centre"], state["scaler.scale"]
        scaler = Scaler(centre, scale, options["squash"], state.get("scaler.floor"))
        outputs = state["consequents"].shape[-1]
        shape, bounded = options["membership"], options.get("bounded", False)
        anfis = cls(
            rules, scaler, outputs, membership=shape, order=options["order"], bounded=bounded
        )
        anfis.load_state_dict(state)
        return anfis
