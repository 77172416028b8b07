"""No row is stale, and no file makes a run wait."""

import json
import os
import shutil
import subprocess

import h5py
import numpy as np
import pytest

import afgpu
from formats import WRITERS
from helpers import AFGPU, ecg, record, rows


def replaced_unseen(path, write):
    """With the same size and time."""
    before = path.stat()
    write()
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


@pytest.mark.parametrize(
    ("name", "data"), [("a.edf", "a.edf"), ("a.vhdr", "a.eeg"), ("unisens.xml", "ecg.bin")]
)
def test_a_file_that_is_replaced_unseen_is_scored_again(tmp_path, name, data):
    for folder, af in (("in", False), ("new", True)):
        (tmp_path / folder).mkdir()
        WRITERS[name](tmp_path / folder / name, ecg(af=af), 250)
    assert afgpu.score_files(tmp_path / "in", tmp_path / "out").label.tolist() == ["normal"]
    assert json.loads((tmp_path / "out/run.json").read_text())["passed_over"] == {}
    old = tmp_path / "in" / data
    replaced_unseen(old, lambda: shutil.copyfile(tmp_path / "new" / data, old))
    assert afgpu.score_files(tmp_path / "in", tmp_path / "out").label.tolist() == ["af"]


def test_a_changed_sidecar_is_noticed(tmp_path):
    np.savetxt(path := tmp_path / "sub-01_physio.tsv", ecg())
    for fs in (500, 250):
        path.with_suffix(".json").write_text(
            json.dumps({"SamplingFrequency": fs, "Columns": ["cardiac"]})
        )
        assert afgpu.score_files(path, tmp_path / "out").fs_hz[0] == fs


def test_a_run_from_another_folder_knows_whose_files_it_has(cli, tmp_path, monkeypatch):
    for site, af in (("x", False), ("y", True)):
        for suffix in (".hea", ".dat"):
            os.utime(record(tmp_path / site / "in/a", ecg(af=af)).with_suffix(suffix), (9, 9))
        os.utime(tmp_path / site / "in/a.hea", (9, 9))
    monkeypatch.chdir(tmp_path / "x")
    cli("score", "in", "--out", out := tmp_path / "out")
    monkeypatch.chdir(tmp_path / "y")
    assert "other inputs" in cli("score", "in", "--out", out, status=2).err
    assert "Kept the earlier" in cli("score", "../x/in", "--out", out).out
    assert rows(out / "records.csv")[0]["path"] == "../x/in/a.hea"


def test_a_row_of_an_earlier_release_is_kept(cli, tmp_path):
    cli(*(score := ("score", record(tmp_path / "a"), "--out", tmp_path / "out")))
    row = json.loads((journal := tmp_path / "out/journal.jsonl").read_text())
    journal.write_text(
        json.dumps(row | {"fingerprint": row["fingerprint"].rpartition(":")[0]}) + "\n"
    )
    assert "Kept the earlier" in cli(*score).out


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs named pipes and limits")
def test_pipes_and_empty_claims_are_refused_at_once(tmp_path):
    import resource

    record(tmp_path / "in/good")
    for name in ("a.csv", "b.npy", "c.hea", "d.zip", "e.xml", "f.json", "g.vhdr", "h"):
        os.mkfifo(tmp_path / "in" / name)
    for name, shape in (("exams", (9_000_000, 4096, 12)), ("long", (400_000_000,))):
        with h5py.File(tmp_path / f"in/{name}.h5", "w") as file:
            file.create_dataset("ecg", shape, "i2", chunks=True)

    def capped():
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))

    command = [
        *AFGPU,
        "score",
        tmp_path / "in",
        "--fs",
        "400",
        "--device",
        "cpu",
        "--out",
        tmp_path,
    ]
    assert (
        subprocess.run(command, timeout=120, preexec_fn=capped, capture_output=True).returncode == 1
    )
    found = {row["record"]: row["message"] for row in rows(tmp_path / "records.csv")}
    assert [name for name in found if "cannot be opened as a file" in found[name]] == [*"abcdeg"]
    assert "never written" in found["exams"] and "never written" in found["long"]
