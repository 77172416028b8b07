"""Training uses all that it counts, and no patient is on both sides of a split."""

import numpy as np
import pytest

import afgpu
from afgpu.datasets.labelled import FOUR
from afgpu.datasets.labels import find_labelled
from afgpu.io.recording import ReadOptions
from afgpu.training.data.corpus import StretchLoader
from helpers import ecg, labelled_folder, record, rows

QUICK = {"model": "transparent", "epochs": 1}


def test_a_short_lead_with_gaps_is_used_with_its_gaps_masked(tmp_path):
    labelled_folder(tmp_path, 8, 30)
    for at in range(8):
        x = ecg(30, af=bool(at % 2), seed=at)
        x[2500:2750] = np.nan
        record(tmp_path / f"r{at:03}", x)
    (stretch,) = StretchLoader(ReadOptions(), FOUR)(find_labelled([tmp_path])[0])
    assert stretch.size == 3000 and stretch.gaps == pytest.approx([10, 11], abs=0.02)
    provenance = afgpu.train(tmp_path, **QUICK).provenance
    assert (provenance["records"], provenance["examples"]) == (8, {"normal": 4, "af": 4})


def test_real_recordings_with_gaps_all_train(data):
    provenance = afgpu.train(data / "field3-other/gappy", **QUICK).provenance
    assert provenance["records"] + provenance["calibration_records"] == 12
    assert sum(provenance["examples"].values()) == provenance["records"]


def test_a_recording_that_cannot_be_used_is_named_and_not_counted(tmp_path):
    record(labelled_folder(tmp_path, 6) / "r000", np.full(2500, np.nan))
    with pytest.warns(UserWarning, match="left out .*r000"):
        assert afgpu.train(tmp_path, **QUICK).provenance["records"] == 5


@pytest.mark.parametrize(
    ("splits", "command"),
    [
        (("1", "2"), ("evaluate", "--model", "transparent", "--folds", 2)),
        (("1", "2"), ("evaluate", "--split", 1)),
        (("train", "test"), ("evaluate", "--split", "test")),
        (("train", "test"), ("train", "--out", "m")),
        (("train", "validation"), ("train", "--out", "m")),
    ],
)
def test_a_patient_on_both_sides_is_an_error(cli, tmp_path, monkeypatch, splits, command):
    monkeypatch.chdir(labelled_folder(tmp_path, 8))
    lines = [f"r{at:03},{'NA'[at % 2]},p{at // 2},{splits[at % 2]}" for at in range(8)]
    (tmp_path / "labels.csv").write_text("\n".join(["record,label,patient,split", *lines]))
    assert "4 of the patients in more than one" in cli(*command, ".", status=2).err


def test_real_folds_that_share_patients_are_refused(data):
    with pytest.raises(afgpu.UsageError, match="12 of the patients in more than one fold"):
        afgpu.evaluate(data / "field3-other/folds", "transparent", folds=2)


def test_cross_validation_leaves_out_what_its_starting_weights_were_trained_on(data):
    trained = [data / f"cinc2017/A0000{number}.hea" for number in (2, 6, 4, 7)]
    with pytest.raises(afgpu.UsageError, match="trained on"):
        afgpu.evaluate(trained, labels=["N", "N", "A", "N"], folds=2)


@pytest.mark.parametrize(("file", "name"), [("mine", "mine"), ("default", "default-tuned")])
def test_a_fine_tuned_model_has_its_files_name(cli, tmp_path, file, name):
    folder, path = labelled_folder(tmp_path / "in", 4), tmp_path / f"{file}.safetensors"
    cli("train", folder, "--init", "transparent", "--epochs", 1, "--out", path)
    cli("score", folder, "--model", path, "--out", tmp_path / "scored")
    assert {row["model"] for row in rows(tmp_path / "scored/records.csv")} == {name}
