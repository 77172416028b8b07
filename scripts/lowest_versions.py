"""Installs the lowest declared version of each dependency, and runs afgpu on them.

    python3 scripts/lowest_versions.py

It needs only Python, whose lowest is 3.11, and it leaves nothing behind.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Beyond the demo: what loads each of the other dependencies.
FURTHER = """
import afgpu, afgpu.review.server, h5py, openpyxl, pydicom, soundfile, ecgdatakit, wfdb
from afgpu.datasets.simulate import simulate
signals = [simulate(12, 250, [(0, 12)] * (n % 2), seed=n).signal_mv for n in range(12)]
data = {"labels": ["normal", "af"] * 6, "fs": 250}
model = afgpu.train(signals, "mine.safetensors", init="default", epochs=1, **data)
print(afgpu.evaluate(signals, model, out="measured", include_trained=True, **data))
print(afgpu.score_files("afgpu-demo/simulated.hea", "scored", parquet=True).label[0])
print(afgpu.export(model, "mine.pt", 250).difference)
"""


def lowest(requirement: str) -> str:
    name, bounded, rest = requirement.partition(">=")
    if not bounded:
        sys.exit(f"{requirement} declares no lowest version")
    return f"{name}=={rest.partition(',')[0]}"


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "venv"), with_pip=True)
        python = Path(folder, "venv", "Scripts" if os.name == "nt" else "bin", "python")
        pins = list(map(lowest, project["dependencies"]))
        install = ["-m", "pip", "install", "--quiet", "--no-compile", *pins, str(ROOT)]
        for arguments in (
            install,
            ["-m", "afgpu", "--help"],
            ["-m", "afgpu", "demo"],
            ["-c", FURTHER],
        ):
            subprocess.run([python, *arguments], cwd=folder, check=True)
    print("It all ran on", ", ".join(pins))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
