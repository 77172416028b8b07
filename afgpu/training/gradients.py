"""Which weights learn, and the error for those that ask to and cannot."""

from collections.abc import Sequence

from torch import Tensor, nn

from afgpu.dsp.filters import BandPass
from afgpu.dsp.layer import arguments_of
from afgpu.errors import UsageError
from afgpu.findings.finding import learns
from afgpu.models.model import Model

_MOST_NAMED = 4


def free_front_end(model: Model, parts: Sequence[str]) -> None:
    """Let the findings' band-pass, and the detector's wavelets, learn."""
    if not parts:
        return
    design = model.design
    if not (design.extensible and learns(model.features.findings)) or (
        "wavelets" in parts and not design.detector
    ):
        raise UsageError(
            f"--learn goes with default, not with {model.name}; in a pipeline, make the layers "
            "with learnable=True"
        )
    if "filters" in parts:
        cutter = model.features.cutter
        if not cutter.band.learnable:
            cutter.band = BandPass(**arguments_of(cutter.band) | {"learnable": True})
        cutter.band.requires_grad_()
    if "wavelets" in parts:
        model.detector.qrs.wavelets.requires_grad_()


def penalty_of(module: nn.Module) -> Tensor | float:
    """The sum of the ``penalty()`` of each of its parts that has one."""
    penalties = (getattr(part, "penalty", None) for part in module.modules())
    return sum(one() for one in penalties if callable(one) and not isinstance(one, nn.Module))


def check_gradients(module: nn.Module) -> None:
    """After a backward pass, or where there will be none."""
    weights = module.named_parameters()
    if idle := [name for name, own in weights if own.requires_grad and own.grad is None]:
        more = f" and {len(idle) - _MOST_NAMED} more" * (len(idle) > _MOST_NAMED)
        raise UsageError(
            f"no gradient reaches {', '.join(idle[:_MOST_NAMED])}{more}, which would never learn. "
            "Use it in a differentiable way, or freeze it with requires_grad_(False)"
        )


def differentiable(loss: Tensor, module: nn.Module) -> Tensor:
    """The loss, if any gradient can come from it."""
    if not loss.requires_grad:
        module.zero_grad()
        check_gradients(module)
    return loss
