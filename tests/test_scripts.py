import runpy
import sys
from contextlib import suppress

import pytest

from helpers import ROOT

SCRIPTS = [
    path for path in sorted(ROOT.glob("scripts/**/*.py")) if "__main__" in path.read_text("utf-8")
]


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_every_script_answers_help_without_data(path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.delenv("AFGPU_DATA", raising=False)
    monkeypatch.setattr(sys, "argv", [path.name, "--help"])
    with suppress(SystemExit):
        runpy.run_path(str(path), run_name="__main__")
    first_words = path.read_text("utf-8").removeprefix('"""').split()[:4]
    assert " ".join(first_words) in capsys.readouterr().out
