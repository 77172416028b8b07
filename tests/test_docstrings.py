"""The examples in docstrings run, and every public function has one."""

import doctest
import inspect
from importlib import import_module

import pytest
import torch

import afgpu
from afgpu import anfis, dsp, findings
from helpers import ROOT, example_files

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("afgpu/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(example_files(tmp_path))
    names = {"afgpu": afgpu, "anfis": anfis, "dsp": dsp, "torch": torch}
    failed, tried = doctest.testmod(import_module(name), extraglobs=names, verbose=False)
    assert tried and not failed


@pytest.mark.parametrize(
    "package", [afgpu, dsp, anfis, findings], ids=lambda package: package.__name__
)
def test_what_is_public_is_documented(package):
    public = {name: getattr(package, name) for name in package.__all__}
    assert [name for name, one in public.items() if not one.__doc__] == []
    functions = {name: one for name, one in public.items() if inspect.isfunction(one)}
    assert [name for name, one in functions.items() if ">>> " not in one.__doc__] == []
