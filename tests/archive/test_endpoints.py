"""Corrected tables, and what a trial counts: for each patient, and for each hour."""

import json
from datetime import date, time

import edfio
import numpy as np
import pandas as pd
import pytest
import wfdb

import afgpu
from helpers import ecg, fluttering, record, rows

HEADING = "record,start_s,end_s,label\n"


def test_corrected_tables_have_the_join_and_the_share_reviewed(cli, tmp_path):
    record(tmp_path / "in/a", ecg(600, af=[(100, 200), (300, 420)]))
    record(tmp_path / "in/b")
    (cohort := tmp_path / "cohort.csv").write_text("record,patient,arm\na,p1,x\nb,p1,x\n")
    score = (
        "score",
        tmp_path / "in",
        "--join",
        cohort,
        "--annotations",
        "--out",
        (out := tmp_path / "out"),
    )
    cli(*score)
    before = {path: path.read_bytes() for path in out.glob("*.csv")}
    assert "afgpu review writes it" in cli("correct", out, status=1).err
    (file := out / "corrections.csv").write_text(HEADING + "a,90,210,not_af\n")
    assert "to 1 recording of 2" in cli("correct", out).out
    assert all(path.read_bytes() == content for path, content in before.items())
    a, b = pd.read_csv(out / "corrected/records.csv").itertuples()
    assert (a.episodes, a.reviewed_share, a.arm, b.reviewed_share) == (1, 0.2, "x", 0)
    assert (a.af_burden, a.af_reviewed_share) == pytest.approx((0.2, 100 / 220), abs=0.01)
    assert [row["reviewed_share"] for row in rows(out / "corrected/episodes.csv")] == ["0.0"]
    (patient,) = pd.read_csv(out / "corrected/patients.csv").itertuples()
    assert (patient.episodes, patient.first_episode_record) == (1, "a")
    assert (patient.af_s, patient.first_episode_s) == pytest.approx((120, 300), abs=3)
    assert patient.reviewed_share == pytest.approx(120 / 630, abs=1e-4)
    assert wfdb.rdann(str(out / "corrected/annotations/a"), "af").aux_note.count("(AFIB") == 1

    report = "report", out, "--corrections", file, "--out"
    assert "afgpu correct" in cli(*report, tmp_path / "corrected.csv", status=2).err
    cli(*report, page := tmp_path / "all.html")
    assert "out/corrected/records.csv" in page.read_text() and "out/records" not in page.read_text()
    file.write_text(HEADING + "a,0,600,not_af\n")
    cli(*report, page)
    assert "records.csv" not in page.read_text()  # they are out of date
    record(tmp_path / "in/c")
    cli(*score)
    assert [row["label"] for row in rows(out / "corrected/records.csv")] == ["not_af"] + [
        "normal"
    ] * 2


def test_confirming_every_call_changes_no_figure(data, tmp_path):
    paths = [data / f"mitdb/{name}.hea" for name in (201, 203)]
    tables = {"with_episodes": True, "with_events": True}
    records, episodes, events = afgpu.score_files(paths, tmp_path, **tables)
    lines = [f"{one.record},{one.start_s},{one.end_s},af" for one in episodes.itertuples()]
    (tmp_path / "corrections.csv").write_text(HEADING + "\n".join(lines))
    now = afgpu.corrected(tmp_path, **tables)
    same = records.columns.drop(["message", "analysed_s", "af_burden"])  # as noise in AF becomes AF
    pd.testing.assert_frame_equal(now[0][same], records[same])
    pd.testing.assert_frame_equal(now[1][episodes.columns], episodes)
    pd.testing.assert_frame_equal(now[2][events.columns], events)


def test_the_counts_of_beats_are_those_of_the_annotations(data, tmp_path):
    paths = [data / f"mitdb/{name}.hea" for name in (201, 203)]
    for one in afgpu.score_files(paths, tmp_path, annotations=True).itertuples():
        symbols = wfdb.rdann(str(tmp_path / "annotations" / one.record), "qrs").symbol
        assert (symbols.count("S"), symbols.count("V")) == (one.s_beats, one.v_beats)
        assert len(symbols) - symbols.count("Q") <= one.beat_count <= len(symbols)


def test_both_reports_use_the_options_of_the_run(cli, tmp_path):
    path = record(
        tmp_path / "in/a", np.concatenate([ecg(120), fluttering(60, 300, 4), ecg(120, af=True)])
    )
    out, page = tmp_path / "out", tmp_path / "page.html"
    called, events = afgpu.score_files(path, out, flutter="af", with_events=True)
    (flutter,) = events.query("kind == 'flutter'").itertuples()
    (file := out / "corrections.csv").write_text(
        f"{HEADING}a,{flutter.start_s},{flutter.end_s},flutter"
    )
    burden = afgpu.corrected(out).af_burden[0]
    assert burden == pytest.approx(called.af_burden[0], abs=1e-4) and burden > 0.55
    cli("report", path, "--corrections", file, "--out", page)
    assert f"AF burden, corrected</dt><dd>{burden:.1%}" in page.read_text()
    cli("report", out, "--corrections", file, "--out", page)
    assert str(burden) in page.read_text()
    ran = cli("report", path, "--corrections", file, "--threshold", 0.9, "--out", page, status=2)
    assert "another --threshold" in ran.err


def edf(path, signal, day, start=time(23, 58), fs=250):
    path.parent.mkdir(exist_ok=True)
    leads = [edfio.EdfSignal(signal, fs, label="ECG")]
    edfio.Edf(leads, recording=edfio.Recording(startdate=day), starttime=start).write(path)


def test_hours_add_up_and_are_the_clock_s_with_times(tmp_path):
    signal = np.tile(ecg(600, 100, [(100, 220)], bpm=60), 7)
    edf(tmp_path / "a.edf", signal, date(2024, 3, 2), time(23, 30), 100)
    records, hours = afgpu.score_files(tmp_path / "a.edf", tmp_path / "out", with_hours=True)
    assert hours[["hour", "start_s", "end_s"]].values.tolist() == [[0, 0, 3600], [1, 3600, 4200]]
    assert hours.af_burden.tolist() == pytest.approx([0.2, 0.2], abs=0.01)
    assert hours.af_burden @ hours.analysed_s == pytest.approx(4200 * records.af_burden[0], abs=0.1)
    assert hours.heart_rate_bpm.tolist() == pytest.approx([records.heart_rate_bpm[0]] * 2, abs=1)
    row = json.loads((journal := tmp_path / "out/journal.jsonl").read_text())
    del row["hours"], row["beat_count"]  # as in earlier formats
    journal.write_text(json.dumps(row) + "\n")
    again = afgpu.score_files(tmp_path / "a.edf", tmp_path / "out", with_hours=True)
    pd.testing.assert_frame_equal(again[1], hours, atol=2e-5)
    assert again[0].equals(records)
    _, by_clock = afgpu.score_files(tmp_path / "a.edf", times=True, with_hours=True)
    assert by_clock.start_time.str[11:16].tolist() == ["23:30", "00:00"]


@pytest.fixture
def trial(tmp_path):
    """Day 90 after 1 January 2024 is 31 March, and each recording begins at 23:58."""
    signals = ecg(30), ecg(30, af=True), ecg(240, af=[(60, 180)])
    visits = {"z": (1, 2, 10), "y": (2, 3, 31), "x": (1, 6, 1), "b1": (1, 2, 10), "b2": (0, 7, 1)}
    for name, (at, month, day) in (visits | {"c": (0, 2, 1)}).items():
        edf(tmp_path / f"in/{name}.edf", signals[at], date(2024, month, day))
    return tmp_path


def cohort(folder, columns, *cells):
    names = zip(("z", "y", "x", "b1", "b2", "c"), "AAABBC", cells * (6 // len(cells)), strict=True)
    lines = [f"record,patient,{columns}", *map(",".join, names)]
    (folder / "cohort.csv").write_text("\n".join(lines))
    return folder / "cohort.csv"


def test_the_first_recurrence_after_blanking(cli, trial):
    table, out = cohort(trial, "ablation", "2024-01-01"), trial / "out"
    score = "score", trial / "in", "--join", table, "--out", out
    assert "--times" in cli(*score, "--blanking", 90, status=2).err
    cli(*score, "--times", "--blanking", 90)
    found = {row["patient"]: row for row in rows(out / "patients.csv")}
    names = "recurrence recurrence_day recurrence_record recurrence_s last_analysed_day".split()
    assert [found["A"][name] for name in names] == ["1", "91", "y", "120.0", "152"]
    assert (found["A"]["first_episode_time"], found["A"]["episodes"]) == (
        "2024-02-10T23:58:00.000",
        "3",
    )
    assert [found[name]["recurrence"] for name in "BC"] == ["0", ""]
    (out / "corrections.csv").write_text(HEADING + "y,0,240,not_af")
    _, patients = afgpu.corrected(out, with_patients=True)
    assert patients.set_index("patient").recurrence_day["A"] == 152
    _, patients = afgpu.corrected(out, blanking=30, with_patients=True)
    assert patients.set_index("patient").recurrence_day.dropna().to_dict() == {"A": 40, "B": 40}


def test_dates_are_read_as_people_type_them_or_refused(trial):
    def days(columns, cells, **options):
        join = {"join": cohort(trial, columns, cells), "blanking": 90, "with_patients": True}
        _, patients = afgpu.score_files(trial / "in", trial / "out", **join, **options)
        return patients.recurrence_day.dropna().tolist()

    for cells in ("13.01.2024,20.06.2024", "1/13/2024,6/20/24 2:30 PM", "13 Jan 2024,20240620"):
        assert days("ablation,Recording date", cells) == [159, 159]
    with pytest.raises(afgpu.UsageError, match="day or the month first"):
        days("ablation,ecg_date", "01/02/2024,2024-06-20")
    with pytest.raises(afgpu.UsageError, match=r"--blanking-from.*born, ablation"):
        days("born,ablation,ecg_date", "1950-01-01,2024-01-13,2024-06-20")
    cells = "1950-01-01,2024-01-13,2024-06-20"
    assert days("born,ablation,ecg_date", cells, blanking_from="ablation") == [159, 159]
