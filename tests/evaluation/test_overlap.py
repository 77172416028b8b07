"""No figure rests on training data in silence."""

import json

import numpy as np
import pytest

import afgpu
from afgpu.datasets.fingerprints import of_samples
from afgpu.datasets.labels import find_labelled
from afgpu.evaluation.overlap import trained_on
from afgpu.io.recording import ReadOptions
from afgpu.models.description import meaning_of
from helpers import MODELS, ecg, labelled_folder, record


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = labelled_folder(tmp_path_factory.mktemp("labelled"), 12)
    afgpu.train(folder, folder.parent / "twelve", model="transparent", epochs=1)
    return folder, folder.parent / "twelve"


def test_a_fingerprint_never_changes_and_ignores_gain_and_offset():
    x = (np.arange(30_000) ** 2 % 1009).astype(np.float32)
    assert [one.hex() for one in of_samples(x)] == ["15ca89accb41"]
    assert of_samples(0.005 * x - 2) == of_samples(x) != of_samples(x[::-1])
    assert of_samples(np.zeros(5000)) == of_samples(np.full(5000, np.nan)) == set()


def test_what_it_was_trained_on_is_counted_and_left_out(cli, trained, tmp_path):
    folder, model = labelled_folder(tmp_path / "more", 16), trained[1]
    ran = cli("evaluate", folder, "--model", model, "--out", tmp_path)
    assert "trained on 12 of these 16 recordings. They are left out" in ran.out + ran.err
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["trained_on"] == {"recordings": 12, "included": False}
    assert metrics["labels"]["recordings"] == 4 and "An AUC needs 10" in ran.out
    ran = cli("evaluate", folder, "--model", model, "--include-trained")
    assert "flatter" in ran.out + ran.err and "16 recordings of 8 patients" in ran.out
    assert "--include-trained" in cli("evaluate", trained[0], "--model", model, status=2).err


def test_other_recordings_of_a_trained_patient_are_left_out_too(cli, trained, tmp_path):
    folder, model = labelled_folder(tmp_path / "more", 16), trained[1]
    labels = folder / "labels.csv"
    labels.write_text(labels.read_text().replace(",p6", ",p0"))
    ran = cli("evaluate", folder, "--model", model, "--out", tmp_path)
    assert "12 of these 16 recordings, and on the patients of 2 more" in ran.out + ran.err
    assert afgpu.evaluate(folder, model).predictions.record.tolist() == ["r014", "r015"]
    labels.write_text(labels.read_text().replace(",p7", ",p1"))
    assert "patients of 4 more" in cli("evaluate", folder, "--model", model, status=2).err


def test_it_is_known_as_an_array_in_other_units_and_after_fine_tuning(trained, tmp_path):
    lines = ["record,label"]
    for i in range(4):
        record(tmp_path / f"n{i}", ecg(10, af=bool(i % 2), seed=50 + i))
        lines.append(f"n{i},{'NA'[i % 2]}")
    (tmp_path / "labels.csv").write_text("\n".join(lines))
    tuned = afgpu.train(tmp_path, init=trained[1], epochs=1)
    signals = [afgpu.read(path).signal for path in (trained[0] / "r001", tmp_path / "n0")]
    signals = [1000 * x for x in (*signals, ecg(10, seed=77))]
    found = afgpu.evaluate(signals, tuned, labels=["A", "N", "N"], fs=250, units="uV")
    assert found["trained_on"]["recordings"] == 2 and found.predictions.record.tolist() == ["2"]


def test_an_auc_from_few_patients_is_not_given(trained):
    model = afgpu.load()
    learned = next(spec for spec in model.inputs if spec.learned)
    assert "AUC" in meaning_of(model, learned)
    model.provenance["calibration_patients"] = 4
    assert "AUC" not in meaning_of(model, learned)
    del model.provenance["calibration_patients"]
    model.provenance["calibration_records"] = 4  # as in a checkpoint of 0.2
    assert "AUC" not in meaning_of(model, learned)
    tuned = afgpu.train(labelled_folder(trained[0].parent / "few", 24), init="rr", epochs=1)
    assert not any("AUC" in meaning_of(tuned, spec) for spec in tuned.inputs)


def test_the_shipped_models_know_their_training_folds(data):
    items = find_labelled([data / "cinc2017"])[:60]
    training = {item for item in items if int(item.path.stem[1:]) % 5}
    for name in MODELS:
        expected = set() if name in ("rr", "dwt-anfis") else training
        assert trained_on(afgpu.load(name), items, ReadOptions()) == expected, name
    holter = find_labelled([data / "mitdb"])
    assert trained_on(afgpu.load(), holter, ReadOptions(lead="1")) == set(holter)
