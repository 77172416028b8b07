"""Pauses, runs, flutter and ventricular rhythms: on simulated signals, and on real ones."""

import numpy as np
import pytest
import torch

import afgpu
from afgpu.analysis.events import fast_runs, spans_of
from afgpu.datasets.simulate import simulate
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.spans import lengths, overlaps, union
from helpers import ecg, fluttering, record, rows, with_pause

FS = 250


def kinds(result):
    return [event.kind for event in result.events]


@pytest.mark.parametrize(("seconds", "pause_s"), [(30, 4), (200, 4), (200, 12), (400, 45)])
@pytest.mark.parametrize("p_waves", [False, True])
def test_a_pause_has_its_length_and_is_never_plainly_normal(seconds, pause_s, p_waves):
    x, (start_s, end_s) = with_pause(seconds, seconds / 3, pause_s, p_waves)
    result = afgpu.score(x, FS)
    assert result.events[0] == pytest.approx(("pause", start_s, end_s, None), abs=0.1)
    assert kinds(result) == ["pause"] + ["blocked_p"] * p_waves
    assert result.summary.longest_pause.value == pytest.approx(end_s - start_s, abs=0.1)
    assert (result.label, result.analysed_s) == ("other", pytest.approx(seconds, abs=0.5))
    assert ("lost contact" in result.notes[0]) != p_waves


def test_a_pause_may_outlast_a_block_and_the_recording():
    x, (start_s, _) = with_pause(5000, 600, 4500, p_waves=False)
    result = afgpu.score(x, FS)
    assert result.events == (pytest.approx(("pause", start_s, 5000, None), abs=0.1),)
    assert "lost contact" in result.notes[0]
    assert result.analysed_s == pytest.approx(600, abs=5)


@pytest.mark.parametrize("seconds", [40, 200])
@pytest.mark.parametrize("filling", ["nan", "held", "line", "rounded line", "noise"])
def test_what_was_not_recorded_or_is_loud_is_no_pause(seconds, filling):
    x, lost = ecg(seconds), slice(15 * FS, 20 * FS)
    line = np.linspace(x[lost.start], x[lost.start] + 0.2, 5 * FS)
    noise = np.random.default_rng(0).normal(0, 0.6, 5 * FS)
    fillings = {"nan": np.nan, "held": x[lost.start], "line": line, "noise": noise}
    x[lost] = (fillings | {"rounded line": (line * 200).round() / 200})[filling]
    result = afgpu.score(x, FS)
    assert (result.label, kinds(result)) == ("normal", [])
    assert result.summary.longest_pause.value < 2
    assert result.analysed_s < seconds - 3 or filling == "noise"


def test_an_overloaded_lead_shows_no_pause_beside_another_that_beats(data):
    path = data / "mitdb" / "208.hea"  # its first lead is blind from 1,383.5 to 1,388 s
    assert "pause" not in kinds(afgpu.score(path))
    assert "lost contact" in afgpu.score(path, lead=0).notes[0]


def test_the_asystole_after_a_shock_is_a_pause_though_every_lead_drifts(data):
    events = afgpu.score(data / "vfdb" / "430.hea").events
    assert any(kind == "pause" and start < 528 and end > 534 for kind, start, end, _ in events)


def test_a_wandering_baseline_hides_no_long_interval(data):
    longest = afgpu.score(data / "mitdb" / "207.hea").summary.longest_pause
    assert longest.time_s == pytest.approx(1644, abs=0.5)
    assert longest.value == pytest.approx(2.51, abs=0.15)  # as annotated; beats match in 150 ms


@pytest.mark.parametrize(
    ("af", "flutter", "events", "unclear"),
    [(0.3, 0.4, ["flutter"], False), (0.4, 0.3, [], True), (0.1, 0.3, [], False)],
)
def test_a_split_between_af_and_flutter_is_never_a_silent_other(af, flutter, events, unclear):
    model = afgpu.load()
    shares = {"af": af, "flutter": flutter, "other": 1 - af - flutter}
    chances = torch.tensor([shares.get(name, 0.0) for name in model.outcomes])
    model.outcome_probabilities = lambda x: chances.expand(*x.shape[:-1], -1)
    result = afgpu.score(ecg(20), FS, model=model)
    assert (result.label, kinds(result)) == ("other", events)
    assert any("unclear which" in note for note in result.notes) == unclear


@pytest.mark.parametrize("seconds", [20, 300])
def test_ventricular_flutter_is_an_event_and_not_noise(seconds):
    x, first, last = ecg(seconds), round(0.4 * seconds * FS), round(0.95 * seconds * FS)
    time = np.arange(last - first) / FS
    x[first:last] = (
        0.7 * np.sin(2 * np.pi * 4.4 * time + np.sin(2 * time)) * (1 + 0.3 * np.sin(time))
    )
    result = afgpu.score(x, FS)
    ((kind, start_s, end_s, _),) = result.events
    assert (kind, start_s, end_s) == pytest.approx(("ventricular", first / FS, last / FS), abs=2.5)
    assert result.label == "other" and "ventricular tachycardia" in result.notes[0]
    assert result.analysed_s > 0.8 * seconds


@pytest.mark.parametrize("seconds", [15, 200])
@pytest.mark.parametrize(("atrial_bpm", "ratio"), [(300, 4), (255, 3)])
def test_flutter_is_other_with_its_atrial_rate_or_else_counts_as_af(seconds, atrial_bpm, ratio):
    x = fluttering(seconds, atrial_bpm, ratio)
    result, counted = afgpu.score(x, FS), afgpu.score(x, FS, flutter="af")
    assert (result.label, kinds(result), result.af_burden) == ("other", ["flutter"], 0)
    assert list(result.probabilities) == ["normal", "af", "other", "noisy"]
    assert sum(result.probabilities.values()) == pytest.approx(1, abs=1e-3)
    assert result.probabilities["other"] >= result.p_flutter - 1e-3 > 0.5
    assert result.flutter_burden > 0.95 and "flutter" in result.notes[0]
    assert result.atrial_rate_bpm == pytest.approx(atrial_bpm, rel=0.03)
    assert result.events[0].heart_rate_bpm == pytest.approx(atrial_bpm / ratio, abs=1)
    assert (counted.label, len(counted.episodes), kinds(counted)) == ("af", 1, ["flutter"])
    assert counted.af_burden > 0.95


def test_an_explanation_of_flutter_has_four_outputs_that_add_up():
    why = afgpu.explain(fluttering(15, 300, 4), FS)
    assert why.label == "other" and why.rules[0].text.endswith("THEN flutter")
    chances = np.exp(why.outputs) / np.exp(why.outputs).sum()
    assert chances == pytest.approx(list(why.probabilities.values()), abs=1e-4)
    assert sum(rule.contribution for rule in why.rules) == pytest.approx(why.outputs, abs=1e-3)
    by_input = why.baseline + sum(one.contribution for one in why.inputs)
    assert by_input == pytest.approx(why.outputs, abs=1e-3)


def test_the_atrial_rate_is_that_of_the_waves_and_is_empty_without_any():
    x = ecg(60, af=True)
    for hertz in (5.3, 7.6):
        turns = (
            hertz * np.arange(len(x)) / FS
            + np.random.default_rng(0).normal(0, 0.01, len(x)).cumsum()
        )
        result = afgpu.score(x + 0.08 * np.sin(2 * np.pi * turns), FS, flutter="af")
        assert result.atrial_rate_bpm == pytest.approx(60 * hertz, rel=0.03)
    faint = afgpu.score(0.1 * x, FS)
    assert (faint.label, faint.atrial_rate_bpm) == ("af", None)
    assert afgpu.score(ecg(60), FS).atrial_rate_bpm is None


def test_a_model_that_does_not_know_flutter_says_nothing_of_it():
    assert afgpu.score(ecg(), FS, "transparent").flutter_burden is None
    with pytest.raises(afgpu.UsageError, match="does not know flutter"):
        afgpu.score(ecg(), FS, "transparent", flutter="af")


def test_a_run_is_three_beats_over_100_a_minute_with_no_gap():
    beats = np.cumsum([1, 0.5, 0.5, 0.5, 1, 0.5, 0.5, 1, 0.7, 0.7, 0.7, 1, 0.4, 0.4, 0.4])
    chosen = np.array([0, 1, 1, 1, 0, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1], bool)
    joined = np.arange(14) != 13
    assert list(fast_runs("v_run", beats, chosen, joined)) == [("v_run", 1.5, 2.5, 120)]


def test_events_reach_the_tables_the_annotations_and_the_report(cli, tmp_path):
    record(tmp_path / "in/pause", with_pause(100, 40, 5, p_waves=True)[0])
    record(tmp_path / "in/flutter", fluttering(100, 300, 4))
    command = "score", tmp_path / "in", "--out", tmp_path / "out"
    assert "Events: 1 blocked_p, 1 flutter, 1 pause." in cli(*command, "--annotations").out
    flutter, pause, _ = rows(tmp_path / "out/events.csv")
    assert list(pause) == ["record", "kind", "start_s", "end_s", "heart_rate_bpm"]
    assert (pause["kind"], pause["heart_rate_bpm"], flutter["heart_rate_bpm"]) == (
        "pause",
        "",
        "75",
    )
    fluttered, paused = rows(tmp_path / "out/records.csv")
    assert float(fluttered["flutter_burden"]) > 0.95 and float(paused["flutter_burden"]) == 0
    assert read_annotations(tmp_path / "out/annotations/flutter", "af").rhythms[0][2] == "AFL"
    assert "--flutter" in cli(*command, "--flutter", "af", status=2).err
    _, events = afgpu.score_files(tmp_path / "in", with_events=True)
    assert events.kind.tolist() == ["flutter", "pause", "blocked_p"]
    page = afgpu.write_report(tmp_path / "in/pause.hea", tmp_path / "a.html").read_text("utf-8")
    assert '<a href="#event-1">Pause</a>' in page and '<section id="event-1">' in page


def test_a_long_interval_in_a_list_of_beats_may_be_a_pause_or_missed_beats(tmp_path):
    rr = np.diff(simulate(200, FS).beats_s)
    rr[100] = 4.0
    np.savetxt(tmp_path / "rr.txt", 1000 * rr)
    result = afgpu.score(tmp_path / "rr.txt", model="rr")
    assert kinds(result) == ["pause"] and "missed" in " ".join(result.notes)


def test_the_ventricular_rhythms_of_vfdb_are_events(data):
    """The shipped model was trained on these, so this is a floor and not a figure."""
    found_s = total_s = 0
    for name in ("421", "422", "614"):
        truth = read_annotations(data / "vfdb" / name, "atr").ventricular
        truth, events = truth[lengths(truth) >= 10], afgpu.score(data / "vfdb" / name).events
        called = union(spans_of(events, "ventricular"), spans_of(events, "v_run"))
        found_s, total_s = found_s + overlaps(truth, called).sum(), total_s + lengths(truth).sum()
    assert found_s / total_s > 0.9


def test_runs_in_mitdb_are_found_and_evaluated(data):
    records = [data / "mitdb/205.hea", data / "mitdb/209.hea"]
    found = afgpu.evaluate(records, include_trained=True)["rhythms"]["events"]
    for kind in ("s_run", "v_run"):
        assert found[kind]["found"] >= 0.7 * found[kind]["annotated"] > 0
        assert found[kind]["true"] >= 0.7 * found[kind]["called"]
