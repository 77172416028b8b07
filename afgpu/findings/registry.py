"""Findings and layers by name. A name from a checkpoint is only looked up, and never imported."""

from functools import wraps
from importlib import metadata
from typing import Any, TypeVar

from torch import nn

from afgpu import dsp
from afgpu.dsp.layer import Layer, named_arguments, note_arguments
from afgpu.errors import UsageError
from afgpu.findings.finding import Finding, name_of

ENTRY_POINTS = "afgpu.findings"
_LAYERS = dsp.BandPass, dsp.Resample, dsp.DWT, dsp.SWT, dsp.SODSFeatures, dsp.WaveletFeatures
_registered: dict[str, type[nn.Module]] = {}
SHIPPED_LAYERS = {f"dsp.{layer.__name__}": layer for layer in (*_LAYERS, dsp.SODSFit)}
Subclass = TypeVar("Subclass", bound=type[nn.Module])


def register(finding: Subclass) -> Subclass:
    """Let checkpoints that name this class be loaded. Use it as a decorator.

    The class is a :class:`Finding`, or any ``nn.Module`` that a :class:`Pipeline` measures with.
    From then on its instances note their arguments, which a checkpoint keeps with their weights.

    That serves a program that imports the class. For the command line, its package also lists it
    in the entry-point group ``afgpu.findings``, under its name. That is the class's in snake case,
    unless the class sets ``name``.

    Raises:
        UsageError: If it is no subclass of ``nn.Module``, or another class has its name.

    >>> @afgpu.register
    ... class MyRate(afgpu.findings.Rate):
    ...     name = "my_rate"
    """
    if not (isinstance(finding, type) and issubclass(finding, nn.Module)):
        raise UsageError(f"register takes a subclass of Finding or of nn.Module, not {finding!r}")
    name = name_of(finding)
    if not name.isidentifier() or hasattr(nn.ModuleDict(), name):
        raise UsageError(f"{_noun(finding)} cannot be named {name!r}; give its class another name")
    earlier = _registered.get(name, finding)
    if _path(earlier) != _path(finding):  # a notebook may define one class many times
        raise UsageError(f"the name {name!r} is {_path(earlier)}'s; give your class another name")
    if _registered.get(name) is not finding and not issubclass(finding, Finding | Layer):
        _make_note_arguments(finding)
    _registered[name] = finding
    return finding


def _make_note_arguments(kind: type[nn.Module]) -> None:
    initialise = kind.__init__

    @wraps(initialise)
    def noting(self: nn.Module, *values: Any, **named: Any) -> None:
        initialise(self, *values, **named)
        if type(self) is kind:  # a subclass has other arguments
            note_arguments(self, named_arguments(initialise, values, named))

    kind.__init__ = noting  # type: ignore[method-assign]


def _noun(kind: type[nn.Module]) -> str:
    return "a finding" if issubclass(kind, Finding) else "a module"


def _path(kind: type[nn.Module]) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def registered_class(name: str, source: str = "", noun: str = "finding") -> type[nn.Module]:
    """The class of this name. ``source`` is what :func:`source_of` once said of it."""
    if name in _registered:
        return _registered[name]
    for entry in metadata.entry_points(group=ENTRY_POINTS, name=name):
        try:
            found = register(entry.load())
        except (ImportError, AttributeError) as error:
            raise UsageError(f"the {noun} {name!r} is installed but broken: {error}") from error
        if (own := name_of(found)) != name:
            raise UsageError(f"the entry point {name!r} must be named as its class, {own!r}")
        return found
    advice = source if source.isprintable() else ""
    known = (known for known, kind in _registered.items() if issubclass(kind, Finding))
    advice = advice or f"choose from {', '.join(known)}, or install the package that has it"
    raise UsageError(f"the {noun} {name!r} is not registered: {advice}")


def finding_class(name: str) -> type[Finding]:
    """Return the registered finding of a name."""
    if not issubclass(found := registered_class(name), Finding):
        raise UsageError(f"{name!r} is no finding, but a module for a pipeline")
    return found


def source_of(kind: type[nn.Module]) -> str:
    """What someone who lacks the class must do, in words that its checkpoints keep."""
    for entry in metadata.entry_points(group=ENTRY_POINTS, name=name_of(kind)):
        return f"install the package {entry.dist.name if entry.dist else entry.module}"
    in_script = kind.__module__.endswith("main__")
    how = f"define its class {kind.__name__} again" if in_script else f"import {_path(kind)}"
    return (
        f"install a package that lists it in the entry-point group {ENTRY_POINTS}; or, in Python, "
        f"{how} and register it before loading"
    )
