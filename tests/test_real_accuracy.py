"""Floors under the shipped models, on real recordings that they were not trained on."""

import pytest

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.datasets.labels import find_labelled
from afgpu.evaluation.evaluate import evaluate, judge
from afgpu.evaluation.standards import Standard


@pytest.mark.parametrize(("model", "floor"), [("default", 0.831), ("transparent", 0.80)])
def test_the_cinc_test_fold(data, model, floor):
    items = [i for i in find_labelled([data / "cinc2017"]) if int(i.path.stem[1:]) % 5 == 0]
    found = evaluate(judge(Analyser(ScoreOptions(model)), items)).metrics
    assert found["labels"]["recordings"] == 1367
    assert found["labels"]["overall"]["mean_f1"][0] >= floor


def test_beats_alone_on_afdb(data):
    judged = judge(Analyser(ScoreOptions(beats="qrs")), find_labelled([data / "afdb-beats"]))
    found = evaluate(judged, Standard(flutter="other")).metrics["rhythms"]["overall"]
    assert found["duration_sensitivity"][0] >= 0.98
    assert found["duration_specificity"][0] >= 0.985


@pytest.mark.parametrize("name", ["default", "transparent", "rr"])
def test_the_rules_have_at_most_24_inputs(name):
    assert len(afgpu.load(name).inputs) <= 24
