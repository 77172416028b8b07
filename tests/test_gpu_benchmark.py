"""``python -m scripts.benchmarks.gpu``, which must work at the first try on a GPU."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import afgpu
from helpers import ROOT, ecg
from scripts.benchmarks.archives import write_archive, write_record
from scripts.benchmarks.gpu import model, peer, right, training
from scripts.benchmarks.gpu.plan import PARTS, measurements
from scripts.benchmarks.gpu.setting import SIZES, Setting
from scripts.benchmarks.gpu.sources import real_sources, simulated_sources
from scripts.benchmarks.gpu_bounds import serial_seconds

CUDA = torch.device("cuda")
ABSENT = "bioread dask ecgdatakit edfio fitdecode openpyxl pydicom pyxdf soundfile wfdb".split()
FAULTY = """
import json, os, subprocess, sys, time
from pathlib import Path
from scripts.benchmarks.gpu.running import Measurement, run

OUT = Path(sys.argv[1])

def raises(_):
    yield "before", 1
    raise ValueError("no such kernel")

def aborts(_):
    yield "before", 2
    os._exit(134)

def hangs(_):
    yield "child", subprocess.Popen(["sleep", "100"]).pid
    time.sleep(100)

def reads(_):
    yield "written", [name for name, own in json.loads(OUT.read_text())["part"].items() if own]

if __name__ == "__main__":
    import torch
    from scripts.benchmarks.gpu.setting import SIZES, Setting

    setting = Setting(torch.device("cpu"), SIZES["quick"], [], OUT.parent)
    limits = {raises: 60, aborts: 60, hangs: 5, reads: 60}
    run([Measurement("part", f.__name__, s, f) for f, s in limits.items()], setting, {}, OUT, 200)
    run([Measurement("part", "late", 60, reads)], setting, {}, OUT, 0)
"""


def python_in_checkout(*arguments, path):
    env = os.environ | {"PYTHONPATH": str(path)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark is for Linux")
@pytest.mark.slow
def test_a_quick_run_measures_every_part_without_the_optional_readers(tmp_path):
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    options = "--device", "cpu", "--quick", "--out", tmp_path / "figures.json"
    ran = python_in_checkout("-m", "scripts.benchmarks.gpu", *options, path=tmp_path)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    found = json.loads((tmp_path / "figures.json").read_text("utf-8"))
    for one in measurements(torch.device("cpu")):
        assert found[one.part][one.name] and f"| {one.part} | {one.name} |" in ran.stdout
    assert set(PARTS) <= set(found) and found["device"] == "CPU"
    assert all(figures["passed"] for figures in found["right"].values())
    assert found["right"]["score"]["episodes"] > 0 < found["right"]["TorchScript"]["episodes"]
    assert len(found["model"]["kernels"]["dearest"]) == 10
    assert found["command"]["10 s, cpu"]["files"] == SIZES["quick"].short_files


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark is for Linux")
def test_a_measurement_that_fails_keeps_its_figures_and_stops_no_other(tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    ran = python_in_checkout(tmp_path / "faulty.py", tmp_path / "figures.json", path=ROOT)
    assert ran.returncode == 0, ran.stderr
    found = json.loads((tmp_path / "figures.json").read_text("utf-8"))["part"]
    assert found["raises"]["before"] == 1
    assert found["raises"]["error"] == "ValueError: no such kernel"
    assert found["aborts"] == {"before": 2, "error": "its process ended with status 134"}
    assert found["hangs"]["error"] == "it was stopped after 5 s"
    assert found["reads"] == {"written": ["raises", "aborts", "hangs"]}
    assert found["late"] == {"error": "no time was left for it"}
    status = tmp_path.joinpath(f"/proc/{found['hangs']['child']}/status")
    assert not status.exists() or "zombie" in status.read_text()


@pytest.mark.cuda
@pytest.mark.parametrize(
    "measure",
    [
        right.scoring,
        right.explaining,
        partial(model.throughput, "eager", "float32"),
        partial(training.steps, CUDA),
    ],
    ids=["score", "explain", "model", "training"],
)
def test_measurements_keep_each_tensor_on_its_device(measure, tmp_path):
    figures = dict(measure(Setting(CUDA, SIZES["quick"], simulated_sources(tmp_path), tmp_path)))
    assert figures and figures.get("passed", True), figures


def test_the_comparison_fails_for_another_label_episode_or_beat():
    result = afgpu.score(ecg(240, af=[(60, 160)]), 250)
    (episode,) = result.episodes
    changes = [
        {"label": "normal"},
        {"episodes": ()},
        {"episodes": (episode._replace(end_s=episode.end_s + 5),)},
        {"beats": result.beats[2:], "marked_types": result.beat_types[2:]},
        {"marked_types": np.full_like(result.beat_types, "V")},
    ]
    assert dict(right.comparison([result], [result]))["passed"]
    for change in changes:
        assert not dict(right.comparison([replace(result, **change)], [result]))["passed"]


def test_real_sources_are_the_longest_of_one_rate_and_keep_their_gaps(tmp_path):
    (folder := tmp_path / "given").mkdir()
    x = ecg(60, 250)
    x[1000:2000] = np.nan
    for name, fs, length in ("short", 250, 5000), ("long", 250, len(x)), ("other", 360, 7200):
        write_record(folder / name, x[None], fs, length)
    (folder / "labels.csv").write_text("record,label\nlong,normal\n")
    long, short = map(afgpu.read, real_sources(folder, tmp_path))
    assert (long.fs, long.duration_s, short.duration_s) == (250, 60, 20)
    np.testing.assert_allclose(long.signal, x, atol=0.003)


def test_the_peer_has_34_layers_and_names_12_rhythms_for_every_256_samples():
    network = peer.network().eval()
    convolutions = [one for one in network.modules() if isinstance(one, torch.nn.Conv1d)]
    assert [one.kernel_size for one in convolutions] == [(16,)] * 33 + [(1,)]
    assert [one.out_channels for one in convolutions[1:-1:8]] == [32, 64, 128, 256]
    assert network(torch.randn(2, 1, 3 * 256)).shape == (2, 12, 3)


def test_the_serial_bound_passes_every_sample_through_the_first_process(tmp_path):
    archive = write_archive(tmp_path / "archive", 6, 10 / 3600, simulated_sources(tmp_path))
    _, samples = serial_seconds(archive, tmp_path / "results")
    assert sum(samples) == 6 * 10 * 128
