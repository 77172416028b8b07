"""What a process that holds a GPU must keep to: its streams, its pinned memory, and its forks."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from helpers import collecting_after_fork, ecg, labelled_folder

pytestmark = pytest.mark.cuda


def test_the_device_refuses_what_cuda_refuses():
    on_cpu, on_gpu = torch.ones(2), torch.ones(2, device="cuda")
    for wrong in (on_cpu.add, lambda x: torch.cat([x, on_cpu]), lambda x: on_cpu[x > 0]):
        with pytest.raises(RuntimeError):
            wrong(on_gpu)
    with pytest.raises(TypeError):
        on_gpu.numpy()
    assert (on_gpu[on_cpu > 0] * on_cpu.sum()).is_cuda and on_gpu.cpu().is_cpu


def test_a_finished_runner_is_freed_at_once():
    analyser = Analyser(ScoreOptions(device="cuda"))
    runner = weakref.ref(analyser.runner)
    gc.disable()
    try:
        del analyser
        assert runner() is None
    finally:
        gc.enable()


def test_readers_leave_the_pinned_garbage_of_their_parent_alone(tmp_path):
    paths = sorted(labelled_folder(tmp_path, 6).glob("*.hea"))
    with collecting_after_fork():
        afgpu.score(ecg(), 250, device="cuda")
        found = afgpu.score_files(paths, device="cuda", workers=2)
    assert found.label.tolist() == ["normal", "af"] * 3


def test_all_calls_and_threads_share_two_streams(monkeypatch):
    used, on_stream = [], torch.cuda.stream
    monkeypatch.setattr(torch.cuda, "stream", lambda one: used.append(one) or on_stream(one))
    signals = [ecg(10, af=at % 2 == 1, seed=at) for at in range(8)]
    with ThreadPoolExecutor(4) as threads:
        labels = list(threads.map(lambda x: afgpu.score(x, 250, device="cuda").label, signals))
    assert labels == ["normal", "af"] * 4
    assert len(used) == 8 and len(set(map(id, used))) <= 2


@pytest.mark.cuda(real=True)
def test_reserved_memory_does_not_grow_with_the_calls():
    signal, reserved = ecg(1800), []
    for _ in range(40):
        afgpu.score(signal, 250, device="cuda")
        reserved.append(torch.cuda.memory_reserved())
    assert reserved[-1] == reserved[3]
