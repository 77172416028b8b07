"""Imports point up the list of packages, never down."""

import ast

import pytest

from helpers import ROOT

ORDER = "errors dsp anfis io datasets features models analysis archive evaluation training".split()
ORDER += ["report", "review", "api", "cli"]


def imported(package):
    for path in (ROOT / "afgpu" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", ORDER[1:])
def test_imports_point_up(package):
    own = {name.split(".")[1] for name in imported(package) if name.startswith("afgpu.")}
    assert own
    assert own <= {"__version__", *ORDER[: ORDER.index(package) + 1]}


def test_every_package_is_listed_and_io_knows_nothing_of_torch():
    assert {path.parent.name for path in ROOT.glob("afgpu/*/__init__.py")} == set(ORDER[1:])
    assert not any(
        name.startswith(("torch", "afgpu.dsp", "afgpu.anfis")) for name in imported("io")
    )
