import json
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import dask.system
import distributed
import numpy as np
import pandas as pd
import pytest
import wfdb
from distributed import Client, LocalCluster
from filelock import FileLock

from afgpu.archive import cluster
from afgpu.archive.folder import ResultsFolder
from afgpu.datasets.simulate import simulate
from helpers import AFGPU, ecg, labelled_folder, record, rows

COLUMNS = "record path status message lead fs_hz duration_s analysed_s label p_af "
COLUMNS += "af_burden episodes heart_rate_bpm rate model brief_runs longest_episode_s "
COLUMNS += "af_heart_rate_bpm min_heart_rate_bpm max_heart_rate_bpm longest_pause_s s_beats v_beats"
COLUMNS += " flutter_burden atrial_rate_bpm beat_count"


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for i in range(40):
        record(folder / f"r{i:02}", ecg(900 if i % 2 else 20, af=[(100, 200)], seed=i))
    return folder


@pytest.fixture
def small(tmp_path):
    record(tmp_path / "in/a")
    record(tmp_path / "in/ward/b", ecg(300, af=[(100, 200)]))
    return "score", tmp_path / "in", "--out", tmp_path / "out"


def tables(folder):
    return [pd.read_csv(folder / name) for name in ("records.csv", "episodes.csv")]


def assert_same(cli, archive, folder):
    cli("score", archive, "--out", folder.with_name("plain"))
    for ours, plain in zip(tables(folder), tables(folder.with_name("plain")), strict=True):
        assert len(plain) >= 20
        pd.testing.assert_frame_equal(ours, plain, atol=2e-3)


def test_the_tables_keep_their_contract(cli, small, tmp_path):
    record(tmp_path / "in/=cmd")
    record(tmp_path / "in/brief", ecg(3))
    (tmp_path / "in/labels.csv").write_text("a,N\n")
    (tmp_path / "in/junk.edf").write_bytes(b"x" * 999)
    assert "junk.edf" in cli(*small, "--parquet", "--annotations", status=1).err
    found, out = rows(tmp_path / "out/records.csv"), tmp_path / "out"
    assert list(found[0]) == COLUMNS.split()
    assert {row["record"]: row["status"] for row in found} == {
        **dict.fromkeys(["'=cmd", "a", "ward/b"], "ok"),
        "brief": "error",
        "junk": "error",
        "labels": "skipped",
    }
    (episode,) = rows(out / "episodes.csv")
    assert list(episode) == ["record", "start_s", "end_s", "p_af"]
    assert pd.read_parquet(out / "records.parquet").record[0] == "=cmd"
    notes = wfdb.rdann(str(out / "annotations/ward/b"), "af")
    assert notes.aux_note == ["(N", "(AFIB", "(N"]
    assert notes.sample[1] / 250 == pytest.approx(float(episode["start_s"]), abs=0.01)
    beats = wfdb.rdann(str(out / "annotations/ward/b"), "qrs")
    np.testing.assert_allclose(
        beats.sample / 250, simulate(300, 250, [(100, 200)]).beats_s, atol=0.02
    )
    assert beats.symbol.count("N") > 0.95 * len(beats.symbol)
    assert len(json.loads((out / "run.json").read_text())["model"]["sha256"]) == 64


def test_beats_are_scored_without_a_signal(cli, tmp_path):
    beats = (simulate(600, 128, [(200, 400)]).beats_s * 128).astype(int)
    wfdb.wrann("r", "qrs", beats, ["N"] * len(beats), fs=128, write_dir=str(tmp_path))
    cli("score", tmp_path, "--beats", "qrs", "--out", tmp_path / "out")
    records, episodes = tables(tmp_path / "out")
    assert records.model.tolist() == ["rr"]
    np.testing.assert_allclose(episodes[["start_s", "end_s"]], [[200, 400]], atol=4)


@pytest.mark.parametrize("change", [("--model", "rr"), ("--min-episode", "10"), ("--lead", "0")])
def test_a_changed_model_or_option_is_refused(cli, small, tmp_path, change):
    cli(*small)
    before = (tmp_path / "out/records.csv").read_bytes()
    assert change[0] in cli(*small, *change, status=2).err
    assert (tmp_path / "out/records.csv").read_bytes() == before
    cli(*small, *change, "--overwrite")


def test_changed_inputs_are_noticed(cli, small, tmp_path):
    cli(*small)
    (ecg(af=True) * 1000).astype("<i2").tofile(tmp_path / "in/a.dat")
    record(tmp_path / "in/new")
    ran = cli(*small)
    assert "a has changed" in ran.err
    assert "earlier results of 1 file" in ran.out
    assert tables(tmp_path / "out")[0].label.tolist() == ["af", "normal", "af"]
    record(tmp_path / "elsewhere/a")
    assert "other inputs" in cli("score", tmp_path / "elsewhere", *small[2:], status=2).err


def test_a_failed_file_may_be_mended_or_removed(cli, small, tmp_path):
    for name in ("x.hea", "y.hea"):
        (tmp_path / "in" / name).touch()
    cli(*small, status=1)
    record(tmp_path / "in/x")
    (tmp_path / "in/y.hea").unlink()
    cli(*small)
    assert tables(tmp_path / "out")[0].record.tolist() == ["a", "x", "ward/b"]
    assert ResultsFolder(tmp_path / "out").records() == ["a", "ward/b", "x"]


def test_a_folder_in_use_or_with_foreign_tables_is_left_alone(cli, small, tmp_path):
    with ResultsFolder(tmp_path / "out").locked():
        assert "in use" in cli(*small, status=2).err
    (tmp_path / "out/records.csv").write_text("mine")
    cli(*small, status=2)
    assert (tmp_path / "out/records.csv").read_text() == "mine"


def wait_for_rows(folder, process):
    journal, deadline = folder / "journal.jsonl", time.monotonic() + 200
    while not (journal.exists() and journal.stat().st_size):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def test_a_killed_run_resumes(cli, archive, tmp_path):
    with subprocess.Popen(
        [*AFGPU, "score", archive, "--workers", "2", "--out", out := tmp_path / "out"]
    ) as process:
        wait_for_rows(out, process)
        process.kill()
    with FileLock(out / ".lock", timeout=30):  # its workers end with it, and let go of the lock
        pass
    assert not (out / "records.csv").exists()
    assert "Kept the earlier" in cli("score", archive, "--out", out).out
    assert_same(cli, archive, out)


def test_a_full_disk_leaves_half_a_line_and_the_run_resumes(cli, archive, tmp_path):
    done = subprocess.run(
        [*AFGPU, "score", archive, "--out", out := tmp_path / "out"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3001, 3001)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "make room" in done.stderr and "Traceback" not in done.stderr
    cli("score", archive, "--out", out)
    assert_same(cli, archive, out)


def test_shards_merge_into_the_whole(cli, archive, tmp_path):
    parts = [tmp_path / str(i) for i in (1, 2, 3)]
    for part in parts:
        cli("score", archive, "--shard", f"{part.name}/3", "--out", part)
    assert (
        "missing shards: 0/3" in cli("merge", *parts[:2], "--out", tmp_path / "all", status=2).err
    )
    assert (
        "more than one" in cli("merge", *parts, parts[0], "--out", tmp_path / "all", status=2).err
    )
    cli("merge", *parts, "--out", tmp_path / "all")
    assert_same(cli, archive, tmp_path / "all")


def test_a_cluster_survives_a_killed_worker(cli, archive, tmp_path):
    for copy in range(3):
        shutil.copytree(archive, tmp_path / f"in/{copy}")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as local, Client(local) as client:
        pids = client.run(os.getpid)
        command = ["score", tmp_path / "in", "--out", tmp_path / "out"]
        with subprocess.Popen(
            [*AFGPU, *command, "--scheduler", local.scheduler_address]
        ) as process:
            while not (
                busy := [w for w, tasks in client.processing().items() if "score" in str(tasks)]
            ):
                assert process.poll() is None
                time.sleep(0.01)
            os.kill(pids[busy[0]], signal.SIGKILL)
            assert process.wait(250) == 0
    assert_same(cli, tmp_path / "in", tmp_path / "out")


LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}


def test_several_devices_share_an_archive(cli, archive, tmp_path):
    cli("score", archive, "--devices", 2, "--device", "cpu", "--out", tmp_path / "out")
    assert_same(cli, archive, tmp_path / "out")


def test_readers_feed_the_gpu_of_a_dask_worker(cli, tmp_path):
    archive = labelled_folder(tmp_path / "in", 6)
    (noted := tmp_path / "noted").mkdir()

    def play_a_gpu():
        """Take batches as a GPU does, on three cores, and note each process that opens a file."""
        from afgpu.batching.analyser import BUDGETS, Analyser

        BUDGETS["cpu"] = BUDGETS["cpu"]._replace(served=True)
        opened, dask.system.CPU_COUNT, os.cpu_count = Analyser.open, 3, lambda: 3

        def noting(analyser, path):
            (noted / str(os.getpid())).touch()
            time.sleep(0.3)  # so that no reader takes them all
            return opened(analyser, path)

        Analyser.open = noting

    options = LOCAL | {"processes": True, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as local, Client(local) as client:
        client.run(play_a_gpu)
        command = "score", archive, "--scheduler", local.scheduler_address, "--overwrite"
        for flags, readers in (((), 3), (("--workers", 2), 2)):
            cli(*command, *flags, "--out", tmp_path / "out")
            assert len([path.unlink() for path in noted.iterdir()]) == readers
            assert tables(tmp_path / "out")[0].label.dropna().tolist() == ["normal", "af"] * 3


def test_a_cluster_says_what_is_wrong_with_it(cli, small, monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_S", 0.1)
    with LocalCluster(n_workers=0, protocol="tcp://", **LOCAL) as local:
        command = *small, "--scheduler", local.scheduler_address
        with monkeypatch.context() as patch:
            patch.setattr(cluster, "_WORKERLESS_S", 0.3)
            assert "no workers; waiting" in cli(*command, status=1).err
        local.scale(1)
        local.wait_for_workers(1)
        assert "on a dask worker" in cli(*command, "--device", "cuda:99", status=2).err
        with monkeypatch.context() as patch:
            patch.setattr(distributed.Client, "run", lambda *_, **__: {"worker": "0.0.9"})
            assert "worker has afgpu 0.0.9" in cli(*command, status=2).err


def test_a_lost_scheduler_is_one_line(small):
    with LocalCluster(n_workers=0, protocol="tcp://", **LOCAL) as local:
        command = [*AFGPU, *small, "--scheduler", local.scheduler_address]
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert "no workers" in process.stderr.readline()
    err = process.communicate(timeout=120)[1]
    assert (process.returncode, err.count("\n"), "was lost" in err) == (1, 1, True), err


def test_beats_reach_a_merge_and_lost_ones_are_found_again(cli, small, tmp_path):
    cli(*small)
    cli("merge", tmp_path / "out", "--out", tmp_path / "merged", "--annotations")
    (tmp_path / "out/beats.bin").write_bytes(b"")
    record(tmp_path / "in/c", ecg(600, bpm=90))
    cli(*small)
    cli(*small, "--annotations")
    for name in ("a.qrs", "ward/b.qrs"):
        files = (tmp_path / folder / "annotations" / name for folder in ("out", "merged"))
        assert len(set(map(Path.read_bytes, files))) == 1
