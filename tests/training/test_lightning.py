"""The public modules, under a Trainer that is not ours."""

import runpy
import sys
from itertools import pairwise

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import afgpu
from helpers import ROOT, batch, ecg, labelled_folder, rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
}


@pytest.mark.parametrize(
    ("name", "precision"), [("default", "32-true"), ("transparent", "bf16-mixed")]
)
def test_a_plain_loader_trains_with_a_solve_in_each_epoch(tmp_path, name, precision):
    module, seen = afgpu.AFModule(name, fs=250), []

    class Watch(lightning.Callback):
        def on_validation_start(self, *_):
            seen.append(module.model.anfis().consequents.clone())

    loader = DataLoader(TensorDataset(batch(16, 12, 250), torch.arange(16) % 2), 8)
    sets = module.model.anfis().sets.centres.detach().clone()
    trainer = lightning.Trainer(
        max_epochs=4, callbacks=[Watch()], precision=precision, gradient_clip_val=5, **QUIET
    )
    trainer.fit(module, loader, loader)
    assert module.model.anfis().consequents.grad is None
    assert all(not torch.equal(*pair) for pair in pairwise(seen)) and len(seen) == 5
    assert not torch.equal(sets, module.model.anfis().sets.centres)
    assert trainer.callback_metrics["val_f1"] > 0.9
    afgpu.save(module, tmp_path / "m")
    assert (
        afgpu.explain(ecg(af=True, seed=99), 250, tmp_path / "m").rules[0].text.endswith("THEN AF")
    )
    assert trainer.predict(module, loader)[0].shape == (8, 4)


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
        epochs.append(torch.cat([strips.x for strips in loader]))
    assert torch.equal(epochs[0], epochs[2]) and not torch.equal(epochs[0], epochs[1])
