"""What the public modules share: they check what they are given, and note how they were made."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Self

from torch import nn

from afgpu.checks import Signature

SIGNALS = {"x": "float (..., time)", "lengths": "int (batch,)"}
LEADS = SIGNALS | {"x": "float (batch, time) or (batch, leads, time)"}
_parameters = cache(lambda function: list(inspect.signature(function).parameters.values())[1:])


def named_arguments(
    initialiser: Callable[..., None], values: Sequence[Any], named: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a call's arguments by name, with the defaults, which a later version may change."""
    parameters = _parameters(initialiser)
    plain = (one for one in parameters if isinstance(one.default, int | float | str))
    given = {one.name: value for one, value in zip(parameters, values, strict=False)}
    return {one.name: one.default for one in plain} | given | dict(named)


def note_arguments(module: nn.Module, arguments: dict[str, Any]) -> None:
    """Keep with a module the arguments that it was made with."""
    vars(module)["_made_with"] = arguments


def arguments_of(module: nn.Module) -> dict[str, Any]:
    """Return the arguments that a module was made with, if they were noted."""
    return vars(module).get("_made_with", {})


class Checked(nn.Module):
    """A subclass gives the ``shapes`` that its ``forward`` takes: ``class A(Checked, shapes=...)``.

    TorchScript compiles ``forward`` alone, and so is free of the check.
    """

    def __init_subclass__(cls, shapes: Mapping[str, str] | None = None) -> None:
        if shapes or "forward" in vars(cls):  # a forward of its own may take something else
            signature = Signature(cls.forward, cls.__name__, shapes or {})
            cls._check = signature.check  # type: ignore[attr-defined]

    def __call__(self, *values: Any, **named: Any) -> Any:
        type(self)._check((self, *values), named)  # type: ignore[attr-defined]
        return super().__call__(*values, **named)


class Layer(Checked):
    """A checked module that notes its arguments, so that a checkpoint can make it again."""

    def __new__(cls, *values: Any, **named: Any) -> Self:
        layer = super().__new__(cls)
        note_arguments(layer, named_arguments(cls.__init__, values, named))
        return layer
