"""A model for scoring alone, in which what depends only on the weights is worked out once."""

import copy
import operator
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from afgpu.findings.finding import Finding
from afgpu.models.at_rate import AtRate
from afgpu.models.model import Model

Part = TypeVar("Part", bound=nn.Module)


class _Folded(NamedTuple):
    """A folded model, with the attributes and the weights that its original then had."""

    model: Model
    attributes: list[Any]
    weights: Tensor


_cache = WeakKeyDictionary[Model, _Folded]()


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


@torch.no_grad()
def cached_folded(model: Model) -> Model:
    """The :func:`folded` model of the last call, unless the model has changed since.

    Weights are compared by value, as torch does not count a change that is made through ``.data``.
    """
    parts = list(model.modules())
    stores = ((vars(one), one._modules, one._parameters, one._buffers) for one in parts)
    attributes = [value for own in stores for store in own for value in store.values()]
    states = (one.state_dict() for one in parts if hasattr(type(one), "fold"))
    weights = torch.cat([model.columns, *(x.flatten() for one in states for x in one.values())])
    last = _cache.get(model)
    if (
        last is None
        or len(attributes) != len(last.attributes)
        or not all(map(operator.is_, attributes, last.attributes))
        or not torch.equal(weights, last.weights)
    ):
        with torch.autocast(weights.device.type, enabled=False):
            last = _cache[model] = _Folded(folded(model), attributes, weights)
    return last.model


@lru_cache(32)
def folded_at(model: Model, fs: float) -> AtRate:
    """Return ``model.at(fs)`` for a model that is folded already."""
    module = model.at(fs)
    module.resample = folded(module.resample)
    return module
