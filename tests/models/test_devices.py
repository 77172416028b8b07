"""GPUs that are there and cannot be used, played by what torch raises on each."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import afgpu
from afgpu.api import given_models
from afgpu.archive import cluster
from afgpu.batching import self_check
from afgpu.batching.analyser import Analyser
from afgpu.errors import DeviceError
from afgpu.io.discover import Source
from afgpu.models import devices
from helpers import ROOT, record, rows

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12040). Please update"
NO_KERNELS = "CUDA error: no kernel image is available for execution on the device\nSearch for it"
FAULTS = [
    (OLD_DRIVER, (8, 0), "driver is too old", "torch==2.10"),
    (NO_KERNELS, (7, 0), "no kernels", "torch==2.10"),
    (NO_KERNELS, (6, 1), "no kernels", "CUDA 12.6"),
    ("CUDA error: CUDA-capable device(s) is/are busy or unavailable", (8, 0), "busy", "busy"),
]


@pytest.mark.filterwarnings("always:the CPU is used")
@pytest.mark.parametrize(("said", "capability", "cause", "advice"), FAULTS)
def test_a_gpu_that_cannot_be_used(cli, monkeypatch, tmp_path, said, capability, cause, advice):
    def probe(_):
        raise RuntimeError(said)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(devices, "probe", probe)
    monkeypatch.setitem(self_check._TIMED_HOURS, "cpu", 1)
    score = "score", record(tmp_path / "r"), "--out", tmp_path / "out"
    for text in (cli(*score, "--device", "cuda", status=2).err, cli("check", status=1).out):
        assert cause in text and advice in text
    assert "right" in cli("check", "--device", "cpu").out
    with pytest.warns(UserWarning, match=f"the CPU is used.*{cause}"):
        assert devices.choose_device(None).type == "cpu"
    given_models._shipped.cache_clear()  # a model that is already loaded has its device
    assert "warning: the CPU is used" in cli(*score).err
    assert rows(tmp_path / "out/records.csv")[0]["label"] == "normal"


def test_the_probe_runs_a_kernel():
    devices.probe(torch.device("cpu"))
    with pytest.raises(RuntimeError):
        devices.probe(torch.device("meta"))


def test_an_untried_device_must_give_the_answers_of_the_cpu(monkeypatch):
    monkeypatch.setattr(self_check, "_passed", set())
    analyser = Analyser(self_check.ScoreOptions())
    with monkeypatch.context() as patch, pytest.raises(DeviceError, match="CPU's answers"):
        patch.setattr(
            analyser.runner.model,
            "outcome_probabilities",
            lambda x: x.new_full((*x.shape[:-1], 5), 0.2),
        )
        self_check.check_untried(analyser)
    with pytest.warns(UserWarning, match="untried"):
        self_check.check_untried(analyser)


def test_apples_gpus_are_refused_where_float64_is_needed(cli):
    assert "mps lacks" in cli("train", ".", "--out", "m", "--device", "mps", status=2).err
    with pytest.raises(afgpu.UsageError, match="not supported"):
        afgpu.load(device="xla")


@pytest.mark.parametrize(("kinds", "tasks"), [("cuda cuda", 2), ("cuda cpu", 8), ("cpu cpu", 8)])
def test_tasks_suit_the_devices_that_workers_find(kinds, tasks):
    client = SimpleNamespace(run=lambda *_, **__: dict(enumerate(kinds.split())))
    sources = [Source(str(at), f"{at}.hea") for at in range(1000)]
    assert len(list(cluster._tasks(sources, cluster._kind_for_tasks(client, None), 2))) == tasks


@pytest.mark.parametrize(
    ("listed", "pinned", "advised"),
    [
        ("580.65.06, 8.0", False, False),
        ("550.54.15, 8.0", True, False),
        ("580.65.06, 8.6\n580.65.06, 7.0", True, False),
        ("580.65.06, 6.1", False, True),
        ("515.1, 8.0", False, True),
        ("No devices were found", False, False),
    ],
)
def test_the_setup_script_takes_a_torch_that_suits(monkeypatch, capsys, listed, pinned, advised):
    monkeypatch.syspath_prepend(ROOT)
    from scripts import run

    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=listed))
    assert ("torch<2.11" in run.torch_for_gpus()) == pinned
    assert ("The CPU will be used" in capsys.readouterr().err) == advised
