"""A process's place among those that train one model: under torchrun, srun, or ``--devices``.

Lightning is told that each process is a node with one device, which fits every layout of tasks.
"""

import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from torch import distributed

from afgpu.errors import UsageError
from afgpu.models.devices import Device, choose_device, fault_of, is_present, named_device

_JOINING = timedelta(minutes=2)
_LOOPBACK = "127.0.0.1"
_SPECIAL_STEPS = 2**32 - 16  # SLURM numbers its batch and interactive steps from here on


@dataclass(frozen=True)
class Rank:
    """A process's place: ``number`` of ``world`` processes, and ``local`` on its machine.

    They meet at ``address`` and ``port`` or, if the port is 0, in the file ``address``.
    """

    number: int = 0
    world: int = 1
    local: int = 0
    address: str = _LOOPBACK
    port: int = 0

    @property
    def is_first(self) -> bool:
        return self.number == 0

    def device(self, named: Device) -> torch.device:
        """Return this rank's device, counting from the one named. A task with one GPU takes it."""
        if self.world == 1 or (named and named_device(named).type != "cuda"):
            return choose_device(named, float64=True)
        bound = self.port and torch.cuda.device_count() == 1
        first = named_device(named or "cuda").index or 0
        own = torch.device("cuda", first + (0 if bound else self.local))
        # Each rank probes only its own GPU, as a probe takes memory there.
        usable = named or (is_present(own) and not fault_of(own))
        return choose_device(own if usable or choose_device(None).type == "cuda" else "cpu")


def _under_srun(variables: Mapping[str, str]) -> bool:
    """A job's script has the job's variables too, but is only one process."""
    step = variables.get("SLURM_STEP_ID", variables.get("SLURM_STEPID", ""))
    if step:
        return step.isdecimal() and int(step) < _SPECIAL_STEPS
    script = variables.get("ENVIRONMENT") == "BATCH"
    return "SLURM_PROCID" in variables and "SLURM_LOCALID" in variables and not script


def _slurm_rank(variables: Mapping[str, str]) -> tuple[Rank, int]:
    world = int(variables.get("SLURM_STEP_NUM_TASKS", variables.get("SLURM_NTASKS", 1)))
    nodes = int(variables.get("SLURM_STEP_NUM_NODES", variables.get("SLURM_NNODES", 1)))
    listed = variables.get("SLURM_STEP_NODELIST", variables.get("SLURM_NODELIST", _LOOPBACK))
    first = SLURMEnvironment.resolve_root_node_address(listed) if nodes > 1 else _LOOPBACK
    port = 15_000 + int(variables.get("SLURM_JOB_ID", 0)) % 10_000
    number, local = (int(variables.get(f"SLURM_{name}ID", 0)) for name in ("PROC", "LOCAL"))
    address, port = variables.get("MASTER_ADDR", first), int(variables.get("MASTER_PORT", port))
    return Rank(number, world, local, address, port), -(-world // nodes)


def launched_rank(devices: int, variables: Mapping[str, str] = os.environ) -> Rank | None:
    """Return this process's place, if torchrun or srun started several."""
    if {"RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"} <= set(variables):
        number, world, port = (int(variables[n]) for n in ("RANK", "WORLD_SIZE", "MASTER_PORT"))
        local = int(variables.get("LOCAL_RANK", 0))
        rank = Rank(number, world, local, variables["MASTER_ADDR"], port)
        launcher, here = "torchrun", int(variables.get("LOCAL_WORLD_SIZE", world))
    elif _under_srun(variables):
        launcher, (rank, here) = "srun", _slurm_rank(variables)
    else:
        return None
    if rank.world > 1 and devices not in (1, here, rank.world):
        raise UsageError(
            f"{launcher} started {here} processes on each node, and --devices is {devices}; "
            "start one for each device, and leave out --devices"
        )
    return rank if rank.world > 1 else None


def _store(rank: Rank) -> "distributed.Store":
    if not rank.port:
        return distributed.FileStore(rank.address, rank.world)
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        return next(distributed.rendezvous("env://", timeout=_JOINING))[0]
    listener = None
    if rank.is_first and rank.address in (_LOOPBACK, "localhost") and os.name == "posix":
        listener = socket.create_server((_LOOPBACK, rank.port)).detach()  # and on no other
    meeting = rank.address, rank.port, rank.world
    return distributed.TCPStore(*meeting, rank.is_first, _JOINING, master_listen_fd=listener)


@contextmanager
def joined(rank: Rank, device: torch.device) -> Iterator[None]:
    """Meet the other processes before any data is loaded, and wait for them at the end."""
    if rank.world == 1:
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" and distributed.is_nccl_available() else "gloo"
    try:
        store = _store(rank)
        distributed.init_process_group(
            backend, store=store, rank=rank.number, world_size=rank.world
        )
    except (RuntimeError, OSError) as error:
        raise UsageError(
            f"the job has {rank.world} tasks, but they did not all meet at {rank.address}; "
            "start the command with srun or torchrun, or ask for one task"
        ) from error
    try:
        yield
        distributed.barrier()
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


class RankEnvironment(LightningEnvironment):
    """Tells Lightning the rank, in place of its guesses, which on SLURM include requeueing."""

    def __init__(self, rank: Rank) -> None:
        super().__init__()
        self.rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def node_rank(self) -> int:
        return self.rank.number

    def local_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """The launcher's variables stay, for the next run of this process."""


def from_every_rank(own: Any) -> list[Any]:
    """What each process of a distributed run passes in, in their order; or just this one's."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return [own]
    every: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(every, own)
    return every
