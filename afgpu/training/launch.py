"""Training in one process or in several, whoever starts them."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from afgpu.batching.process import become_helper
from afgpu.errors import AfgpuError, UsageError
from afgpu.evaluation.splits import Split
from afgpu.io.recording import ReadOptions
from afgpu.models.model import Model
from afgpu.training.options import TrainOptions
from afgpu.training.ranks import Rank, joined
from afgpu.training.stopping import Stopped
from afgpu.training.train import train

_HELPER = "import sys; from afgpu.training.launch import _help; _help(*sys.argv[1:])"


@dataclass(frozen=True)
class Job:
    """A training run, as it is handed to each process."""

    split: Split
    options: TrainOptions
    reading: ReadOptions

    def as_rank(self, rank: Rank) -> "Job":
        return replace(self, options=replace(self.options, rank=rank))

    def run(self) -> Model:
        rank = self.options.rank
        with joined(rank, rank.device(self.options.device)):
            return train(self.split, self.options, self.reading)


def run_job(job: Job) -> Model:
    """Train, and first start a process for each further device, unless a launcher has."""
    if job.options.rank.world > 1 or job.options.devices == 1:
        return job.run()
    given = *(job.options.findings or ()), job.options.model, job.options.init
    parts = (part for one in given if isinstance(one, torch.nn.Module) for part in one.modules())
    if any(type(part).__module__ == "__main__" for part in parts):
        raise UsageError(
            "--devices needs each class of your own in a module that its processes can import"
        )
    with tempfile.TemporaryDirectory() as folder:
        first = job.as_rank(Rank(0, job.options.devices, 0, str(Path(folder, "meeting"))))
        (path := Path(folder, "job")).write_bytes(pickle.dumps(first))
        with _helpers(path, job.options.devices):
            return first.run()


@contextmanager
def _helpers(job_file: Path, world: int) -> Iterator[None]:
    """They run only the training, and not the user's script, so a notebook can have them too."""
    cores = torch.get_num_threads()
    share = max(1, cores // world)
    if sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    search_path = os.pathsep.join(sys.path)
    variables = os.environ | {"OMP_NUM_THREADS": str(share), "PYTHONPATH": search_path}
    commands = ([sys.executable, "-c", _HELPER, job_file, str(at)] for at in range(1, world))
    helpers = [subprocess.Popen(own, stdin=subprocess.PIPE, env=variables) for own in commands]  # type: ignore[arg-type]
    torch.set_num_threads(share)
    try:
        yield
    except RuntimeError as error:
        time.sleep(1)
        if any(helper.poll() for helper in helpers):
            raise AfgpuError("a training process died; repeat the command to resume") from error
        raise
    finally:
        torch.set_num_threads(cores)
        for helper in helpers:
            helper.kill()
            helper.communicate()


def _help(job_file: str, number: str) -> None:
    """The first process meets the same faults in the data, and reports them."""
    become_helper(lambda: os.read(sys.stdin.fileno(), 1))  # until the first closes its pipe
    warnings.simplefilter("ignore")
    job = pickle.loads(Path(job_file).read_bytes())  # which the first process has just written
    quiet = replace(job, options=replace(job.options, progress=False))
    try:
        quiet.as_rank(replace(job.options.rank, number=int(number), local=int(number))).run()
    except (AfgpuError, Stopped):
        os._exit(1)
