"""Findings by name. A name from a checkpoint is only ever looked up, and never imported."""

from importlib import metadata
from typing import TypeVar

from torch import nn

from afgpu.errors import UsageError
from afgpu.findings.finding import Finding

ENTRY_POINTS = "afgpu.findings"
_registered: dict[str, type[Finding]] = {}
Subclass = TypeVar("Subclass", bound=type[Finding])


def register(finding: Subclass) -> Subclass:
    """Let checkpoints that name this class of finding be loaded. Use it as a decorator.

    That serves a program that imports the class. For the command line, its package also lists it
    under its ``name`` in the entry-point group ``afgpu.findings``.

    Raises:
        UsageError: If it is no subclass of :class:`Finding`, or another class has its name.

    >>> @afgpu.findings.register
    ... class NarrowPWave(afgpu.findings.PWave):
    ...     name = "narrow_p"
    """
    if not (isinstance(finding, type) and issubclass(finding, Finding)):
        raise UsageError(f"register takes a subclass of Finding, not {finding!r}")
    if not finding.name.isidentifier() or hasattr(nn.ModuleDict(), finding.name):
        raise UsageError(f"a finding cannot be named {finding.name!r}; give its class another name")
    earlier = _path(_registered.get(finding.name, finding))
    if earlier != _path(finding):  # a notebook may define one class many times
        raise UsageError(f"the name {finding.name!r} is {earlier}'s; give your class another name")
    _registered[finding.name] = finding
    return finding


def _path(finding: type[Finding]) -> str:
    return f"{finding.__module__}.{finding.__qualname__}"


def finding_class(name: str, source: str = "") -> type[Finding]:
    """The class of this name. ``source`` is what :func:`source_of` once said of it."""
    if name in _registered:
        return _registered[name]
    for entry in metadata.entry_points(group=ENTRY_POINTS, name=name):
        try:
            found = register(entry.load())
        except (ImportError, AttributeError) as error:
            raise UsageError(f"the finding {name!r} is installed but broken: {error}") from error
        if found.name != name:
            raise UsageError(f"the entry point {name!r} must be named as its class, {found.name!r}")
        return found
    advice = source if source.isprintable() else ""
    advice = advice or f"choose from {', '.join(_registered)}, or install the package that has it"
    raise UsageError(f"the finding {name!r} is not registered: {advice}")


def source_of(finding: type[Finding]) -> str:
    """What someone who lacks the class must do, in words that its checkpoints keep."""
    for entry in metadata.entry_points(group=ENTRY_POINTS, name=finding.name):
        return f"install the package {entry.dist.name if entry.dist else entry.module}"
    return (
        f"install a package that lists it in the entry-point group {ENTRY_POINTS}; or, in Python, "
        f"import {_path(finding)} and register it before loading"
    )
