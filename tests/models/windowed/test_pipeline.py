"""A user's own features and an ANFIS go all the way, from training to an exported file."""

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import afgpu
from afgpu import dsp
from helpers import QUIET, ROOT, batch, ecg, labelled_folder, python, record, rows
from own_features import Waves, waves_pipeline

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return labelled_folder(tmp_path_factory.mktemp("labelled"), 40)


@pytest.fixture(scope="module")
def saved(folder):
    given, out = waves_pipeline(), folder.parent / "pipeline.safetensors"
    afgpu.train(folder, out, model=given, epochs=3, batch_size=4, rules=3)
    assert not given.features.band.shift.any() and not given.is_trained()
    return out


@pytest.fixture
def model(saved):
    return afgpu.load(saved)


def unseen(count=8):
    return [ecg(10 + i, af=bool(i % 2), seed=100 + i) for i in range(count)], ["N", "A"] * (
        count // 2
    )


def test_it_is_the_features_and_then_the_anfis(model):
    x = batch(3, 9, 128)
    assert isinstance(model, afgpu.Pipeline) and isinstance(model.features, Waves)
    torch.testing.assert_close(model(x), model.anfis()(model.features(x)).softmax(1))
    scored = [one.p_af for one in afgpu.score(x, 128, model)]
    np.testing.assert_allclose(scored, model(x)[:, 1].detach(), atol=2e-3)


def test_the_layers_learn_and_the_wavelet_stays_one(model):
    dwt = model.features.wavelets.dwt
    assert model.features.band.shift.abs().min() > 1e-4 and dwt.change.abs().max() > 1e-4
    assert dwt.penalty() / dwt.stiffness < 1e-3


def test_padding_does_not_matter(model):
    x, lengths = batch(3, 12, 128), torch.tensor([1536, 700, 1111])
    alone = torch.cat([model(x[None, at, :size]) for at, size in enumerate(lengths)])
    x[1, 700:] = x[2, 1111:] = 9.0
    torch.testing.assert_close(model(x, lengths), alone, atol=1e-3, rtol=0)


@pytest.mark.parametrize("as_object", [False, True])
def test_every_function_takes_it(saved, model, tmp_path, as_object):
    given, (signals, labels) = model if as_object else saved, unseen()
    found = afgpu.evaluate(signals, given, labels=labels, fs=250)
    assert found.f1 == 1 and list(found["labels"]["classes"]) == ["sinus", "af"]
    long = record(tmp_path / "in/long", ecg(300, af=[(100, 200)]))
    (episode,) = afgpu.score(long, model=given).episodes
    assert episode[:2] == pytest.approx((100, 200), abs=16)
    table = afgpu.score_files(tmp_path / "in", tmp_path / "out", model=given)
    assert (table.model[0], table.episodes[0]) == ("pipeline", 1)
    why = afgpu.explain(signals[0], 250, given)
    assert why.label == "sinus" and why.saliency.any()
    assert [one.name for one in why.inputs] == list(model.features.names)
    assert "sinus" in afgpu.write_report(long, tmp_path / "r.html", model=given).read_text("utf-8")
    inputs = afgpu.feature_table(long, "inputs", model=given)
    assert list(inputs.columns[3:]) == list(model.features.names) and len(inputs) == 10


@pytest.mark.parametrize("fs", [62, 100, 128, 360])
def test_it_finds_a_pause_at_any_rate(folder, fs):
    given = afgpu.Pipeline(dsp.WaveletFeatures(level=3), None, ["normal", "af"], fs)
    model, x = afgpu.train(folder, model=given, epochs=1, rules=2), ecg(200, seed=1)
    x[250 * 170 : 250 * 174] = np.random.default_rng(0).normal(0, 0.005, 1000)
    (pause,) = (one for one in afgpu.score(x, 250, model).events if one.kind == "pause")
    assert (pause.start_s, pause.end_s) == pytest.approx((170, 174), abs=1)


def test_its_rules_are_printed_and_drawn(cli, saved, tmp_path):
    out = cli("rules", "--model", saved, "--plot", tmp_path / "sets.png").out
    assert out.count(". IF ") == 3 and "THEN sinus" in out and "THEN AF" in out


@pytest.mark.parametrize(
    "suffix", ["pt", *(pytest.param(one, marks=pytest.mark.slow) for one in ("onnx", "pt2"))]
)
def test_it_is_exported(model, tmp_path, suffix):
    assert afgpu.export(model, tmp_path / f"m.{suffix}", 128).difference < 1e-3
    if suffix == "pt2":
        code = "import sys, torch; sys.modules['afgpu'] = None; x = torch.randn(3, 999); "
        code += "print(*torch.export.load(sys.argv[1]).module()(x).shape)"
        assert python(code, tmp_path / "m.pt2").split() == ["3", "2"]
    if suffix != "pt":
        with pytest.raises(afgpu.UsageError, match="padded rows only as TorchScript"):
            afgpu.export(model, tmp_path / f"m.{suffix}", 128, padded=True)


def test_it_is_fine_tuned_and_cross_validated(folder, model):
    tuned = afgpu.train(folder, init=model, epochs=1)
    assert tuned.provenance["fine_tuned"] and afgpu.score(ecg(af=True), 250, tuned).label == "af"
    assert len(afgpu.evaluate(folder, model, folds=2, epochs=1).predictions) == 40


def test_a_trainer_learns_it_in_place_and_restores_it(tmp_path):
    pipeline = waves_pipeline()
    loader = DataLoader(TensorDataset(batch(24, 10, 128), torch.arange(24) % 2), 8)
    trainer = lightning.Trainer(max_epochs=3, **QUIET)
    trainer.fit(afgpu.AFModule(pipeline, rules=6), loader, loader)
    assert trainer.callback_metrics["val_f1"] > 0.9
    assert pipeline.features.band.shift.all() and pipeline.anfis().consequents.grad is None
    assert not torch.equal(pipeline.anfis().sets.centres, pipeline.anfis().sets.initial[0])
    trainer.save_checkpoint(tmp_path / "c")
    again = afgpu.AFModule.load_from_checkpoint(tmp_path / "c", model=waves_pipeline()).eval()
    torch.testing.assert_close(again(x := batch(2, 10, 128)), pipeline.eval()(x))
    assert again.model.fingerprints == pipeline.fingerprints != b""


def test_a_data_module_gives_it_its_own_rate(folder):
    data = afgpu.AFDataModule(folder, batch_size=4)
    with pytest.raises(afgpu.UsageError, match="not at the model's rate"):
        lightning.Trainer(max_epochs=1, **QUIET).fit(
            afgpu.AFModule(waves_pipeline()), data.train_dataloader()
        )
    trainer = lightning.Trainer(max_epochs=2, **QUIET)
    trainer.fit(module := afgpu.AFModule(waves_pipeline(), rules=2), data)
    assert afgpu.score(ecg(af=True, seed=99), 250, module).label == "af"


def test_shipped_layers_need_no_code_and_a_missing_class_is_named(folder, saved, tmp_path):
    layers = nn.Sequential(dsp.BandPass(2, 20, 100), dsp.WaveletFeatures(bands=(3, 4)))
    afgpu.train(folder, tmp_path / "m", model=afgpu.Pipeline(layers, fs=100))
    code = """
import sys, afgpu
print(afgpu.load(sys.argv[1]).inputs[0].name)
try:
    afgpu.load(sys.argv[2])
except afgpu.ReadError as error:
    print(error)
"""
    name, refusal = python(code, tmp_path / "m", saved, cwd=ROOT).splitlines()
    assert name == "d3_energy" and "import own_features.Waves and register it" in refusal


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.weight = function, nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.function(x, self.weight)


def sizes(x, weight):
    return weight * torch.stack([x.std(1), x.diff().std(1)], 1)


def test_what_cannot_be_saved_is_refused_before_training_and_still_scores(folder, tmp_path):
    pipeline = afgpu.Pipeline(Function(sizes), 2, fs=100)
    with pytest.raises(afgpu.UsageError, match=r"cannot be saved.*afgpu\.register"):
        afgpu.train("nowhere", tmp_path / "m", model=pipeline)
    with pytest.raises(afgpu.UsageError, match="not trained yet"):
        afgpu.score(ecg(), 250, pipeline)
    model = afgpu.train(folder, model=pipeline, epochs=1)
    afgpu.score_files(folder, tmp_path / "out", model=model, workers=2)
    assert sum(row["status"] == "ok" for row in rows(tmp_path / "out/records.csv")) == 40


@pytest.mark.parametrize("under_a_trainer", [False, True])
def test_a_weight_without_a_gradient_is_an_error(folder, under_a_trainer):
    pipeline = afgpu.Pipeline(Function(lambda x, weight: sizes(x, weight.detach())), 2, fs=100)
    with pytest.raises(afgpu.UsageError, match=r"no gradient reaches \S*features\.weight"):
        if under_a_trainer:
            trainer = lightning.Trainer(max_epochs=1, **QUIET)
            trainer.fit(afgpu.AFModule(pipeline), afgpu.AFDataModule(folder))
        else:
            afgpu.train(folder, model=pipeline, epochs=1)


@pytest.mark.parametrize(
    ("function", "inputs", "cause"),
    [
        (lambda x, _: x.std(1), 1, r"must give \(batch, inputs\)"),
        (lambda x, _: x[:, ::100], None, "as many inputs for any length"),
        (lambda x, _: x @ torch.ones(1000, 2), 2, "of any length"),
        (lambda x, _: x[:, :2] - x[:, :2].mean(0), 2, "other rows"),
        (lambda x, _: x[:, :2] / 0, 2, "not finite"),
        (sizes, "a,b,c", "give 2 inputs, and inputs names 3"),
        (sizes, ["a", "a"], "a name of its own"),
    ],
)
def test_faulty_features_are_refused(function, inputs, cause):
    with pytest.raises(afgpu.UsageError, match=cause):
        afgpu.Pipeline(Function(function), inputs, fs=100)


def test_layers_of_another_rate_are_a_warning():
    with pytest.warns(UserWarning, match="made for 250 Hz"):
        afgpu.Pipeline(Waves(250), fs=300)
