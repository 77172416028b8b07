"""Floors under the shipped models, on real recordings that they were not trained on."""

from collections import Counter

import pytest

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.datasets.labels import find_labelled
from afgpu.evaluation.evaluate import evaluate, score_labelled
from afgpu.evaluation.standards import Standard
from scripts import datasets
from scripts.accuracy.judging import cross_validated
from scripts.accuracy.waves import p_wave_counts


def metrics(items, model="default", **options):
    return evaluate(score_labelled(Analyser(ScoreOptions(model, **options)), items)).metrics


@pytest.mark.parametrize(("model", "floor"), [("default", 0.84), ("transparent", 0.80)])
def test_the_cinc_test_fold(data, model, floor):
    found = metrics(datasets.fold("cinc2017", "test"), model)["labels"]
    assert found["recordings"] == 1367
    assert found["overall"]["mean_f1"][0] >= floor


def test_flutter_and_af_in_the_rdb_test_fold(data):
    found = metrics(datasets.rdb("test"))
    assert found["atrial_flutter"]["overall"]["f1"][0] >= 0.68
    assert found["labels"]["overall"]["af_f1"][0] >= 0.9


def test_the_p_waves_of_the_rdb_test_fold(data):
    paths = (item.path for item in datasets.rdb("test"))
    counts = sum(
        (p_wave_counts(one, afgpu.score(one, lead="II").p_waves) for one in paths), Counter()
    )
    assert counts["hit"] / counts["marked"] >= 0.965
    assert counts["true"] / counts["called"] >= 0.9


def test_the_episodes_of_afdb(data):
    items = datasets.labelled("afdb-episodes")
    found = metrics(items, min_episode_s=5)["rhythms"]["overall"]
    assert found["duration_f1"][0] >= 0.965
    assert found["matched_episode_f1"][0] >= 0.85


def test_beats_alone_on_afdb(data):
    judged = score_labelled(
        Analyser(ScoreOptions(beats="qrs")), find_labelled([data / "afdb-beats"])
    )
    found = evaluate(judged, Standard(flutter="other")).metrics["rhythms"]["overall"]
    assert found["duration_sensitivity"][0] >= 0.98
    assert found["duration_specificity"][0] >= 0.985


def test_the_rhythms_and_beats_of_mitdb(data):
    """The shipped model was trained on these and PTB-XL, so their floors are not figures."""
    found = metrics(datasets.labelled("mitdb"))["rhythms"]["overall"]
    assert found["duration_f1"][0] >= 0.94
    assert min(found[f"beat_{side}"][0] for side in ("sensitivity", "ppv")) >= 0.998
    assert min(found[f"v_beat_{side}"][0] for side in ("sensitivity", "ppv")) >= 0.93


def test_the_cross_validated_holter_figure(data):
    found = evaluate(cross_validated("default", "holter")).metrics["rhythms"]
    assert found["patients"] == 30 and found["overall"]["duration_f1"][0] >= 0.905


def test_the_cross_validated_ptbxl_figure(data):
    found = evaluate(cross_validated("default", "ptbxl")).metrics["labels"]
    assert found["recordings"] > 3100 and found["overall"]["af_f1"][0] >= 0.89


def test_af_in_ptbxl(data):
    assert metrics(datasets.labelled("ptbxl-filtered"))["labels"]["overall"]["af_f1"][0] >= 0.92


@pytest.mark.parametrize(("name", "most"), [("default", 20), ("transparent", 24), ("rr", 24)])
def test_the_rules_have_few_inputs(name, most):
    assert len(afgpu.load(name).inputs) <= most
