"""Patients from a joined table, two models on the same recordings, and where the calls disagree."""

import numpy as np
import pytest

import afgpu
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.paired import compare_calls
from afgpu.evaluation.recordings import Predictions
from helpers import ecg, labelled_folder, record, rows


def test_a_joined_table_gives_the_patients_and_the_test_split(tmp_path):
    folder = labelled_folder(tmp_path / "in", 8)
    lines = (f"r{at:03}.hea,s{at // 4},{'Test' if at >= 4 else 'train'}" for at in range(8))
    (table := tmp_path / "cohort.csv").write_text("\n".join(["file,Subject,split", *lines]))
    found = afgpu.evaluate(folder, join=table)
    assert found.predictions.record.tolist() == ["r004", "r005", "r006", "r007"]
    every = afgpu.evaluate(folder, join=table, split="all")["labels"]
    assert (found["labels"]["patients"], every["patients"], every["recordings"]) == (1, 2, 8)


def test_two_models_are_judged_on_what_trained_neither(cli, tmp_path):
    folder = labelled_folder(tmp_path / "in", 12)
    (first := folder / "first.csv").write_text(
        "\n".join((folder / "labels.csv").read_text().split()[:7])
    )
    afgpu.train(first, init="transparent", epochs=1, out=(tuned := tmp_path / "tuned.safetensors"))
    for pair in ((tuned, "transparent"), ("transparent", tuned)):
        ran = cli("evaluate", folder, "--model", pair[0], "--against", pair[1], "--out", tmp_path)
        assert "on the same 6 recordings" in ran.out
        predicted = rows(tmp_path / "predictions.csv")
        assert [row["record"] for row in predicted] == [f"r{at:03}" for at in range(6, 12)]
        assert all(row["against_prediction"] == row["label"] for row in predicted)


def test_the_interval_is_paired():
    """Both are wrong on the same 40 of 200, and the second on 10 more."""
    truth, classes = np.array(["af", "not_af"] * 100), ("not_af", "af")
    items = [Labelled(f"{at:03}", None, str(at), label) for at, label in enumerate(truth)]

    def calls(wrong, order):
        said = np.where(np.arange(200) < wrong, truth[::-1], truth)[order]
        own = [items[at] for at in order]
        return Predictions(classes, truth[order], said, np.full((200, 2), 0.5), [], None, own)

    found = compare_calls(calls(40, np.arange(200)), calls(50, np.arange(200)[::-1]))
    assert (found["model"]["accuracy"], found["against"]["accuracy"]) == (0.8, 0.75)
    margin = 1.96 * np.sqrt(0.05 * 0.95 / 200)
    assert found["difference"]["accuracy"] == pytest.approx(
        (0.05, 0.05 - margin, 0.05 + margin), abs=0.006
    )


def test_predictions_have_both_sides_episodes_and_a_page_shows_the_differences(tmp_path):
    record(tmp_path / "<b>a", ecg(600, af=[(100, 200), (300, 420)]))
    spans = "<b>a,100,200,af", "<b>a,500,540,af"
    (tmp_path / "labels.csv").write_text("\n".join(["record,start_s,end_s,label", *spans]))
    found = afgpu.evaluate(tmp_path, unlisted="not_af", against="rr", out=tmp_path / "out")
    (one,) = found.predictions.itertuples()
    assert (one.reference_episodes, one.reference_longest_s, one.reference_onset_s) == (2, 100, 100)
    assert (one.called_episodes, one.called_longest_s, one.called_onset_s) == pytest.approx(
        (2, 120, 100), abs=3
    )
    assert abs(found["against"]["rhythms"]["difference"]["duration_f1"][0]) < 0.05
    page = (tmp_path / "out/disagreements.html").read_text()
    assert (
        0
        < page.index("a: labelled not AF, called AF")
        < page.index("a: labelled AF, called not AF")
    )
    assert "<b>a" not in page and 'class="reference"' in page and 'class="model"' in page
