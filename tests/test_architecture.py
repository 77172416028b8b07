"""Imports point up the list of packages, and only ``windowed`` code knows of windowed models."""

import ast
import re
from collections import Counter

import pytest

from helpers import ROOT, ecg, python, record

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
        "__init__.py",  # the public name of Pipeline
        "models/designs.py",  # names and formats to designs
        "training/calibration.py",  # the thesis's head has a sharpness, and no consequents to scale
        "training/paper_heads.py",  # it fits the papers' heads
        "training/rules.py",  # it lays out the thesis's
    }


def asks_the_kind(node):
    """A test of a model's class, or of what stands for it."""
    kinds = {"BeatModel", "WaveModel", "WindowModel", "Examination"}
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass"):
        return bool(kinds & set(re.findall(r"\w+", ast.unparse(node.args[1]))))
    telling = r"by_beat\b|\.format_version|\.fitting|design\.model\b(?!\()"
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


def test_no_two_files_of_training_share_a_name():
    names = Counter(name.rpartition("/")[2] for name in SOURCES if name.startswith("training/"))
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


TRACED = """
import sys
from afgpu.cli import main
wanted, seen = set(sys.argv[3:]), []
def note(frame, event, _):
    file = frame.f_code.co_filename.replace("\\\\", "/").rpartition("afgpu/")[2]
    if event == "call" and (step := f"{file}:{frame.f_code.co_name}") in wanted:
        seen.append(step)
sys.setprofile(note)
try:
    main(["score", sys.argv[1], "--out", sys.argv[2], "--workers", "1"])
finally:
    print(*dict.fromkeys(seen))
"""


def test_the_documented_way_to_a_row_is_the_way_that_score_takes(tmp_path):
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    steps = re.findall(r"(?m)^\d\. `(\S+\.py)`, `(\w+)`", page)
    assert 1 < len(steps) == len({file for file, _ in steps}) <= 8
    named = [f"{file}:{function}" for file, function in steps]
    printed = python(TRACED, record(tmp_path / "a", ecg(90)), tmp_path / "out", *named)
    assert printed.splitlines()[-1].split() == named
