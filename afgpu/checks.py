"""Checking a public function's arguments against its annotations, and its tensors' shapes."""

import inspect
import os
import types
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from afgpu.errors import UsageError

Function = TypeVar("Function", bound=Callable[..., Any])


class _Kind(NamedTuple):
    words: str
    admits: Callable[[Any], bool]


def _plain(value: Any) -> Any:
    """The number in an array or a tensor that has no axes."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value


def _is_list(value: Any) -> bool:
    is_flat = getattr(value, "ndim", 1) == 1
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and is_flat


_KINDS: dict[Any, _Kind] = {
    str: _Kind("text", lambda value: isinstance(value, str)),
    Path: _Kind("a path", lambda value: isinstance(value, os.PathLike)),
    int: _Kind("a whole number", lambda value: isinstance(_plain(value), Integral)),
    float: _Kind("a number", lambda value: isinstance(_plain(value), Real)),
    bool: _Kind("True or False", lambda value: isinstance(_plain(value), Integral)),
    Mapping: _Kind("a dict", lambda value: hasattr(value, "items")),
    Callable: _Kind("a function", callable),
    type(None): _Kind("", lambda value: value is None),
    **dict.fromkeys((Iterable, Sequence, list, tuple), _Kind("a list", _is_list)),
}


def _kinds(annotation: Any) -> list[_Kind] | None:
    """What an annotation admits; None if that is anything."""
    origin = get_origin(annotation) or annotation
    if origin in (Union, types.UnionType):
        parts = [_kinds(part) for part in get_args(annotation)]
        return None if None in parts else [kind for part in parts for kind in part or ()]
    if origin is Literal:
        return [_KINDS[str]]
    if origin in _KINDS:
        return [_KINDS[origin]]
    if origin in (Any, inspect.Parameter.empty, type) or not isinstance(origin, type):
        return None
    article = "an" if origin.__name__[0] in "AEIOU" else "a"
    return [_Kind(f"{article} {origin.__name__}", lambda value: isinstance(value, origin))]


def described(value: Any) -> str:
    """A wrong argument, in a few words."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        numbers = str(value.dtype).removeprefix("torch.")
        return f"a {type(value).__name__} of {numbers}, {tuple(value.shape)}"
    is_short = isinstance(value, str | Real | None) and len(repr(value)) < 40
    return repr(value) if is_short else f"a {type(value).__name__}"


class _Shape:
    """Such as ``float (batch, time) or (..., time)``. Axes of one name must be of one size."""

    def __init__(self, text: str) -> None:
        self.numbers, _, rest = text.partition("(")
        self.numbers, self.text = self.numbers.strip(), f"({rest}"
        self.choices = [one.strip("(,)").split(", ") for one in self.text.split(" or ")]

    def fits(self, tensor: Any, sizes: dict[str, int]) -> bool:
        if self.numbers and tensor.is_floating_point() != (self.numbers == "float"):
            return False
        for axes in self.choices:
            if axes[0] == "...":
                more = tensor.dim() - len(axes) + 1
                axes = (["batch"] if more == 1 else [""] * more) + axes[1:]
            if len(axes) == tensor.dim():
                known = [(a, n) for a, n in zip(axes, tensor.shape, strict=True) if type(n) is int]
                return all(sizes.setdefault(axis, size) == size for axis, size in known if axis)
        return False

    def words(self, sizes: dict[str, int]) -> str:
        numbers = {"float": " of floats", "int": " of integers", "": ""}[self.numbers]
        return f"a Tensor{numbers}, {self.text}" + "".join(
            f", with {axis} = {size}" for axis, size in sizes.items() if axis in self.choices[0]
        )


class Signature:
    """What a function's arguments must be. ``shapes`` are those of its tensors, by name."""

    def __init__(self, function: Callable[..., Any], title: str, shapes: Mapping[str, str]) -> None:
        parameters = inspect.signature(function).parameters.values()
        self.title = title
        self.positional = [one.name for one in parameters if one.kind == one.POSITIONAL_OR_KEYWORD]
        self.kinds = {one.name: _kinds(one.annotation) for one in parameters}
        self.shapes = {name: _Shape(text) for name, text in shapes.items()}

    def check(self, values: Sequence[Any], named: Mapping[str, Any]) -> None:
        sizes: dict[str, int] = {}
        for name, value in [*zip(self.positional, values, strict=False), *named.items()]:
            kinds, shape, before = self.kinds.get(name), self.shapes.get(name), dict(sizes)
            if kinds and not any(kind.admits(value) for kind in kinds):
                wanted = " or ".join(dict.fromkeys(kind.words for kind in kinds if kind.words))
                self._refuse(name, shape.words({}) if shape else wanted, value)
            if shape and value is not None and not shape.fits(value, sizes):
                self._refuse(name, shape.words(before), value)

    def _refuse(self, name: str, wanted: str, value: Any) -> None:
        raise UsageError(f"{self.title}: {name} must be {wanted}; not {described(value)}")


def checked(**shapes: str) -> Callable[[Function], Function]:
    """A decorator that raises :class:`UsageError` for an argument of the wrong type or shape.

    On a dataclass, it checks the fields.
    """

    def decorate(function: Function) -> Function:
        if isinstance(function, type):
            function.__init__ = decorate(function.__init__)  # type: ignore[misc]
            return function
        signature = Signature(function, function.__qualname__.removesuffix(".__init__"), shapes)

        @wraps(function)
        def checking(*values: Any, **named: Any) -> Any:
            signature.check(values, named)
            return function(*values, **named)

        checking.__prepare_scriptable__ = lambda: function  # type: ignore[attr-defined]
        return checking  # type: ignore[return-value]

    return decorate
