"""Checks afgpu on a GPU and times it, within eight minutes. For Linux, from a checkout.

Figures are written to one JSON file as they come, and a table is printed at the end. The exit
status is 1 if any measurement failed or any check did not pass.
"""

import argparse
import platform
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import afgpu
from afgpu.errors import AfgpuError, UsageError
from afgpu.io.atomic import check_output
from afgpu.models.devices import choose_device
from scripts.benchmarks.gpu.plan import PARTS, measurements
from scripts.benchmarks.gpu.running import run, verdict
from scripts.benchmarks.gpu.setting import ROOT, SIZES, Setting, core_count
from scripts.benchmarks.gpu.sources import real_sources, simulated_sources
from scripts.markdown import print_table

_WHOLE_RUN_S = 460


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m scripts.benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="real recordings; without it they are simulated")
    add("--device", default="cuda", help="cuda, cuda:N or cpu (default: cuda)")
    add("--quick", action="store_true", help="tiny sizes, which only show that everything runs")
    add("--only", action="append", choices=PARTS, help="run this part; may be repeated")
    add("--out", type=Path, default=Path("gpu-benchmark.json"), help="(default: %(default)s)")
    add("--commit", help="the commit to record, where git cannot tell it")
    return parser.parse_args(arguments)


def _commit() -> str | None:
    if not (ROOT / ".git").exists():
        return None
    command = ["git", "describe", "--always", "--dirty"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()


def _about(options: argparse.Namespace, setting: Setting) -> dict[str, Any]:
    device, kind = setting.device, "real" if options.folder else "simulated"
    rate = afgpu.read(setting.sources[0]).fs
    return {
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU",
        "cores": core_count(),
        "afgpu": afgpu.__version__,
        "commit": options.commit or _commit() or "unknown",
        "torch": str(torch.__version__),
        "Python": platform.python_version(),
        "recordings": f"{len(setting.sources)} {kind} at {rate:g} Hz",
        "sizes": "quick" if options.quick else "full",
    }


def _summary(figures: dict[str, Any]) -> str:
    """Lists, such as a traceback or the kernels, are only in the file."""
    shown = {k: v for k, v in figures.items() if k != "passed" and not isinstance(v, list)}
    return "; ".join(f"{name}: {_text(value)}" for name, value in shown.items())


def _text(value: object) -> str:
    if isinstance(value, str):
        return value[:200]
    assert isinstance(value, int | float)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def main(arguments: Sequence[str] | None = None) -> int:
    options = _options(arguments)
    check_output(options.out)
    if (device := choose_device(options.device)).type not in SIZES:
        raise UsageError(f"it measures cuda or cpu, not {device}")
    plan = [one for one in measurements(device) if one.part in (options.only or PARTS)]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        scratch, folder = Path(name), options.folder
        sources = real_sources(folder, scratch) if folder else simulated_sources(scratch)
        sizes = SIZES["quick" if options.quick else device.type]
        setting = Setting(device, sizes, sources, scratch)
        about = _about(options, setting)
        run(plan, setting, about, options.out, _WHOLE_RUN_S)
    rows = [
        [part, name, verdict(figures), _summary(figures)]
        for part in PARTS
        for name, figures in setting.earlier.get(part, {}).items()
    ]
    print(_summary(about), end="\n\n")
    print_table(["Part", "Measurement", "Check", "Figures"], rows)
    print(f"All figures are in {options.out}.")
    return int(any(row[2] == "FAILED" for row in rows))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except AfgpuError as error:
        sys.exit(f"error: {error}")
