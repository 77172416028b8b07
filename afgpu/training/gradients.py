"""The penalties of a module's parts, and the error for weights that ask to learn and cannot."""

from torch import Tensor, nn

from afgpu.errors import UsageError

_MOST_NAMED = 4


def penalty_of(module: nn.Module) -> Tensor | float:
    """The sum of the ``penalty()`` of each of its parts that has one."""
    penalties = (getattr(part, "penalty", None) for part in module.modules())
    return sum(one() for one in penalties if callable(one) and not isinstance(one, nn.Module))


def check_gradients(module: nn.Module) -> None:
    """Raise :class:`UsageError` if the last backward pass left a weight without a gradient."""
    weights = module.named_parameters()
    if idle := [name for name, own in weights if own.requires_grad and own.grad is None]:
        more = f" and {len(idle) - _MOST_NAMED} more" if len(idle) > _MOST_NAMED else ""
        raise UsageError(
            f"no gradient reaches {', '.join(idle[:_MOST_NAMED])}{more}, which would never learn. "
            "Use it in a differentiable way, or freeze it with requires_grad_(False)"
        )
