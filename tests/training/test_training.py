import json
import os
import subprocess
from dataclasses import replace

import pytest
import torch

import afgpu
from afgpu.datasets.labels import find_labelled
from afgpu.models.checkpoint import model_hash, shipped_path
from afgpu.training.learners import Learner
from afgpu.training.options import TrainOptions
from afgpu.training.train import train
from helpers import AFGPU, MODELS, ecg, labelled_folder, rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return labelled_folder(tmp_path_factory.mktemp("labelled"), 24, 12)


def tells_af(model):
    sinus, af = (afgpu.score(ecg(12, af=af, seed=99), 250, model).p_af for af in (False, True))
    return sinus < 0.5 < af


@pytest.mark.parametrize("name", MODELS)
def test_each_model_goes_through_train_score_and_evaluate(cli, folder, tmp_path, name):
    cli(
        "train",
        folder,
        "--model",
        name,
        "--epochs",
        3,
        "--out",
        model := tmp_path / "m.safetensors",
    )
    cli("score", folder, "--model", model, "--out", tmp_path / "scored")
    cli("evaluate", folder, "--model", model, "--out", tmp_path / "measured")
    assert {row["model"] for row in rows(tmp_path / "scored/records.csv")} == {name}
    metrics = json.loads((tmp_path / "measured/metrics.json").read_text())
    assert metrics["labels"]["classes"]["af"]["auc"] > (0.5 if "sods" in name else 0.9)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "backprop", "epochs": 60, "learning_rate": 0.05},
        {"rules": "kmeans", "membership": "bell"},
        {"rules": "subtractive", "order": 0, "inputs": ("rr_step", "p_coherence"), "ridge": 0.1},
        {"rules": "grid", "membership": "triangular", "inputs": ("rr_step", "pause"), "ridge": 0.1},
        {"model": "default", "init": "default", "epochs": 1},
        {"model": "default", "teacher": "default", "features": {"encoder": "large"}, "ridge": 3.0},
        {"model": "rr", "init": "rr", "epochs": 1},
        {"init": "transparent", "epochs": 1},
        {"model": "encoder", "init": "encoder", "epochs": 1},
        {"model": "rr", "init": str(shipped_path("0.1/rr")), "epochs": 1},
        {"rules": "grid", "inputs": ("rr_irregularity", "atrial_locked_near")},
    ],
)
def test_ways_to_train(folder, options):
    settings = TrainOptions(**{"model": "transparent", "epochs": 3, **options})
    assert tells_af(train(find_labelled([folder]), [], settings))


def test_an_interrupted_run_resumes_to_the_same_model(folder, tmp_path, monkeypatch):
    items, options = find_labelled([folder])[:8], TrainOptions(epochs=3, work=tmp_path)
    whole, step, epochs = train(items, [], replace(options, work=None)), Learner.training_step, []

    def interrupted(learner, *arguments):
        epochs.append(learner.epoch)
        if learner.epoch == 2 and not learner.done:
            monkeypatch.setattr(Learner, "training_step", step)
            raise InterruptedError
        return step(learner, *arguments)

    monkeypatch.setattr(Learner, "training_step", interrupted)
    with pytest.raises(InterruptedError):
        train(items, [], options)
    with pytest.raises(afgpu.UsageError, match="other data or options"):
        train(items, [], replace(options, seed=1))
    assert model_hash(train(items, [], options)) == model_hash(whole)
    assert [
        row["epoch"] for row in rows(tmp_path / "log.csv") if row["stage"] == "findings"
    ] == list("123")


def test_two_processes_give_the_consequents_of_one(cli, folder, tmp_path):
    command = ["train", folder, "--model", "transparent", "--epochs", "3", "--device", "cpu"]
    cli(*command, "--out", tmp_path / "one")
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    two = [*AFGPU, *command, "--devices", "2", "--out", tmp_path / "two"]
    subprocess.run(two, check=True, timeout=280, env=loopback, capture_output=True)
    found = [afgpu.load(tmp_path / name).anfis().consequents for name in ("one", "two")]
    assert found[0].abs().max() > 0.1
    torch.testing.assert_close(*found, atol=2e-3, rtol=0)


def test_cross_validation_judges_each_recording_once(cli, folder):
    out = cli("evaluate", folder, "--model", "transparent", "--folds", 2, "--epochs", 1).out
    assert "24 recordings of 12 patients" in out


def test_one_class_is_refused_and_a_bad_file_only_warns(cli, tmp_path):
    labelled_folder(tmp_path, 2)
    (tmp_path / "r001.dat").write_bytes(b"")
    with (
        pytest.warns(UserWarning, match="r001"),
        pytest.raises(afgpu.UsageError, match="only normal"),
    ):
        train(find_labelled([tmp_path]), [], TrainOptions("transparent"))


@pytest.mark.cuda
def test_training_on_a_gpu(folder):
    assert tells_af(train(find_labelled([folder]), [], TrainOptions(epochs=3, device="cuda")))
