"""Episodes, edges, beats and the two standards, against figures worked out by hand."""

import json

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

import afgpu
from afgpu import Episode, Result
from afgpu.archive.annotations import write_marks, write_rhythms
from afgpu.evaluation.beats import KINDS, beat_metrics, tally_beats
from afgpu.evaluation.rhythms import summary, tally
from afgpu.evaluation.standards import choose_standard
from afgpu.io.formats.wfdb_annotations import (
    Annotations,
    read_annotations,
)
from afgpu.io.spans import between, inside, union
from helpers import ecg, record

NONE, BEATS = np.empty((0, 2)), np.arange(1000) + 0.5


def measured(rhythms, calls, standard=None):
    notes = Annotations(250, 1000, BEATS, NONE, rhythms, NONE, np.full(1000, "N"))
    episodes = tuple(Episode(*span, 1.0) for span in calls)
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
        NONE,
        BEATS,
        notes.beat_types,
    )
    found = summary([tally(notes, result, choose_standard(standard))], ["a"])
    return found | {name: value for name, (value, *_) in found["overall"].items()}


def test_every_reference_episode_counts_and_is_banded_by_length():
    rhythms = (100, 200, "AFIB"), (300, 310, "AFIB"), (400, 403, "AFIB"), (500, 520, "AFIB")
    found = measured(rhythms, [(102, 195), (500, 521), (700, 710)])
    assert (found["episodes"], found["episode_sensitivity"]) == (4, 2 / 4)
    assert found["episode_sensitivity_under_30s"] == 1 / 3
    assert found["episode_sensitivity_over_5s"] == 2 / 3
    assert (found["episode_sensitivity_over_30s"], found["episode_ppv_over_30s"]) == (1, 1)
    assert (found["episode_ppv"], found["episode_ppv_under_30s"]) == (2 / 3, 1 / 2)
    assert (found["onset_error_beats"], found["offset_error_beats"]) == (1, 3)


def test_the_ends_of_a_record_are_not_edges():
    found = measured([(0, 200, "AFIB")], [(0, 207)])
    assert np.isnan(found["onset_error_beats"])
    assert found["edge_error_beats"] == 7


def test_ec57_skips_five_minutes_and_counts_a_call_in_flutter_as_false():
    rhythms = (100, 200, "AFIB"), (280, 400, "AFIB"), (600, 700, "AFL")
    found = measured(rhythms, [(250, 350), (600, 700)], "ec57")
    assert (found["episodes"], found["episode_sensitivity"], found["episode_ppv"]) == (1, 1, 0.5)
    assert (found["duration_sensitivity"], found["duration_ppv"]) == (50 / 100, 50 / 150)


def test_under_ec57_af_that_is_called_in_noise_is_false(tmp_path):
    record(tmp_path / "r", ecg(600, af=[(400, 500)]))
    write_rhythms(tmp_path / "r.atr", [(0, "N"), (390, "NOISE"), (510, "N")], 250)
    own, ec57 = (afgpu.evaluate(tmp_path, standard=one).predictions for one in (None, "ec57"))
    assert (own.false_af_s[0], ec57.false_af_s[0]) == pytest.approx((0, 100), abs=3)


def test_beat_types_by_hand():
    times = np.arange(10.0)
    notes = Annotations(250, 10, times, NONE, ((7.5, 10, "AFIB"),), NONE, np.array([*"NNSSVVFNNN"]))
    found_s = np.array([0, 0.5, 1.1, 2, 3, 4, 5.2, 6, 7, 8, 9])
    found = beat_metrics(tally_beats(notes, found_s, np.array([*"NVNSNVVVSSN"]), 0), KINDS)
    assert (found["beat_sensitivity"], found["beat_ppv"]) == (9 / 10, 9 / 11)
    assert (found["v_beat_sensitivity"], found["v_beat_ppv"]) == (1 / 2, 1 / 3)
    assert (found["s_beat_sensitivity"], found["s_beat_ppv"]) == (1 / 2, 1 / 2)


def test_under_ec57_beats_are_classed_as_bxb_classes_them(tmp_path):
    symbols, texts = [*"NjeAF/+AN+"], [""] * 6 + ["(AFIB", "", "", "(N"]
    wfdb.wrann(
        "r", "atr", 250 * np.arange(1, 11), symbols, aux_note=texts, fs=250, write_dir=str(tmp_path)
    )
    notes, called = read_annotations(tmp_path / "r", "atr"), np.array([*"NSNSSSSS"])
    own, bxb = (tally_beats(notes, notes.beats, called, 0, as_bxb) for as_bxb in (False, True))
    counts = "s_beat_marked", "s_beat_called", "s_beat_agreed"
    assert [own[name] for name in counts] == [1, 2, 1]
    assert [bxb[name] for name in counts] == [4, 5, 3]


def test_any_rhythm_mark_ends_a_rhythm(tmp_path):
    marks = np.array([0, 250, 500, 750, 1000, 2500])
    texts = ["(AFIB", ")", "(AFIB", "(AFIB", "None", "(N"]
    wfdb.wrann("r", "atr", marks, ["+"] * 6, aux_note=texts, fs=250, write_dir=str(tmp_path))
    assert read_annotations(tmp_path / "r", "atr").spans("AFIB").tolist() == [[0, 1], [2, 4]]


def test_wfdb_python_reads_the_beats_that_are_written(tmp_path):
    times, types = np.array([0.2, 1.0, 9.0, 9.6, 90_000.0]), np.array([*"NSVQN"])
    write_marks(tmp_path / "r.qrs", times, types, 250)
    theirs = wfdb.rdann(str(tmp_path / "r"), "qrs")
    assert (theirs.fs, theirs.symbol) == (250, [*"NSVQN"])
    assert theirs.sample.tolist() == (250 * times).tolist()
    assert read_annotations(tmp_path / "r", "qrs").beat_types.tolist() == [*"NSVQN"]


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 9)), max_size=8))
def test_union_and_its_complement_equal_a_count_of_seconds(pairs):
    spans, seconds = union(np.array([(a, a + n) for a, n in pairs])), np.arange(50) + 0.5
    covered = [any(a < second < a + n for a, n in pairs) for second in seconds]
    assert inside(seconds, spans).tolist() == covered
    assert (~inside(seconds, between(spans, 0, 50))).tolist() == covered


def test_the_command_takes_a_standard_and_says_what_it_leaves_out(cli, tmp_path):
    record(tmp_path / "in/r", ecg(600, af=[(400, 500)]))
    marks = [(0, "N"), (400, "AFIB"), (500, "N"), (550, "AFIB"), (555, "N")]
    write_rhythms(tmp_path / "in/r.atr", marks, 250)
    assert "Flutter is left out" in cli("evaluate", tmp_path / "in").out
    cli("evaluate", tmp_path / "in", "--standard", "cpsc2021", "--out", tmp_path)
    found = json.loads((tmp_path / "metrics.json").read_text())["rhythms"]
    assert (found["episodes"], found["episodes_found"]) == (2, 1)
    assert found["overall"]["cpsc2021_score"][0] >= 1
    assert "ec57 or cpsc2021" in cli("evaluate", tmp_path / "in", "--standard", "x", status=2).err
    cli("evaluate", tmp_path / "in", "--standard", "ec57", "--flutter", "af", status=2)
