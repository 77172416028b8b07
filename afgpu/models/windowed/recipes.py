"""How a pipeline's features were made, as plain data from which they can be made again.

A recipe is ``{"layer": name, "options": [[name, argument], ...]}``, and an argument may be one.
"""

from collections.abc import Iterator
from typing import Any

from torch import nn

from afgpu.dsp.layer import arguments_of
from afgpu.errors import UsageError
from afgpu.findings.finding import name_of
from afgpu.findings.registry import SHIPPED_LAYERS, registered_class

_SEQUENTIAL = "nn.Sequential"
_KNOWN: dict[type, str] = {kind: name for name, kind in SHIPPED_LAYERS.items()}
_KNOWN[nn.Sequential] = _SEQUENTIAL


def _arguments(module: nn.Module) -> dict[str, Any]:
    return dict(module._modules) if type(module) is nn.Sequential else arguments_of(module)


def recipe_of(value: Any) -> Any:
    """What is neither a module nor plain data is described, but cannot be made again."""
    if isinstance(value, nn.Module):
        name = _KNOWN.get(type(value)) or name_of(type(value))
        options = [[key, recipe_of(one)] for key, one in _arguments(value).items()]
        return {"layer": name, "options": options}
    if isinstance(value, list | tuple | range):
        return list(map(recipe_of, value))
    if isinstance(value, dict):
        return {"items": [[recipe_of(key), recipe_of(one)] for key, one in value.items()]}
    value = value.item() if getattr(value, "shape", None) == () else value
    return value if isinstance(value, int | float | str | None) else {"lost": type(value).__name__}


def remade(recipe: Any) -> Any:
    """Make what a recipe describes. A module has new weights."""
    if not isinstance(recipe, dict):
        return list(map(remade, recipe)) if isinstance(recipe, list) else recipe
    if "lost" in recipe:
        raise UsageError(f"an argument is a {recipe['lost']}, and not numbers, text or a module")
    if "items" in recipe:
        return dict(remade(recipe["items"]))
    name, options = recipe["layer"], dict(remade(recipe["options"]))
    if name == _SEQUENTIAL:
        layers = nn.Sequential()
        for key, layer in options.items():
            layers.add_module(key, layer)
        return layers
    kind = SHIPPED_LAYERS.get(name) or registered_class(name, noun="module")
    try:
        return kind(**options)
    except TypeError as error:
        raise UsageError(f"the module {name!r} cannot be made: {error}") from error


def users_classes(value: Any) -> Iterator[type[nn.Module]]:
    """Yield the classes that a module's recipe names, and that do not come with afgpu."""
    if isinstance(value, nn.Module):
        if type(value) not in _KNOWN:
            yield type(value)
        value = _arguments(value)
    if isinstance(value, list | tuple | dict):
        for one in value.values() if isinstance(value, dict) else value:
            yield from users_classes(one)
