"""Batches that recordings share, the processes that fill them, and a device that fails."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from itertools import chain

import numpy as np
import pandas as pd
import pytest
import torch

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.outputs import Outputs
from afgpu.batching import batches
from afgpu.batching.analyser import Analyser
from afgpu.batching.connection import SharedConnection
from afgpu.batching.forking import reader_context
from afgpu.batching.inference import ModelRunner
from afgpu.batching.transfer import Transfer
from afgpu.batching.workers import analyse_all
from afgpu.io.given import recording_of
from afgpu.models.wave_network import WaveNetwork
from helpers import batch, ecg, record, rows

SMALL_GPU = batches.Budget(600_000, 600_000, 1_200_000, 20_000_000, served=True)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for i in range(12):
        fs = (250, 360)[i % 2]
        record(
            folder / f"r{i:02}",
            ecg((8 + i, 200)[i % 3 > 1], fs, [(0, 99)] * (i % 4 > 1), seed=i),
            fs,
        )
    np.savetxt(folder / "beats.rr", np.full(99, 800))
    return folder


def watch(monkeypatch, fault=lambda _: None):
    """The batches that reach the model in this process. ``fault`` may raise for some."""
    signals, seen = ModelRunner._signals, []

    def watched(runner, batch, *rest):
        seen.append(batch.sizes[:, 0])
        fault(batch)
        return signals(runner, batch, *rest)

    monkeypatch.setattr(ModelRunner, "_signals", watched)
    return seen


@pytest.mark.parametrize(
    ("seconds", "count"), [((9, 10), 1500), ((280, 300), 50), ((9000, 9900), 2)]
)
def test_recordings_fill_batches_together(monkeypatch, seconds, count):
    monkeypatch.setitem(batches.BUDGETS, "cpu", SMALL_GPU)
    lengths, seen = (
        np.random.default_rng(0).integers(*100 * np.array(seconds), count),
        watch(monkeypatch),
    )
    long, analyser = np.tile(ecg(300, 100), 33), Analyser(ScoreOptions("rr", block_s=960))
    results = analyser.score([recording_of(long[:size], 100) for size in lengths])
    assert [result.duration_s for result in results] == (lengths / 100).tolist()
    assert len(seen) > 2
    assert np.mean([sizes.sum() for sizes in seen[:-1]]) > 0.8 * SMALL_GPU.batch


def test_files_are_found_while_torch_loads():
    script = """
import os
from afgpu.batching.process import while_torch_loads
here = os.getpid()
print(while_torch_loads(os.getpid, lambda: None)() != here)
print(while_torch_loads(lambda: os.getpid() == here or os._exit(1), lambda: None)())
"""
    said = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert said == [str(sys.platform == "linux"), "True"]


@pytest.mark.parametrize("served", [False, True])
def test_worker_processes_give_the_rows_of_one(monkeypatch, archive, served):
    expected = afgpu.score_files(archive, workers=1)
    if served:
        monkeypatch.setitem(batches.BUDGETS, "cpu", SMALL_GPU)
    seen = watch(monkeypatch)
    pd.testing.assert_frame_equal(afgpu.score_files(archive, workers=2), expected, atol=2e-3)
    assert bool(seen) == served  # only a GPU's batches come to the first process
    assert set(expected.status) == {"ok"} and set(expected.model) == {"default", "rr"}


def test_a_dead_worker_stops_the_run_with_advice(cli, monkeypatch, archive, tmp_path):
    with monkeypatch.context() as patch:
        watch(patch, lambda _: os.kill(os.getpid(), signal.SIGKILL))
        assert (
            "worker process died"
            in cli("score", archive, "--out", tmp_path, "--workers", 2, status=1).err
        )
    cli("score", archive, "--out", tmp_path)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
)
def test_running_out_of_memory_halves_the_batch(monkeypatch, error):
    def cramped(batch):
        if len(batch.values) > 5:
            raise error

    expected, seen = [one.p_af for one in afgpu.score(batch(16), 100)], watch(monkeypatch, cramped)
    assert [one.p_af for one in afgpu.score(batch(16), 100)] == pytest.approx(expected, abs=1e-5)
    assert list(map(len, seen)) == [16, 8, 4, 4, 4, 4]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_device_error_stops_the_run_with_its_cause(cli, monkeypatch, archive, tmp_path, workers):
    def failing(_):
        raise RuntimeError("CUDA error: uncorrectable ECC error encountered\nSearch for it")

    with monkeypatch.context() as patch:
        patch.setitem(batches.BUDGETS, "cpu", SMALL_GPU)
        watch(patch, failing)
        err = cli("score", archive, "--out", tmp_path, "--workers", workers, status=1).err
    assert "uncorrectable ECC" in err and "--device cpu" in err and err.count("\n") == 1
    assert b'"error"' not in (tmp_path / "journal.jsonl").read_bytes()
    cli("score", archive, "--out", tmp_path)


def test_a_fault_in_one_row_costs_one_recording(monkeypatch, tmp_path):
    def failing(batch):
        if (batch.sizes[:, 0] == 2501).any():
            raise IndexError

    for at in range(6):
        record(tmp_path / str(at), ecg(11)[: 2500 + at])
    watch(monkeypatch, failing)
    assert afgpu.score_files(tmp_path).status.tolist() == ["ok", "error", "ok", "ok", "ok", "ok"]


def test_scoring_goes_on_when_compiling_fails(cli, monkeypatch, archive, tmp_path):
    def no_compiler(*_):
        raise RuntimeError("no C++ compiler")

    compile = WaveNetwork.compile
    monkeypatch.setattr(
        WaveNetwork, "compile", lambda part, **how: compile(part, backend=no_compiler, **how)
    )
    with pytest.warns(UserWarning, match="--compile is ignored"):
        assert set(afgpu.score_files(archive, compile=True).status) == {"ok"}


def test_many_shapes_do_not_make_compiling_fail(cli, monkeypatch, archive, tmp_path):
    compile = WaveNetwork.compile
    monkeypatch.setattr(
        WaveNetwork, "compile", lambda part, **how: compile(part, backend="eager", **how)
    )
    with torch._dynamo.config.patch(recompile_limit=1):
        assert "ignored" not in cli("score", archive, "--compile", "--out", tmp_path).err
    assert {row["status"] for row in rows(tmp_path / "records.csv")} == {"ok"}


@pytest.mark.parametrize(("served", "files"), [(False, 1), (True, 1), (True, 12)])
def test_compiled_networks_run_on_one_thread(monkeypatch, tmp_path, served, files):
    threads = set()
    monkeypatch.setattr(WaveNetwork, "compile", lambda *_, **__: None)
    monkeypatch.setitem(batches.BUDGETS, "cpu", SMALL_GPU._replace(batch=20_000, served=served))
    watch(monkeypatch, lambda _: threads.add(threading.get_ident()))
    for at in range(files):
        record(tmp_path / str(at), np.tile(ecg(100, 100), 120 // files**2 + 1), 100)
    assert set(afgpu.score_files(tmp_path, compile=True, workers=2).status) == {"ok"}
    assert len(threads) == 1


def test_every_core_reads_for_a_gpu(monkeypatch, tmp_path):
    monkeypatch.setitem(batches.BUDGETS, "cpu", SMALL_GPU)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 10)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    all_there = multiprocessing.Barrier(10)

    def meet(*_):
        yield []
        all_there.wait(20)
        return os.getpid()

    assert len(set(chain(*analyse_all(Analyser(ScoreOptions()), range(10), meet)))) == 10


def test_a_reader_reads_on_while_its_batch_is_decided(monkeypatch):
    monkeypatch.setitem(batches.BUDGETS, "cpu", SMALL_GPU._replace(batch=5000))
    decided = multiprocessing.Event()
    watch(monkeypatch, lambda _: decided.set())

    def analyse(analyser, at):
        """Each recording fills a batch, and the second is read only once the first has arrived."""
        arrived = at == 0 or decided.wait(20)
        yield from analyser.analyse(recording_of(ecg(60, 100), 100))
        return arrived

    overlapped = analyse_all(Analyser(ScoreOptions(workers=1)), range(2), analyse)
    assert list(chain(*overlapped)) == [True, True]


def test_a_failed_batch_of_a_reader_costs_one_recording(monkeypatch, tmp_path):
    def failing(batch):
        if (batch.sizes[:, 0] == 2501).any():
            raise IndexError

    for at in range(6):
        record(tmp_path / str(at), ecg(11, af=at % 2 == 0)[: 2500 + at])
    monkeypatch.setitem(batches.BUDGETS, "cpu", SMALL_GPU)
    watch(monkeypatch, failing)
    labels = afgpu.score_files(tmp_path, workers=1).label.fillna("")
    assert labels.tolist() == ["af", "", "af", "normal", "af", "normal"]


@pytest.mark.parametrize("name", ["sods", "inputs"])
def test_features_fill_the_batches_of_a_gpu_from_many_recordings(monkeypatch, tmp_path, name):
    paths = [record(tmp_path / "long", ecg(1500, 100), 100)]
    paths += [record(tmp_path / f"short{at}", ecg(40 + at, 100, seed=at), 100) for at in range(4)]
    apart = pd.concat([afgpu.feature_table(path, name) for path in paths], ignore_index=True)
    pd.testing.assert_frame_equal(afgpu.feature_table(tmp_path, name), apart, check_exact=True)
    monkeypatch.setitem(batches.BUDGETS, "cpu", SMALL_GPU._replace(batch=3_000_000, padding=10**7))
    seen = watch(monkeypatch)
    together = afgpu.feature_table(tmp_path, name)
    assert list(map(len, seen)) == [3 + 4]
    assert together.record.equals(apart.record)
    assert np.isclose(together.iloc[:, 1:], apart.iloc[:, 1:], rtol=0.01, atol=0.01).mean() > 0.999


@pytest.mark.parametrize("size", [0, 10**6])
def test_a_batch_and_its_outputs_cross_whether_or_not_they_fit(size):
    ours, theirs = SharedConnection.pair(reader_context(), size)
    arrays = np.arange(15, dtype=np.float32).reshape(3, 5), np.eye(3, dtype=np.int8)[:, ::2]
    sent = batches.Batch(100.0, True, *arrays, np.eye(3).T, np.empty((3, 0, 2)))
    outputs = theirs.submit(sent)
    ours.answer(lambda batch: [Outputs([2 * part for part in batch[2:]])], ours.receive())
    (doubled,) = outputs()
    theirs.submit(sent._replace(values=-sent.values))  # overwrites the shared memory
    for back, part in zip(doubled.found, sent[2:], strict=True):
        np.testing.assert_array_equal(back, 2 * part, strict=True)


def test_a_batch_crosses_each_way_in_one_reused_buffer():
    transfer = Transfer(torch.device("cpu"))
    transfer.on_gpu = True
    arrays = [
        np.arange(15, dtype=np.float32).reshape(3, 5),
        np.empty((3, 0, 2)),
        np.array([-1, 3], np.int8),
        np.eye(2),
    ]
    first = transfer.to_host(transfer.to_device(list(map(torch.from_numpy, arrays))))
    buffers = {name: buffer.data_ptr() for name, buffer in transfer._buffers.items()}
    transfer.to_host(transfer.to_device([torch.from_numpy(2 * array) for array in arrays]))
    assert buffers == {name: buffer.data_ptr() for name, buffer in transfer._buffers.items()}
    for back, array in zip(first, arrays, strict=True):
        np.testing.assert_array_equal(back.numpy(), array, strict=True)
