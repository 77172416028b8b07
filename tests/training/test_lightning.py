"""The public modules, under a Trainer that is not ours."""

import os
import runpy
import subprocess
import sys
from itertools import pairwise

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import afgpu
from helpers import (
    MODELS,
    QUIET,
    ROOT,
    batch,
    ecg,
    fluttering,
    labelled_folder,
    learnable_folder,
    rows,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("name", "precision"), [("default", "32-true"), ("transparent", "bf16-mixed")]
)
def test_a_plain_loader_trains_with_a_solve_in_each_epoch(tmp_path, name, precision):
    module, seen = afgpu.AFModule(name, fs=250), []

    class Watch(lightning.Callback):
        def on_validation_start(self, *_):
            if module.model.is_trained():
                seen.append(module.model.anfis().consequents.clone())

    loader = DataLoader(TensorDataset(batch(16, 12, 250), torch.arange(16) % 2), 8)
    trainer = lightning.Trainer(
        max_epochs=4, callbacks=[Watch()], precision=precision, gradient_clip_val=5, **QUIET
    )
    trainer.fit(module, loader, loader)
    assert module.model.anfis().consequents.grad is None
    assert all(not torch.equal(*pair) for pair in pairwise(seen)) and len(seen) == 4
    sets = module.model.anfis().sets
    assert not torch.equal(sets.initial[0], sets.centres)
    assert trainer.callback_metrics["val_f1"] > 0.9
    afgpu.save(module, tmp_path / "m")
    assert (
        afgpu.explain(ecg(af=True, seed=99), 250, tmp_path / "m").rules[0].text.endswith("THEN AF")
    )
    assert trainer.predict(module, loader)[0].shape == (8, 4)


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in ("default", "transparent")]
)
def test_every_model_is_trained_saved_and_restored(tmp_path, name):
    paths = sorted(learnable_folder(tmp_path / "in", name).glob("*.hea"))
    data = afgpu.AFDataModule(paths, ["N", "A"] * 12, batch_size=2)
    trainer = lightning.Trainer(max_epochs=2, **QUIET)
    trainer.fit(module := afgpu.AFModule(name), data)
    trainer.save_checkpoint(tmp_path / "c")
    afgpu.save(afgpu.AFModule.load_from_checkpoint(tmp_path / "c"), tmp_path / "m")
    seen = afgpu.evaluate(tmp_path / "in", module, include_trained=True)
    assert seen["labels"]["classes"]["af"]["auc"] > 0.9
    assert afgpu.score(ecg(), 250, module).p_af == afgpu.score(ecg(), 250, tmp_path / "m").p_af
    assert seen["trained_on"]["recordings"] == 24


def test_classes_of_ones_own_get_rules_from_the_first_batches():
    names = ["sinus", "af", "Sawtooth"]
    kinds = [
        (ecg(12, seed=i), ecg(12, af=True, seed=i), fluttering(12, 280 + i, 4)) for i in range(9)
    ]
    x, y = torch.from_numpy(np.concatenate(kinds)), torch.arange(27) % 3
    module = afgpu.AFModule(init="transparent", classes=names, fs=250)
    lightning.Trainer(max_epochs=5, **QUIET).fit(
        module, DataLoader(TensorDataset(x[:24], y[:24]), 8)
    )
    assert module.classes == (*names, "noisy")
    assert [one.label for one in afgpu.score(x[24:], 250, module)] == names


def test_two_processes_end_with_one_head_and_all_the_fingerprints(tmp_path):
    (script := tmp_path / "two.py").write_text(f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import lightning, torch, afgpu
from torch.utils.data import DataLoader, TensorDataset
from afgpu.models.checkpoint import model_hash
from helpers import QUIET, batch
from lightning.pytorch.plugins.environments import LightningEnvironment
layers = afgpu.dsp.WaveletFeatures(level=3, learnable=True)
module = afgpu.AFModule(afgpu.Pipeline(layers, fs=100), rules=3)
trainer = lightning.Trainer(max_epochs=2, devices=2, plugins=[LightningEnvironment()], **QUIET)
trainer.fit(module, DataLoader(TensorDataset(batch(16), torch.arange(16) % 2), 4, shuffle=True))
with open(f"{{trainer.global_rank}}.txt", "w") as file:
    print(model_hash(module.model), len(module.model.fingerprints), file=file)
trainer.strategy.barrier()
""")
    variables = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, script], cwd=tmp_path, env=variables, check=True, timeout=120)
    first, second = ((tmp_path / f"{rank}.txt").read_text().split() for rank in (0, 1))
    assert first == second and int(first[1]) == 6 * 16


def test_it_trains_on_several_leads_and_predicts_from_a_data_module(tmp_path):
    leads = batch(8, 12, 250)[:, None] * torch.tensor([[1.0], [-0.5], [0.0]])
    module, trainer = (
        afgpu.AFModule(init="default", fs=250),
        lightning.Trainer(max_epochs=1, **QUIET),
    )
    before = module.model.detector.network.stem.weight.clone()
    trainer.fit(module, DataLoader(TensorDataset(leads, torch.arange(8) % 2), 4))
    assert not torch.equal(before, module.model.detector.network.stem.weight)
    (found,) = trainer.predict(module, DataLoader(leads, 8))
    assert (found[:, 1] > 0.5).tolist() == [False, True] * 4
    data = afgpu.AFDataModule(labelled_folder(tmp_path, 24))
    found = torch.cat(trainer.predict(module, data))
    assert len(found) == len(data.split.validation) == 2 * (found[:, 1] > 0.5).sum()


def test_validation_calibrates_new_rules():
    """One label in four is wrong in validation, so the calls must become less sure."""
    x, y = batch(64, 8), torch.arange(64) % 2
    doubtful = DataLoader(TensorDataset(x, torch.where(torch.arange(64) % 8 < 2, 1 - y, y)), 32)

    def sureness(validation):
        module = afgpu.AFModule("transparent", fs=100, augment=False)
        trainer = lightning.Trainer(max_epochs=1, **QUIET)
        trainer.fit(module, DataLoader(TensorDataset(x, y), 32), validation)
        return float(module.eval()(x).detach().gather(1, y[:, None]).mean())

    assert sureness(None) > 0.9 and sureness(doubtful) == pytest.approx(0.75, abs=0.08)


def test_the_example_script(tmp_path, monkeypatch):
    arguments = labelled_folder(tmp_path / "in", 24), tmp_path / "m.safetensors", "--epochs", 2
    monkeypatch.setattr(sys, "argv", ["script", *map(str, arguments)])
    runpy.run_path(str(ROOT / "scripts/train_lightning.py"), run_name="__main__")
    assert afgpu.score(ecg(af=True), 250, tmp_path / "m.safetensors").label == "af"
    assert sum(bool(row["val_f1"]) for row in rows(next(tmp_path.rglob("metrics.csv")))) == 2


def test_each_epoch_has_other_batches(tmp_path):
    loader = afgpu.AFDataModule(labelled_folder(tmp_path, 8), batch_size=1).train_dataloader()
    epochs = []
    for epoch in (0, 1, 0):
        loader.sampler.set_epoch(epoch)
        epochs.append(torch.cat([strips.x.flatten() for strips in loader]))
    assert torch.equal(epochs[0], epochs[2]) and not torch.equal(epochs[0], epochs[1])
