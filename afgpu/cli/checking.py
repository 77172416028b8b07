"""The command check."""

import platform
from importlib import metadata

import typer

from afgpu import __version__
from afgpu.cli import arguments as shared
from afgpu.cli.printing import print_table

_PACKAGES = "torch torchaudio lightning numpy scipy distributed onnxruntime".split()


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def check(model: shared.ModelName = None, device: shared.DeviceName = None) -> None:
    """Print versions and devices, and test and time each device."""
    import torch

    from afgpu.batching.process import keep_freed_memory
    from afgpu.batching.self_check import check_devices, devices
    from afgpu.models.devices import choose_device

    keep_freed_memory()
    faults = {str(choose_device(device)): ""} if device else devices()
    names = [name for name, fault in faults.items() if not fault]
    toolkit = torch.version.cuda or torch.version.hip
    print(f"afgpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{package} {_version(package)}" for package in _PACKAGES))
    for name in faults.keys() - names:
        print(f"{name} cannot be used: {faults[name]}.")
    if not (device or faults.keys() - {"cpu"}):
        unfound = f"torch is built for {toolkit}, but finds none."
        print("No GPU:", unfound if toolkit else "this torch is built for the CPU.")
    print("\nOn simulated ECG, with no file to read:")
    checks = list(check_devices(model, names))
    rows = (
        [own, name, "right" if agrees else "WRONG", f"{apart:.1g}", f"{speed:.1f}"]
        for own, name, agrees, apart, speed in checks
    )
    print_table([["device", "", "answers", "p_af from the CPU's", "ECG hours a second"], *rows])
    if not all(one.agrees for one in checks) or any(faults.values()):
        raise typer.Exit(1)
