"""Stopping and resuming, loader workers, several ranks, and SLURM as its variables show it."""

import os
import signal
import socket
import subprocess
import time

import pytest
import torch

import afgpu
from afgpu.models import devices
from afgpu.models.checkpoint import model_hash
from afgpu.training.ranks import Rank, launched_rank
from helpers import AFGPU, ecg, labelled_folder, python, rows

TASK = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "af", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
QUICK = ["--model", "transparent", "--epochs", "3", "--device", "cpu"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return labelled_folder(tmp_path_factory.mktemp("labelled"), 24, 12)


@pytest.fixture(scope="module")
def left_alone(folder):
    return afgpu.train(folder, epochs=3, batch_size=4)


@pytest.mark.parametrize("steps", [2, 4, 8])
def test_sigterm_exits_143_and_the_run_resumes(
    cli, folder, left_alone, tmp_path, monkeypatch, steps
):
    step, taken = afgpu.AFModule.training_step, []

    def terminated(module, *arguments):
        taken.append(module.current_epoch)
        if len(taken) == steps:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(module, *arguments)

    monkeypatch.setattr(afgpu.AFModule, "training_step", terminated)
    command = "train", folder, "--epochs", 3, "--batch-size", 4, "--out", tmp_path / "m"
    assert "repeat the command" in cli(*command, status=143).out
    assert not (tmp_path / "m").exists()
    if taken[-1] > 0:  # an epoch is whole, and would be lost
        assert "other data or options" in cli(*command, "--seed", 1, status=2).err
    cli(*command)
    assert model_hash(afgpu.load(tmp_path / "m")) == model_hash(left_alone)
    assert afgpu.load(tmp_path / "m").provenance["log"] == left_alone.provenance["log"]


def test_a_killed_run_resumes_to_the_same_weights(cli, folder, left_alone, tmp_path):
    command = ["train", folder, "--epochs", "3", "--batch-size", "4", "--out", tmp_path / "m"]
    with subprocess.Popen([*AFGPU, *command], stdout=subprocess.DEVNULL) as process:
        while not (tmp_path / "m-training/networks.ckpt").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert "Resuming" in cli(*command).out
    assert model_hash(afgpu.load(tmp_path / "m")) == model_hash(left_alone)
    assert afgpu.load(tmp_path / "m").provenance["log"] == left_alone.provenance["log"]
    assert [row["epoch"] for row in rows(tmp_path / "m-training/log.csv")] == list("123123")


SPAWNING = """
import multiprocessing, resource, sys
import afgpu
from afgpu.datasets.simulate import simulate
multiprocessing.set_start_method("forkserver")
resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))
signals = [simulate(6, 100, [(0, 6)] * i).signal_mv for i in (0, 1)] * 160
print(afgpu.train(signals, labels=["N", "A"] * 160, fs=100, epochs=1, workers=1).name)
"""


@pytest.mark.slow
def test_loader_workers_need_no_fork_and_no_file_for_each_example():
    assert python(SPAWNING) == "default\n"


def tells_af(path):
    signals = [ecg(12, af=bool(at % 2), seed=50 + at) for at in range(8)]
    assert [one.label == "af" for one in afgpu.score(signals, 250, path)] == [False, True] * 4


def test_devices_are_used_under_one_slurm_task(cli, folder, tmp_path, monkeypatch):
    for name, value in (TASK | {"SLURM_NTASKS": "1", "SLURM_RESTART_COUNT": "1"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("what Lightning leaves on a requeue")
    step, worlds = afgpu.AFModule.training_step, set()
    monkeypatch.setattr(
        afgpu.AFModule,
        "training_step",
        lambda own, *rest: worlds.add(own.trainer.world_size) or step(own, *rest),
    )
    cli("train", folder, *QUICK, "--devices", 2, "--out", tmp_path / "two")
    assert worlds == {2}
    tells_af(tmp_path / "two")


def test_two_nodes_under_srun_train_one_model_and_one_saves(cli, folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(free.getsockname()[1]),
            "GLOO_SOCKET_IFNAME": "lo",
        }
    job = (
        os.environ
        | TASK
        | meeting
        | {"SLURM_NTASKS": "2", "SLURM_NNODES": "2", "SLURM_STEP_ID": "0"}
    )
    command = [*AFGPU, "train", folder, *QUICK, "--out", tmp_path / "two"]
    tasks = [
        subprocess.Popen(command, env=job | {"SLURM_PROCID": at}, stdout=subprocess.PIPE, text=True)
        for at in "01"
    ]
    try:
        said = [task.communicate(timeout=400)[0] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [0, 0]
    assert ("Model:" in said[0], said[1]) == (True, "")
    tells_af(tmp_path / "two")


def test_where_a_process_stands():
    job = TASK | {
        "SLURM_NTASKS": "8",
        "SLURM_NNODES": "2",
        "SLURM_NODELIST": "gpu[03-04]",
        "ENVIRONMENT": "BATCH",
    }
    assert launched_rank(4, job) is None  # the job's script, without srun
    step = job | {"SLURM_STEP_ID": "0", "SLURM_PROCID": "5", "SLURM_LOCALID": "1"}
    assert launched_rank(1, step) == launched_rank(4, step) == Rank(5, 8, 1, "gpu03", 15_007)
    with pytest.raises(afgpu.UsageError, match="srun started 4 processes on each node"):
        launched_rank(2, step)
    torchrun = {
        "RANK": "3",
        "WORLD_SIZE": "4",
        "LOCAL_RANK": "1",
        "MASTER_ADDR": "a",
        "MASTER_PORT": "9",
    }
    assert launched_rank(1, step | torchrun) == Rank(3, 4, 1, "a", 9)


def test_gpus_count_from_the_one_named(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 5)
    monkeypatch.setattr(devices, "fault_of", lambda _: "")
    assert [Rank(at, 4, at).device("cuda:1").index for at in range(4)] == [1, 2, 3, 4]
    assert (
        "needs 6 GPUs"
        in cli("train", ".", "--out", "m", "--device", "cuda:2", "--devices", 4, status=2).err
    )
