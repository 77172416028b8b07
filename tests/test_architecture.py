"""Imports point up the list of packages, and only ``windowed`` code knows of windowed models."""

import ast
import re

import pytest

from helpers import ROOT, labelled_folder, python

ORDER = "errors checks dsp anfis io datasets findings models analysis batching archive".split()
ORDER += ["evaluation", "training", "report", "review", "api", "cli"]
SOURCES = {
    path.relative_to(ROOT / "afgpu").as_posix(): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("afgpu/**/*.py")
}
SHARED = {name: tree for name, tree in SOURCES.items() if "windowed/" not in name}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_by(package):
    trees = (tree for name, tree in SOURCES.items() if name.startswith(f"{package}/"))
    return [name for tree in trees for name in imported(tree)]


@pytest.mark.parametrize("package", ORDER[2:])
def test_imports_point_up(package):
    own = {name.split(".")[1] for name in imported_by(package) if name.startswith("afgpu.")}
    assert own
    assert own <= {"__version__", *ORDER[: ORDER.index(package) + 1]}


def test_every_package_is_listed_and_io_knows_nothing_of_torch():
    assert {path.parent.name for path in ROOT.glob("afgpu/*/__init__.py")} == set(ORDER[2:])
    assert not any(n.startswith(("torch", "afgpu.dsp", "afgpu.anfis")) for n in imported_by("io"))


def test_windowed_code_is_reached_only_where_a_model_is_chosen():
    doors = {name for name, tree in SHARED.items() if any("windowed" in n for n in imported(tree))}
    assert doors == {
        "models/designs.py",  # names and formats to designs
        "training/calibration.py",  # the thesis's head has a sharpness, and no consequents to scale
        "training/paper_heads.py",  # it fits the papers' heads
        "training/rules.py",  # it lays out the thesis's
    }


def asks_the_kind(node):
    """A test of a model's class, or of what stands for it."""
    kinds = {"BeatModel", "WaveModel", "WindowModel", "FindingSet"}
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass"):
        return bool(kinds & set(re.findall(r"\w+", ast.unparse(node.args[1]))))
    telling = r"by_beat\b|design\.model\b(?!\()"
    test = getattr(node, "test", node if isinstance(node, ast.Compare) else None)
    return test is not None and bool(re.search(telling, ast.unparse(test)))


def test_only_training_asks_the_kind_of_a_model():
    asking = [
        f"{name}: {ast.unparse(node)[:60]}"
        for name, tree in SHARED.items()
        for node in ast.walk(tree)
        if asks_the_kind(node) and not name.startswith("training/")
    ]
    assert asking == []
    assert any(map(asks_the_kind, ast.walk(SOURCES["training/steps.py"])))


def test_stored_networks_are_reached_only_through_their_designs():
    outside = {name: tree for name, tree in SOURCES.items() if "models/stored/" not in name}
    doors = {name for name, tree in outside.items() if any(".stored." in n for n in imported(tree))}
    assert doors == {"models/designs.py"}


TRACED = """
import sys
from afgpu.cli import main
wanted, seen = set(sys.argv[1].split()), []
def note(frame, event, _):
    file = frame.f_code.co_filename.replace("\\\\", "/").rpartition("afgpu/")[2]
    if event == "call" and (step := f"{file}:{frame.f_code.co_name}") in wanted:
        seen.append(step)
sys.setprofile(note)
try:
    main(sys.argv[2:])
finally:
    print(*dict.fromkeys(seen))
"""


@pytest.mark.parametrize("command", ["score --workers 1", "train --model transparent --epochs 1"])
def test_the_documented_way_is_the_way_that_a_command_takes(tmp_path, command):
    name, *options = command.split()
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    section = page.split(f"## From `afgpu {name}`")[1].split("\n## ")[0]
    steps = re.findall(r"(?m)^\d\. `(\S+\.py)`, `(\w+)`", section)
    assert 1 < len(steps) == len({file for file, _ in steps}) <= 8
    named = [f"{file}:{function}" for file, function in steps]
    data = labelled_folder(tmp_path / "in", 2, 70)
    data = data / "r000" if name == "score" else data
    printed = python(TRACED, " ".join(named), name, data, "--out", tmp_path / "out", *options)
    assert printed.splitlines()[-1].split() == named
