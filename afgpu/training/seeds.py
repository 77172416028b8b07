"""Seeding only the generators that training draws from, and giving the caller's states back.

``torch.manual_seed`` seeds every GPU, and ``fork_rng([])`` restores none of them.
"""

from contextlib import AbstractContextManager

import torch

CPU = torch.device("cpu")


def set_seed(seed: int, device: torch.device = CPU) -> None:
    """Seed the CPU's generator, and that of ``device`` if it is a GPU."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


def restoring_random_state(device: torch.device = CPU) -> AbstractContextManager[object]:
    """Return a context that leaves the generators of the CPU and of ``device`` as it found them."""
    return torch.random.fork_rng([device] if device.type == "cuda" else [])
