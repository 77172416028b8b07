"""Each page's ``sh`` and ``python`` examples run, in order, on small simulated files.

A ``csv`` block with a title is written to that file. Examples that need a network, a cluster, a
GPU, a person or the databases are fenced as ``console``.
"""

import re
import shlex
import subprocess
import sys

import pytest

import afgpu
from afgpu import anfis, dsp, findings
from helpers import ROOT, example_files

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r'(?ms)^```(sh|python|csv title="\S+")\n(.*?)^```')


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(cli, page, tmp_path, monkeypatch):
    monkeypatch.chdir(example_files(tmp_path))
    names = {}
    for at, (language, code) in enumerate(EXAMPLE.findall(page.read_text("utf-8"))):
        if language.startswith("csv"):
            (tmp_path / language.split('"')[1]).write_text(code)
            continue
        if language == "python":
            (file := tmp_path / f"example{at}.py").write_text(code)  # TorchScript reads the source
            exec(compile(code, file, "exec"), names)
            continue
        for line in filter(None, code.splitlines()):
            program, *arguments = shlex.split(line, comments=True)
            assert program == "afgpu"
            cli(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert page.name in ("README.md", "index.md") or f"docs/{page.name}" in PAGES[0].read_text(
        "utf-8"
    )


def test_the_site_builds_in_strict_mode(tmp_path):
    # With --quiet, no warning would be counted, and strict mode could not fail.
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "reference/index.html").read_text("utf-8")
    for package in (afgpu, anfis, dsp, findings):
        assert [
            name
            for name in package.__all__
            if not re.search(rf'id="{package.__name__}(\.{name})+"', reference)
        ] == []
