"""How fast the review page answers on long recordings: python -m scripts.benchmarks.review

Opening runs from the command's start until Chromium has drawn the first strip.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

from scripts.arguments import parser_for
from scripts.benchmarks.archives import excerpts, write_holter
from scripts.benchmarks.processes import AFGPU, own_megabytes, seconds_of
from scripts.markdown import print_table

_DAYS, _STRIPS = (1, 14), 200
_DRAWN = "async () => Boolean((await import('./state.js')).state.strip)"
_GO_TO = """async (time) => {
  const { goTo } = await import("./actions.js"), start = performance.now();
  await goTo(time);
  return performance.now() - start;
}"""

_CORRECT = """async (time) => {
  const changes = [{ span: [time, time + 60], label: "af" }], start = performance.now();
  const options = { method: "POST", headers: { "Content-Type": "application/json" } };
  const body = JSON.stringify({ id: 0, changes });
  const answer = await fetch("api/correct", { ...options, body });
  if (!answer.ok) throw new Error(await answer.text());
  await answer.json();
  return performance.now() - start;
}"""


def measure(page: Page, results: Path, days: int) -> list[str]:
    start, command = time.perf_counter(), [*AFGPU, "review", results, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            page.goto(server.stdout.readline().strip())
            while not page.evaluate(_DRAWN):
                time.sleep(0.01)
            opening = time.perf_counter() - start
            page.wait_for_selector("#rules tr")
            explained = time.perf_counter() - start
            moments = np.random.default_rng(0).uniform(0, days * 86400, _STRIPS)
            strips = [page.evaluate(_GO_TO, moment) for moment in moments.tolist()]
            saves = [page.evaluate(_CORRECT, moment) for moment in moments[:10].tolist()]
            megabytes = own_megabytes(server.pid)
        finally:
            server.terminate()
    times = f"{np.median(strips):.0f} ms", f"{max(strips):.0f} ms", f"{np.median(saves):.0f} ms"
    return [f"{days} d", f"{opening:.2f} s", f"{explained:.1f} s", *times, f"{megabytes:.0f}"]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for days in _DAYS:
            header, results = Path(name, f"days{days}"), Path(name, f"results{days}")
            seconds_of(
                [*AFGPU, "score", write_holter(header, excerpts(), 24 * days), "--out", results]
            )
            rows.append(measure(browser.new_page(), results, days))
    print_table(
        ["Length", "Opens", "First rules", "A strip: median", "Slowest", "A correction", "MB"], rows
    )


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
