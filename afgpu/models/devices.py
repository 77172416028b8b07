"""The device that a user names, or the best that works."""

import warnings
from typing import TypeVar

import torch
from torch import nn

from afgpu.errors import UsageError, first_line

Device = str | int | torch.device | None
Placed = TypeVar("Placed", bound=nn.Module)
_CHOICES = "choose cpu, cuda, cuda:N or mps"
_OLDER_TORCH = "pip install 'torch==2.10.*' 'torchaudio==2.10.*'"
_working: set[torch.device] = set()


def named_device(device: str | int | torch.device) -> torch.device:
    """Parse a device's name. The device need not be on this machine."""
    try:
        named = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise UsageError(f"no device {device!r}; {_CHOICES}") from error
    if named.type not in ("cpu", "cuda", "mps"):
        raise UsageError(f"the device {device!r} is not supported; {_CHOICES}")
    return named


def is_present(device: torch.device) -> bool:
    """CUDA's count includes GPUs that the driver or this torch cannot run."""
    if device.type == "cuda":
        with warnings.catch_warnings(action="ignore"):
            return (device.index or 0) < torch.cuda.device_count()
    return device.type == "cpu" or torch.backends.mps.is_available()


def probe(device: torch.device) -> None:
    """Run one of torch's own kernels, and wait for it."""
    torch.ones(2, device=device).sum().item()


def fault_of(device: torch.device) -> str:
    """Why a device that is present cannot be used, and what to do; or nothing."""
    if device.type == "cpu" or device in _working:
        return ""
    try:
        with warnings.catch_warnings(action="ignore"):  # torch's say the same at length
            probe(device)
    except (RuntimeError, AssertionError) as error:
        return _explained(device, first_line(error))
    _working.add(device)
    return ""


def _explained(device: torch.device, said: str) -> str:
    built = f"torch {torch.__version__}, which is built for CUDA {torch.version.cuda}"
    if "driver" in said and ("too old" in said or "insufficient" in said):
        return (
            f"its driver is too old for {built}. Update the driver; or, for driver 525 or later, "
            f"{_OLDER_TORCH}"
        )
    if "no kernel image" in said:
        volta = torch.cuda.get_device_capability(device) == (7, 0)
        suited = _OLDER_TORCH if volta else "install a build for it, as pytorch.org describes"
        if torch.cuda.get_device_capability(device) < (7, 0):
            suited += " (that for CUDA 12.6)"
        return f"{built}, has no kernels for it; {suited}"
    return said


def choose_device(device: Device, float64: bool = False) -> torch.device:
    """The device named, or CUDA where it works. Apple's GPUs lack ``float64``."""
    if not device:
        gpu = torch.device("cuda")
        if not is_present(gpu):
            return torch.device("cpu")
        if fault := fault_of(gpu):
            warnings.warn(f"the CPU is used, as the GPU cannot be: {fault}", stacklevel=2)
            return torch.device("cpu")
        return gpu
    chosen = named_device(device)
    if chosen.type == "mps" and float64:
        raise UsageError("this needs float64, which mps lacks; use --device cpu")
    if not is_present(chosen):
        raise UsageError(f"this machine has no {chosen}; use --device cpu")
    if fault := fault_of(chosen):
        raise UsageError(f"{chosen} cannot be used: {fault}. --device cpu works as it is")
    return chosen


def choose_devices(device: Device, count: int) -> list[torch.device]:
    """Return ``count`` GPUs from the one named on, or the CPU that many times."""
    first = choose_device(device, float64=True)
    if first.type == "cpu":
        return [first] * count
    numbers = range(first.index or 0, (first.index or 0) + count)
    if numbers.stop > torch.cuda.device_count():
        raise UsageError(
            f"--devices {count} from cuda:{numbers.start} needs {numbers.stop} GPUs, "
            f"and this machine has {torch.cuda.device_count()}"
        )
    return [torch.device("cuda", number) for number in numbers]


def placed(model: Placed, device: Device) -> Placed:
    """The model, moved to :func:`choose_device`'s choice."""
    chosen = choose_device(device)
    return (model.float() if chosen.type == "mps" else model).to(chosen)
