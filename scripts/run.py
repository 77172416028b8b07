"""Sets up .venv in the checkout if need be, then runs something in it. Needs only Python.

python3 scripts/run.py demo        any afgpu command
python3 scripts/run.py test        the tests; further arguments go to pytest
python3 scripts/run.py lint        ruff and mypy
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def module(*arguments: str, folder: "Path | None" = None) -> None:
    # Packages are installed uncompiled, and torch would be compiled again at every start.
    caching = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    if status := subprocess.call([str(PYTHON), "-m", *arguments], cwd=folder, env=caching):
        sys.exit(status)


def torch_for_gpus() -> "list[str]":
    """Pins for NVIDIA GPUs that the newest torch cannot run, and advice where no pin would help.

    From 2.11, torch is built for CUDA 13, which needs driver 580 and compute capability 7.5.
    Before, it was built for CUDA 12.8, which needs 525 and 7.0.
    """
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    try:
        said = subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout
        gpus = [line.split(",") for line in said.strip().splitlines()]
        driver = min(int(version.split(".")[0]) for version, _ in gpus)
        capability = min(float(own) for _, own in gpus)
    except (OSError, ValueError, subprocess.SubprocessError):
        return []
    if sys.platform != "linux":
        advice = "pip's torch for this system uses no GPU"
    elif driver < 525 or capability < 7.0:
        advice = "no torch that pip finds by itself runs this GPU with this driver"
    else:
        return [] if driver >= 580 and capability >= 7.5 else ["torch<2.11", "torchaudio<2.11"]
    print(f"The CPU will be used: {advice}. pytorch.org has other builds.", file=sys.stderr)
    return []


def set_up(extra: str) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    done = VENV / f"installed-{extra or 'afgpu'}"
    if done.is_file() and done.read_text() == wanted:
        return
    print("Installing into .venv. The first time takes a few minutes.", file=sys.stderr, flush=True)
    if not any(VENV.glob("installed-*")):
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    target = f".[{extra}]" if extra else "."
    module(
        "pip",
        "install",
        "--quiet",
        "--no-compile",
        "--disable-pip-version-check",
        "--editable",
        target,
        *torch_for_gpus(),
        folder=ROOT,
    )
    done.write_text(wanted)


def main(command: str = "--help", *rest: str) -> None:
    if command in ("--help", "-h"):
        print(__doc__)
        return
    set_up("test,lint" if command in ("test", "lint") else "")
    if command == "test":
        module("pytest", "--numprocesses=2", "--dist=worksteal", *rest, folder=ROOT)
    elif command == "lint":
        for tool in (("ruff", "check"), ("ruff", "format", "--check"), ("mypy",)):
            module(*tool, folder=ROOT)
    else:
        module("afgpu", command, *rest)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this file runs before anything is installed)
        sys.exit("afgpu needs Python 3.11 or later")
    main(*sys.argv[1:])
