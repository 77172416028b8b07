"""A threshold changes the calls just as the table of thresholds says that it will."""

import json

import numpy as np
import pytest

import afgpu
from afgpu.archive.annotations import write_rhythms
from afgpu.evaluation.thresholds import threshold_for
from helpers import FORMAT_1, ecg, labelled_folder, record, rows


def test_the_threshold_for_a_sensitivity_by_hand():
    of_af = np.array([0.0, 0.012345, 0.4, 0.9, 1.0])
    found = [threshold_for(wanted, of_af) for wanted in (0.2, 0.6, 0.61, 0.8, 0.81)]
    assert found == [0.999, 0.4, 0.0123, 0.0123, None]


@pytest.mark.parametrize("model", ["default", FORMAT_1])
def test_a_whole_recording_is_af_from_the_threshold_on(model):
    for x in (ecg(20), ecg(20, af=True)):
        p_af = afgpu.score(x, 250, model).p_af
        low, high = (afgpu.score(x, 250, model, threshold=p) for p in (p_af / 2, (1 + p_af) / 2))
        assert (low.label, low.af_burden, low.p_af) == ("af", 1, p_af)
        assert high.label in ("normal", "other") and not high.episodes
    assert afgpu.score(np.zeros(5000), 250, model, threshold=1e-9).label == "noisy"


@pytest.mark.parametrize("model", ["default", FORMAT_1])
def test_episodes_grow_as_the_threshold_falls(model):
    x = ecg(400, af=[(100, 250)])
    usual = afgpu.score(x, 250, model)
    low, half, high = (afgpu.score(x, 250, model, threshold=p) for p in (1e-7, 0.5, 1 - 1e-7))
    assert half.episodes == usual.episodes and low.af_burden > usual.af_burden > high.af_burden


def test_a_threshold_is_part_of_a_run(cli, tmp_path):
    score = "score", labelled_folder(tmp_path / "in", 2), "--out", tmp_path / "out"
    assert "between 0 and 1" in cli(*score, "--threshold", 50, status=2).err
    cli(*score, "--threshold", 1e-9)
    assert {row["label"] for row in rows(tmp_path / "out/records.csv")} == {"af", ""}
    assert "another --threshold" in cli(*score, status=2).err


def test_the_table_over_time_is_what_each_threshold_gives(tmp_path):
    record(tmp_path / "r", ecg(400, af=[(100, 250)]))
    write_rhythms(tmp_path / "r.atr", [(0, "N"), (110, "AFIB"), (260, "N")], 250)
    found = afgpu.evaluate(tmp_path, sensitivity=0.9)["rhythms"]
    for row in found["thresholds"][::11]:
        again = afgpu.evaluate(tmp_path, threshold=row["threshold"])["rhythms"]["overall"]
        assert row["ppv"] == pytest.approx(again["duration_ppv"][0], nan_ok=True)
    assert found["for_sensitivity"]["sensitivity"][0] >= 0.9


def test_the_named_threshold_reaches_the_sensitivity_on_real_records(data, cli, tmp_path):
    table = (data / "cinc2017/REFERENCE.csv").read_text().splitlines()[:500]
    (tmp_path / "some.csv").write_text("\n".join(table))
    evaluate = "evaluate", data / "cinc2017", "--labels", tmp_path / "some.csv", "--out", tmp_path
    evaluate = *evaluate, "--include-trained"  # no figure is reported, and AF is scarce
    ran = cli(*evaluate, "--sensitivity", 0.95)
    chosen = json.loads((tmp_path / "metrics.json").read_text())["labels"]["for_sensitivity"]
    assert f"--threshold {chosen['threshold']:g} reaches" in ran.out and "other patients" in ran.out
    cli(*evaluate, "--threshold", chosen["threshold"])
    overall = json.loads((tmp_path / "metrics.json").read_text())["labels"]["overall"]
    assert overall["af_sensitivity"] == chosen["sensitivity"] and chosen["sensitivity"][0] >= 0.95
    value, low, high = overall["af_specificity"]
    assert low < value == chosen["specificity"][0] < high
