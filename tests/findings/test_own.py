"""A finding in a user's own file goes all the way, from training to an exported file."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import afgpu
from afgpu.findings import Finding, Measure, PCoherence, Prematurity, Rate, Reading, register
from helpers import AFGPU, ROOT, ecg, labelled_folder, record, rows
from voltage import LowVoltage, Voltage

LABELS = "normal", "other", "af"


def strips(count, seed=0):
    """Only its low voltage tells ``other`` from ``normal``."""
    labels = [LABELS[at % 3] for at in range(count)]
    signals = [
        (0.2 if label == "other" else 1) * ecg(12, 100, label == "af", seed=seed + at)
        for at, label in enumerate(labels)
    ]
    return signals, labels


def trained(findings, **options):
    signals, labels = strips(48)
    return afgpu.train(signals, labels=labels, fs=100, findings=findings, **options)


def share_right(model):
    signals, labels = strips(18, seed=100)
    return np.mean(np.equal([one.label for one in afgpu.score(signals, 100, model)], labels))


@pytest.fixture(scope="module")
def with_voltage():
    return trained([..., Voltage(gain=0.9)], model="transparent", epochs=6)


def test_without_it_the_classes_cannot_be_told_apart():
    assert share_right(trained(None, model="transparent", epochs=6)) < 0.85


def test_a_finding_by_formula_decides_and_is_explained(with_voltage, cli, tmp_path):
    assert share_right(with_voltage) == 1
    afgpu.save(with_voltage, tmp_path / "m")
    again, faint = afgpu.load(tmp_path / "m"), 0.2 * ecg(12, 100)
    assert again.features.findings["voltage"].gain == 0.9
    assert afgpu.score(faint, 100, again).p_af == afgpu.score(faint, 100, with_voltage).p_af
    why = afgpu.explain(faint, 100, again)
    strongest = next(rule for rule in why.rules if rule.text.endswith("THEN other"))
    assert why.label == "other" and "swing is" in strongest.text and strongest.firing > 0.4
    assert why.inputs[-1].value == pytest.approx(0.9 * np.ptp(faint), rel=0.35)
    assert "against other" in cli("rules", "--model", tmp_path / "m").out.splitlines()[-1]


@pytest.mark.parametrize(
    "start",
    [
        pytest.param({"model": "transparent"}, marks=pytest.mark.slow),
        {"init": "default", "ridge": 0.1},
    ],
    ids=str,
)
def test_a_finding_with_weights_learns_and_is_exported(tmp_path, start):
    given = LowVoltage()
    model = trained([..., given], epochs=6, batch_size=8, out=tmp_path / "m", **start)
    assert not given.layer.weight.any() and model.features.findings["low_voltage"].layer.weight < 0
    assert share_right(tmp_path / "m") > 0.9
    assert model.inputs[-1].learned and model.provenance["class_auc"] == {}  # too few held out
    signals, _ = strips(30, seed=100)
    faint = np.array([one.findings.faint.median() for one in afgpu.score(signals, 100, model)])
    assert faint[1::3].min() > max(faint[::3].max(), faint[2::3].max())
    if "init" in start:  # default takes long to export, and adds nothing to this
        return
    scripted = torch.jit.load(afgpu.export(tmp_path / "m", tmp_path / "m.pt", 100).path)
    x = torch.from_numpy(np.stack(strips(3, seed=100)[0]))
    assert [model.classes[at] for at in scripted(x).argmax(1)] == list(LABELS)
    assert len(scripted.episodes(torch.from_numpy(ecg(200, 100, af=[(60, 140)])))) == 1


@register
class MarkedWidth(Finding):
    measures = (
        Measure("qrs_ms", "ms", anchors=(60, 100, 160)),
        Measure("p_count", anchors=(5, 10, 20)),
    )

    def forward(self, timing, cuts, found):
        frames = (timing.times / 0.04).long()[..., None] + torch.arange(-3, 4)
        frames = frames.clamp(0, cuts.marks.waves.shape[1] - 1)
        near = cuts.marks.waves[..., 1].gather(1, frames.flatten(1)).view_as(frames)
        so_far = (cuts.marks.p_waves[:, None] < timing.times[..., None]).sum(-1).float()
        return {
            "qrs_ms": Reading(40 * near.sum(-1), cuts.intact),
            "p_count": Reading(so_far, cuts.intact),
        }


def test_a_finding_reads_the_marks_of_one_lead_or_several(tmp_path):
    model, x = trained([..., MarkedWidth()], init="default", epochs=1), ecg(12, 100, bpm=60)
    np.savetxt(
        two := tmp_path / "two.csv",
        np.stack([x, -0.5 * x], 1),
        delimiter=",",
        header="I,II",
        comments="",
    )
    for signal in (x, two):
        table = afgpu.score(signal, 100, model).findings
        assert 50 < table.qrs_ms.median() < 130
        assert table.p_count.median() == pytest.approx(6.5, abs=1.5)


def test_a_few_findings_alone_make_a_model():
    model = trained(["prematurity", "interval_changes", Voltage()], epochs=6)
    assert list(model.features.findings) == ["prematurity", "interval_changes", "voltage"]
    assert share_right(model) > 0.9


def test_cross_validation_keeps_the_finding(with_voltage):
    signals, labels = strips(36)
    found = afgpu.evaluate(signals, with_voltage, labels=labels, fs=100, folds=2, epochs=6)
    assert found.f1 > 0.9


def run(*arguments, package=None):
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, package or ROOT]))}
    command = [*AFGPU, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=variables, timeout=200)


def test_the_command_line_finds_it_by_its_entry_point(tmp_path):
    (about := tmp_path / "site/ecg_voltage-1.0.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: ecg-voltage\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[afgpu.findings]\nvoltage = voltage:Voltage\n")
    shutil.copy(ROOT / "tests/voltage.py", about.parent)
    data, model = labelled_folder(tmp_path / "data"), tmp_path / "m"
    options = "--init", "transparent", "--findings", "voltage", "--epochs", 1, "--out", model
    assert (done := run("train", data, *options, package=about.parent)).returncode == 0, done.stderr
    score = "score", record(tmp_path / "a", ecg(af=True)), "--model", model, "--out", tmp_path / "r"
    refused = run(*score)
    assert refused.returncode == 1 and "install the package ecg-voltage" in refused.stderr
    assert str(model) in refused.stderr and "Traceback" not in refused.stderr
    assert run(*score, package=about.parent).returncode == 0
    assert rows(tmp_path / "r/records.csv")[0]["label"] == "af"


@pytest.mark.parametrize("name", ["planted", "planted.Voltage", "planted:Voltage"])
def test_loading_imports_no_name_that_a_checkpoint_gives(with_voltage, tmp_path, monkeypatch, name):
    (tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w').close()\n")
    monkeypatch.syspath_prepend(tmp_path)
    afgpu.save(with_voltage, path := tmp_path / "m")
    with safe_open(path, "pt") as file:
        about = {k: v.replace('"voltage"', json.dumps(name)) for k, v in file.metadata().items()}
    save_file(load_file(path), tmp_path / "other", about)
    with pytest.raises(afgpu.ReadError, match=f"other: the finding '{name}' is not registered"):
        afgpu.load(tmp_path / "other")
    assert not (tmp_path / "planted.py.ran").exists()


def finding(read, *arguments, **measure):
    class Faulty(Finding):
        measures = (Measure("x", anchors=(0, 1, 2), **measure),)

        def __init__(self, *arguments):
            super().__init__()

        def forward(self, timing, cuts, found):
            return read(cuts)

    return Faulty(*arguments)


def plain(values):
    return {"x": Reading(values, torch.ones_like(values))}


@pytest.mark.parametrize(
    ("findings", "cause"),
    [
        (lambda: [..., Rate()], "'rate' is listed twice"),
        (lambda: [PCoherence(), Prematurity()], "needs one before it that reads 'n_beats'"),
        (lambda: [..., Voltage], "instances of Finding"),
        (lambda: [..., "voltge"], "'voltge' is not registered"),
        (lambda: [], "nothing to measure"),
        (lambda: [finding(lambda cuts: cuts.scale)], "dict of Reading"),
        (lambda: [finding(lambda cuts: plain(cuts.own))], r"shape \(batch, beats\)"),
        (lambda: [finding(lambda cuts: {})], "no finite reading of its measure 'x'"),
        (lambda: [finding(lambda cuts: plain(cuts.scale), supports="paced")], "not one of normal"),
        (lambda: [finding(lambda cuts: plain(cuts.scale), object())], "cannot be made again"),
        (lambda: [finding(lambda cuts: plain(torch.rand_like(cuts.scale)))], "cannot be|otherwise"),
    ],
)
def test_a_faulty_finding_is_refused_before_any_data_is_read(findings, cause):
    with pytest.raises(afgpu.UsageError, match=cause):
        afgpu.train("nowhere", model="transparent", findings=findings())


def test_a_finding_that_reads_the_padding_is_refused():
    class Centred(Finding):
        measures = (Measure("x", anchors=(0, 1, 2)),)

        def forward(self, timing, cuts, found):
            return plain(cuts.likeness - cuts.likeness.mean())

    with pytest.raises(afgpu.UsageError, match="depends on other rows"):
        afgpu.train("nowhere", findings=[..., Centred()])


def test_a_shipped_name_cannot_be_taken():
    with pytest.raises(afgpu.UsageError, match="give your class another name"):
        register(type("Rate", (Finding,), {}))
    with pytest.raises(afgpu.UsageError, match="three anchors that ascend"):
        Measure("x", anchors=(3, 2, 1))
