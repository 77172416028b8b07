"""A model for scoring alone, in which what depends only on the weights is worked out once."""

import copy
from typing import TypeVar

import torch
from torch import nn

from afgpu.findings.finding import Finding

Part = TypeVar("Part", bound=nn.Module)


def _is_ours(part: nn.Module) -> bool:
    return type(part).__module__.startswith("afgpu.")


@torch.no_grad()
def folded(part: Part) -> Part:
    """A copy that shares the weights, and is out of date once they change.

    A part with a ``fold`` method puts its constants in buffers. Filters are kept in float64 for
    signals of that type, and here become float32. A user's findings are left as they are, and so is
    all of a pipeline but for afgpu's layers in it.
    """
    is_users = isinstance(part, Finding) and not part.is_shipped
    if is_users or not any(map(_is_ours, part.modules())):
        return part
    own = copy.copy(part)
    own._modules = {
        name: None if one is None else folded(one) for name, one in part._modules.items()
    }
    own._parameters, own._buffers = dict(part._parameters), dict(part._buffers)
    if not _is_ours(own):
        return own
    if hasattr(own, "fold") and not own.training:
        own.fold()  # type: ignore[operator]
    for name in own._non_persistent_buffers_set:
        if (buffer := own._buffers[name]) is not None and buffer.dtype == torch.float64:
            own._buffers[name] = buffer.float()
    return own
