"""The device that a user names, or the best that there is."""

import torch

from afgpu.errors import UsageError


def choose_device(device: str | torch.device | None) -> torch.device:
    """The device named, or CUDA where there is one."""
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError as error:
        raise UsageError(f"no device {device!r}; choose cpu, cuda or cuda:N") from error
    if chosen.type not in ("cpu", "cuda"):
        raise UsageError(f"the device {device!r} is not supported; choose cpu, cuda or cuda:N")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise UsageError(f"this machine has no {chosen}; use --device cpu")
    return chosen


def choose_devices(device: str | None, count: int) -> list[torch.device]:
    """``count`` GPUs from the one named on, or the CPU that many times."""
    first = choose_device(device)
    if first.type == "cpu":
        return [first] * count
    numbers = range(first.index or 0, (first.index or 0) + count)
    if numbers.stop > torch.cuda.device_count():
        raise UsageError(
            f"--devices {count} from cuda:{numbers.start} needs {numbers.stop} GPUs, "
            f"and this machine has {torch.cuda.device_count()}"
        )
    return [torch.device("cuda", number) for number in numbers]
