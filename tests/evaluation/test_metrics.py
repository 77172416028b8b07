import json

import numpy as np
import pytest
import scipy.stats
import sklearn.metrics
from hypothesis import given
from hypothesis import strategies as st

from afgpu.analysis.result import Episode, Result
from afgpu.archive.annotations import write_rhythms
from afgpu.datasets.labelled import FOUR, Labelled
from afgpu.evaluation.metrics import by_patient, calibration_error
from afgpu.evaluation.recordings import Predictions
from afgpu.evaluation.rhythms import summary, tally
from afgpu.evaluation.splits import patient_folds
from afgpu.evaluation.standards import Standard
from afgpu.io.formats.wfdb_annotations import Annotations
from afgpu.io.spans import overlaps
from helpers import ecg, labelled_folder, record, rows

NONE = np.empty((0, 2))


def test_class_metrics_equal_scikit_learn():
    rng, names = np.random.default_rng(0), np.array(FOUR)
    p = rng.dirichlet(np.ones(4), 300).round(2)
    truth, called = names[(p + rng.random(p.shape) / 2).argmax(1)], names[p.argmax(1)]
    found = Predictions(FOUR, truth, called, p, [str(i) for i in range(300)]).summary()
    theirs = sklearn.metrics.classification_report(truth, called, output_dict=True)
    for at, name in enumerate(FOUR):
        ours, auc = found["classes"][name], sklearn.metrics.roc_auc_score(truth == name, p[:, at])
        expected = [theirs[name][key] for key in ("recall", "precision", "f1-score")]
        assert [ours[key] for key in ("sensitivity", "ppv", "f1", "auc")] == pytest.approx(
            [*expected, auc]
        )
    mean, low, high = found["overall"]["mean_f1"]
    assert (
        low < mean == pytest.approx(np.mean([theirs[name]["f1-score"] for name in FOUR[:3]]))
        and mean < high
    )
    assert found["confusion"]["af"]["other"] == ((truth == "af") & (called == "other")).sum()


def test_calibration_error_by_hand():
    right, sure = np.array([1, 1, 1, 0, 1, 0]) > 0, np.array([0.9, 0.9, 0.9, 0.9, 0.5, 0.5])
    assert calibration_error(right, sure) == pytest.approx(0.15 * 4 / 6)


def test_intervals_resample_patients_and_not_rows():
    x = np.repeat([0.0, 1.0, 0.0, 1.0], 100)
    _, low, high = by_patient(lambda rows: {"m": x[rows].mean()}, np.repeat(list("abcd"), 100))["m"]
    assert high - low > 0.5


@given(*[st.lists(st.integers(0, 60), unique=True, max_size=12)] * 2)
def test_overlaps_equal_a_count_of_seconds(a, b):
    spans, others = (np.sort(edges)[: len(edges) // 2 * 2].reshape(-1, 2) for edges in (a, b))
    covered = {second for start, end in others for second in range(start, end)}
    assert overlaps(spans, others).tolist() == [len(covered & set(range(*span))) for span in spans]


@pytest.mark.parametrize(
    ("flutter", "sensitivity", "ppv"),
    [("exclude", 0.4, 80 / 130), ("af", 0.6, 180 / 230), ("other", 0.4, 80 / 230)],
)
def test_episode_metrics_by_hand(flutter, sensitivity, ppv):
    rhythms = (100, 200, "AFIB"), (300, 400, "AFL"), (600, 700, "AFIB")
    notes = Annotations(250, 1000, np.empty(0), NONE, rhythms, NONE)
    episodes = tuple(Episode(*span, 1.0) for span in ((120, 200), (300, 400), (800, 850)))
    result = Result(
        "default",
        "af",
        1.0,
        {},
        episodes,
        1000.0,
        "II",
        250,
        (),
        np.array([[600, 700]]),
        np.empty(0),
    )
    found = summary([tally(notes, result, Standard(flutter=flutter))], ["a"])["overall"]
    assert (found["duration_sensitivity"][0], found["duration_ppv"][0]) == pytest.approx(
        (sensitivity, ppv)
    )
    assert found["episode_ppv"][0] == pytest.approx(
        {"exclude": 1 / 2, "af": 2 / 3, "other": 1 / 3}[flutter]
    )


@given(st.lists(st.integers(0, 15), min_size=20, max_size=60).filter(lambda p: len(set(p)) >= 3))
def test_no_patient_is_in_two_folds(patients):
    items = [Labelled(str(i), None, str(p), FOUR[i % 3]) for i, p in enumerate(patients)]
    folds = patient_folds(items, 3)
    assert sum(map(len, folds)) == len(items)
    assert sum(len({item.patient for item in fold}) for fold in folds) == len(set(patients))


def test_evaluate_takes_labels_and_annotations_together(cli, tmp_path):
    record(labelled_folder(tmp_path / "in", 6) / "long", ecg(400, af=[(100, 250)]))
    write_rhythms(tmp_path / "in/long.atr", [(0, "N"), (100, "AFIB"), (250, "N")], 250)
    cli("evaluate", tmp_path / "in", "--out", tmp_path)
    found = json.loads((tmp_path / "metrics.json").read_text())
    assert found["labels"]["overall"]["af_f1"][0] == 1
    assert found["rhythms"]["overall"]["duration_f1"][0] > 0.97
    assert {path.name for path in tmp_path.glob("*.png")} == {"evaluation.png", "burden.png"}


def test_compare_equals_scipy_on_the_feature_table(cli, tmp_path):
    folder = labelled_folder(tmp_path / "in", 8)
    cli("features", folder, "--set", "dwt", "--out", tmp_path / "f.csv")
    energy = np.array([float(row["energy"]) for row in rows(tmp_path / "f.csv")]).reshape(4, 2, 2)
    groups = f"calm={folder}/*[0246].hea", f"wild={folder}/*[1357].hea"
    cli("compare", *groups, "--set", "dwt", "--per-window", "--out", tmp_path / "windows")
    expected = scipy.stats.ttest_ind(energy[:, 0].ravel(), energy[:, 1].ravel(), equal_var=False)
    assert float(rows(tmp_path / "windows/tests.csv")[0]["p"]) == pytest.approx(expected.pvalue)
    out = cli("compare", folder, "--set", "dwt", "--out", tmp_path / "patients").out
    assert "patient in sinus rhythm (4 patients)" in out
    paired = scipy.stats.ttest_rel(*energy.mean(-1).T)
    assert float(rows(tmp_path / "patients/tests.csv")[0]["p"]) == pytest.approx(paired.pvalue)
