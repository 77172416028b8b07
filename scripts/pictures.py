"""Draws the docs' pictures, but for the benchmark's: python -m scripts.pictures"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.evaluation.evaluate import evaluate, score_labelled
from afgpu.report import plots
from scripts import datasets
from scripts.arguments import parser_for

IMAGES = datasets.ROOT / "docs/images"
# Leaves the timeline and the first episode.
BRIEF = """
header, .note, .facts, main > p, main > h2, #episodes { display: none }
#rates, .together + .together, .controls { display: none }
section h2 { margin-top: 0; border: 0 } section p { display: none }
"""


def report_picture() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        subprocess.run([sys.executable, "-m", "afgpu", "demo", "--out", folder], check=True)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 712, "height": 900})
        page.goto(Path(folder, "report.html").as_uri())
        page.add_style_tag(content=BRIEF)
        bottom = page.eval_on_selector("section table", "e => e.getBoundingClientRect().bottom")
        page.set_viewport_size({"width": 712, "height": round(bottom) + 8})
        page.screenshot(path=IMAGES / "report.png")


def review_picture() -> None:
    """The onset of an episode in the demo's simulated recording."""
    command = [sys.executable, "-m", "afgpu"]
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        subprocess.run([*command, "demo", "--out", folder], check=True)
        review = [*command, "review", next(Path(folder).glob("*.hea")).name, "--no-browser"]
        with subprocess.Popen(review, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page(viewport={"width": 1360, "height": 740})
                page.goto(server.stdout.readline().strip())
                page.wait_for_selector("#rules tr")
                page.screenshot(path=IMAGES / "review.png")
            finally:
                server.terminate()


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    report_picture()
    review_picture()
    plots.save(plots.memberships(afgpu.load()), IMAGES / "memberships.png")
    calls = evaluate(
        score_labelled(Analyser(ScoreOptions()), datasets.fold("cinc2017", "test"))
    ).calls
    assert calls is not None
    plots.save(plots.evaluation(calls), IMAGES / "evaluation.png")
