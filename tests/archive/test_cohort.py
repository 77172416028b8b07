"""Tables that join: clock times, a cohort's own columns, and its patients."""

from datetime import UTC, date, datetime, time, timedelta, timezone

import edfio
import pandas as pd
import pytest

import afgpu
from afgpu.io.discover import Source
from afgpu.io.record_names import RecordNames
from formats import WRITERS
from helpers import ecg, labelled_folder, record, rows

TEN = datetime(2024, 3, 2, 10)


def test_times_are_written_only_when_asked_for(cli, tmp_path):
    signal = edfio.EdfSignal(ecg(200, af=[(100, 200)]), 250, label="ECG")
    dated = {"recording": edfio.Recording(startdate=date(2024, 3, 2)), "starttime": time(23, 59)}
    edfio.Edf([signal], **dated).write(tmp_path / "a.edf")
    edfio.Edf([signal], starttime=time(8)).write(tmp_path / "b.edf")
    paths = tmp_path / "a.edf", tmp_path / "b.edf", record(tmp_path / "c")
    cli("score", *paths, "--out", tmp_path / "plain")
    assert not any(b"2024-" in path.read_bytes() for path in (tmp_path / "plain").iterdir())
    assert "start_time" not in rows(tmp_path / "plain/records.csv")[0]
    cli("score", *paths, "--times", "--out", tmp_path / "out")
    starts = [row["start_time"] for row in rows(tmp_path / "out/records.csv")]
    assert starts == ["2024-03-02T23:59:00", "08:00:00", ""]
    first, second = rows(tmp_path / "out/episodes.csv")
    began = datetime(2024, 3, 2, 23, 59) + timedelta(seconds=float(first["start_s"]))
    assert datetime.fromisoformat(first["start_time"]) == began and began.day == 3
    assert second["end_time"] == "08:03:20.000"


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("apple-de.csv", datetime(2024, 5, 1, 7, 30, 12, tzinfo=timezone(timedelta(hours=2)))),
        ("iso.csv", datetime(2024, 5, 1, 0, 0, 57, tzinfo=UTC)),
        ("withings.csv", TEN),
        ("midnight.csv", time(23, 59, 58)),
        ("rdsamp.csv", None),
        ("seconds.csv", None),
        ("a.edf", None),
    ],
)
def test_the_start_of_a_recording(tmp_path, name, start):
    WRITERS[name](tmp_path / name, ecg(6), 250)
    assert afgpu.read(tmp_path / name).start == start


def test_a_wfdb_header_s_date_is_day_first(tmp_path):
    header = record(tmp_path / "a")
    header.write_text(header.read_text().replace("\n", " 10:00:00 02/03/2024\n", 1))
    assert afgpu.read(header).start == TEN


def test_the_start_in_files_of_carts_and_recorders(data):
    names = "dicom_12lead.dcm ge_muse.xml hl7_aecg.xml kardia.atc labchart.txt opensignals.txt "
    names += "philips_sierra.xml scp_huffman.scp polar.hrm"
    found = afgpu.score_files([data / "field" / name for name in names.split()], times=True)
    assert found.start_time.str[:19].tolist() == [TEN.isoformat()] * 9


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("00001_lr", "00000/00001_lr"),
        ("records100/00000/00001_lr", "00000/00001_lr"),
        ("/db/records100/00000/00001_LR.dat", "00000/00001_lr"),
        (r"records100\00000\00001_lr.hea", "00000/00001_lr"),
        ("records500/00000/00001_lr", ""),
        ("night", "a/night b/night"),
        ("b/night.edf", "b/night"),
        ("7.0", "exams/007"),
        ("exams.h5/007", "exams/007"),
    ],
)
def test_a_recording_goes_by_its_name_its_path_and_their_ends(name, found):
    paths = "00000/00001_lr.hea a/night.edf b/night.edf exams.h5/007".split()
    records = "00000/00001_lr a/night b/night exams/007".split()
    sources = [Source(a, f"/db/records100/{b}") for a, b in zip(records, paths, strict=True)]
    assert [source.record for source in RecordNames(sources).find(name)] == found.split()


COHORT = """Cohort of 2024;;;;
file;Subject ID;age;label;=note
r000.hea;007;71;x;"two
lines"
r001;007;71;y;=1+1
sub/R002;8;-1.5;;
r009;9;50;;
broken;10;NA;;
"""


def test_a_table_is_joined_and_its_patients_are_summed(cli, tmp_path):
    folder, out = labelled_folder(tmp_path / "sub", 4), tmp_path / "out"
    (folder / "broken.edf").write_text("0")
    (table := folder / "cohort.csv").write_text(COHORT, "utf-16")
    ran = cli("score", folder, "--join", table, "--parquet", "--out", out, status=1)
    assert "to 4 recordings; 1 had no row. 1 row matched nothing" in ran.out
    assert "Skipped 1 file: it is a label table" in ran.out
    assert (out / "unmatched.txt").read_text() == "line 7: 'r009' matches no recording\n"
    found = {row["record"]: row for row in rows(out / "records.csv")}
    own = [found["r001"][name] for name in ("label", "label_joined", "patient", "'=note")]
    assert own == ["af", "y", "007", "'=1+1"] and found["r002"]["age"] == "-1.5"
    assert "cohort" not in found and found["r003"]["patient"] == ""
    assert [list(row.values())[:8] for row in rows(out / "patients.csv")] == [
        ["10", "1", "0", "0", "0.0", "", "", ""],
        ["007", "2", "2", "1", "20.0", "1", "0.5", "10.0"],
        ["8", "1", "1", "0", "10.0", "0", "0.0", "0.0"],
    ]
    assert pd.read_parquet(out / "records.parquet").age.dtype == float
    table.write_text(COHORT.replace(";8;", ";007;"))
    cli("score", folder, "--out", out, status=1)  # the join is kept up to date
    assert rows(out / "patients.csv")[1]["recordings"] == "3"


def test_shards_keep_their_join_when_merged(cli, tmp_path):
    folder = labelled_folder(tmp_path / "in", 6)
    for shard in "01":
        join = "--join", folder / "labels.csv", "--shard", f"{shard}/2"
        assert (
            "0 rows matched nothing" in cli("score", folder, *join, "--out", tmp_path / shard).out
        )
    cli("merge", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "all")
    _, patients = afgpu.score_files(folder, join=folder / "labels.csv", with_patients=True)
    assert (tmp_path / "all/patients.csv").read_text() == patients.to_csv(index=False)
    assert patients.recordings.tolist() == [2, 2, 2]


def test_a_join_that_cannot_be_right_stops_before_anything_is_scored(cli, tmp_path):
    score = "score", labelled_folder(tmp_path / "in", 2), "--out", tmp_path / "out", "--join"
    for text, cause in {
        "id,age\n1,70\n": "such as",
        "record,age\nr000,1\nr000.hea,2": "lines 2 and 3",
    }.items():
        (tmp_path / "t.csv").write_text(text)
        with pytest.raises(afgpu.AfgpuError, match=f"t.csv: .*{cause}"):
            afgpu.score_files(tmp_path / "in", tmp_path / "out", join=tmp_path / "t.csv")
    assert not (tmp_path / "out").exists()
    (tmp_path / "out").mkdir()
    (own := tmp_path / "out/patients.csv").write_text("record,patient\nr000,1\n")
    assert "patients.csv of its own" in cli(*score, own, status=2).err
    cli(*score[:-1], "--overwrite")
    assert own.read_text().startswith("record,patient")


def test_ptbxl_s_records_have_their_patients_and_one_name(cli, tmp_path):
    lines = ["ecg_id,patient_id,scp_codes,strat_fold,filename_lr,filename_hr"]
    for at in (1, 2):
        record(tmp_path / f"db/records100/00000/0000{at}_lr", ecg(10, seed=at))
        files = f"records100/00000/0000{at}_lr,records500/00000/0000{at}_hr"
        lines.append(f"{at},15709.0,{{'SR': 0.0}},1,{files}")
    (table := tmp_path / "db/ptbxl_database.csv").write_text("\n".join(lines))
    scored = afgpu.score_files(tmp_path / "db").query("status == 'ok'")
    assert scored.patient.tolist() == ["15709"] * 2
    assert afgpu.evaluate(tmp_path / "db").predictions.record.tolist() == scored.record.tolist()
    joined = afgpu.score_files(tmp_path / "db/records100/00000", join=table)
    assert joined.record.tolist() == ["00001_lr", "00002_lr"] and joined.ecg_id.tolist() == [1, 2]
    (own := tmp_path / "own.csv").write_text(
        "record,label\n00001_lr,N\nrecords100/00000/00002_lr,A"
    )
    for folder in ("db", "db/records100/00000"):
        found = afgpu.evaluate(tmp_path / folder, labels=own)
        assert not found.failures and len(found.rows) == 2


def test_a_run_that_scores_nothing_fails(cli, tmp_path):
    (tmp_path / "notes.txt").write_text("Nothing here.\n")
    ran = cli("score", tmp_path / "notes.txt", "--out", tmp_path / "out", status=1)
    assert "Skipped 1 file: it holds no table of numbers" in ran.out and "nothing was" in ran.err
