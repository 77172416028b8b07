"""No name or date from inside a file reaches an output, unless it is asked for."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import afgpu
from afgpu.io.names import is_code, lead_name
from formats import WRITERS
from helpers import ecg, rows

X = [ecg(10, af=bool(at), seed=at, bpm=60 + 17 * at) for at in range(2)]
PEOPLE = [
    ("王伟", "李娜"),
    ("Zorblax Mira 1950-01-01", "S2"),
    ("19500101", "19620315"),
    ("Zorblax1", "Li"),
]


def long_table(path, names):
    frame = pd.DataFrame({"patient": np.repeat(names, 2500), "ecg": np.concatenate(X)})
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path)


def groups(path, names):
    with h5py.File(path, "w", track_order=True) as file:
        file.update({f"{name}/ecg": x for name, x in zip(names, X, strict=True)})


WITH_NAMES = {
    "a.csv": long_table,
    "a.parquet": long_table,
    "a.h5": groups,
    "a.npz": lambda path, names: np.savez(path, **dict(zip(names, X, strict=True))),
    "a.txt": lambda path, names: pd.DataFrame(X, pd.Index(names, name="id")).to_csv(path),
}


@pytest.mark.parametrize("names", PEOPLE)
@pytest.mark.parametrize("file", WITH_NAMES)
def test_recordings_are_numbered_unless_their_ids_are_kept(tmp_path, file, names):
    WITH_NAMES[file](path := tmp_path / file, names)
    found = afgpu.score_files(path, tmp_path / "out", fs=250)
    assert found.record.tolist() == ["a/1", "a/2"] and set(found.label) == {"normal", "af"}
    written = b"".join(one.read_bytes() for one in (tmp_path / "out").iterdir())
    assert names[0].encode() not in written and json.dumps(names[0]).encode() not in written
    kept = afgpu.score_files(path, fs=250, keep_ids=True).set_index("record").label
    assert kept.to_dict() == {f"a/{names[0]}": "normal", f"a/{names[1]}": "af"}
    np.testing.assert_allclose(afgpu.read(path / names[1], fs=250).signal, X[1], atol=1e-6)


def test_what_is_a_code():
    codes = "S101 JS00001 exam_3 sub-01 arr_0 00001_lr 1207 p1 3f2a9c1e-7b4d-4e0a-9c1d-2b6f8e5a7c30"
    assert all(map(is_code, codes.split()))
    assert not any(map(is_code, "Li Wu_3 KIM001 Ann1 1950-01-01 S1_17.03.1950 Ада7 Ada".split()))
    headings = "Lead II", "1950-03-17", "Thorsten Zorblax", "Zorblax ECG", "17.03.50", "Pleth"
    assert list(map(lead_name, headings)) == ["Lead II", "", "thor", "ECG", "", "pleth"]


@pytest.mark.parametrize("above", ["Date of Birth,1950-03-17", "Mira,Zorblax", "Zorblax 17 03"])
def test_a_line_above_a_table_is_no_lead_s_name(tmp_path, above):
    lines = (f"{at / 250},{v}" for at, v in enumerate(X[0]))
    (tmp_path / "a.csv").write_text("\n".join([above, *lines]))
    assert afgpu.read(tmp_path / "a.csv").lead == "signal 0"


def test_a_watch_s_rows_have_dates_only_with_times(tmp_path):
    WRITERS["withings.csv"](path := tmp_path / "a.csv", X[0], 250)
    assert "2024" not in afgpu.score_files(path).drop(columns="path").to_csv()
    timed = afgpu.score_files(path, times=True)
    assert (timed.record[0], timed.start_time[0]) == ("a/1", "2024-03-02T10:00:00")


def test_a_stored_folder_keeps_its_names(cli, tmp_path):
    groups(tmp_path / "a.h5", ["Zorblax", "Quux"])
    score = "score", tmp_path / "a.h5", "--fs", 250, "--out", (out := tmp_path / "out")
    cli(*score, "--keep-ids")
    run = json.loads((out / "run.json").read_text())
    del run["options"]["keep_ids"]  # as an earlier release wrote it
    (out / "run.json").write_text(json.dumps(run))
    assert "Kept the earlier results of 2" in cli(*score).out
    assert [row["record"] for row in rows(out / "records.csv")] == ["a/Quux", "a/Zorblax"]
