"""A GPU's shortcuts are checked, and given up if they fail. Here a graph is a recorded call."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import afgpu
from afgpu.analysis.segments import segment_of
from afgpu.batching import shortcuts
from afgpu.batching.batches import Batch
from afgpu.batching.inference import ModelRunner
from afgpu.dsp.ticks import occurs
from afgpu.io.given import recording_of
from helpers import ecg
from scripts.benchmarks.gpu_work import Work, tensors_of


@pytest.fixture
def recorded(monkeypatch):
    """The replays so far. As on a GPU, a replay writes to the same tensors."""
    replays = []

    def record(work):
        outputs = work()

        def replay():
            replays.append(1)
            for fixed, new in zip(tree_leaves(outputs), tree_leaves(work()), strict=True):
                fixed.set_(new)

        return replay, outputs

    monkeypatch.setattr(shortcuts, "record", record)
    monkeypatch.setattr(shortcuts, "LEAST_SAMPLES", 0)
    monkeypatch.setattr(shortcuts, "_has_bfloat16", lambda: True)
    return replays


def job(bpm=70, seed=0):
    runner, x = ModelRunner(afgpu.load()), ecg(60, bpm=bpm, seed=seed)
    x[3000:3200] = np.nan
    batch = Batch.of([segment_of(recording_of(x, 250).leads, 100.0, 0.0, np.inf, True)])
    return (lambda parts: runner.compute(batch, parts)), tensors_of(batch)


def beats(found):
    return found.beats.times[occurs(found.beats.times)].tolist()


@torch.inference_mode()
def test_a_layout_that_recurs_is_replayed_unless_it_has_too_many_beats(recorded):
    ways = shortcuts.Shortcuts(lowers=False, captures=True)
    for seed, bpm in enumerate([60, 60, 60, 60, 80, 170]):
        compute, parts = job(bpm, seed)
        assert beats(ways.run(compute, parts, "layout")) == beats(compute(parts))
    assert len(recorded) == 4 and ways.captures  # the check, two batches, and one that overflowed


@pytest.mark.cuda
@torch.inference_mode()
def test_a_recorded_batch_reads_nothing_back_and_sends_nothing_over(monkeypatch):
    runner = ModelRunner(afgpu.load(device="cuda"))
    batch = Batch.of([segment_of(recording_of(ecg(60), 250).leads, 100.0, 0.0, np.inf, True)])

    def record(work):
        with Work() as counted:
            outputs = work()
        assert counted.read == [] and all(one.is_cuda for one in tree_leaves(outputs))
        return None, outputs

    monkeypatch.setattr(shortcuts, "record", record)
    graph = shortcuts.Graph(lambda parts: runner.compute(batch, parts), tensors_of(batch, "cuda"))
    assert len(graph.widths) == 3


@pytest.mark.parametrize("fault", ["error", "other answers"])
@torch.inference_mode()
def test_a_graph_that_fails_or_differs_is_given_up(recorded, monkeypatch, fault):
    def record(work):
        if fault == "error":
            raise RuntimeError("operation not permitted when stream is capturing")
        outputs = work()
        return outputs[0].beats.probabilities.zero_, outputs

    monkeypatch.setattr(shortcuts, "record", record)
    ways, (compute, parts) = shortcuts.Shortcuts(lowers=False, captures=True), job()
    with pytest.warns(UserWarning, match="without CUDA graphs"):
        found = [ways.run(compute, parts, "layout") for _ in range(4)]
    assert not (ways.captures or ways.graphs)
    assert all(torch.equal(one.p_af, found[0].p_af) for one in found)


@pytest.mark.parametrize("holds", [True, False])
@torch.inference_mode()
def test_bfloat16_is_used_only_where_the_results_hold(recorded, monkeypatch, holds):
    ways, (compute, parts) = shortcuts.Shortcuts(lowers=True, captures=False), job()
    if not holds:
        monkeypatch.setattr(shortcuts, "_SAME_PROBABILITY", 1e-6)
    with nullcontext() if holds else pytest.warns(UserWarning, match="without bfloat16"):
        first, second = (ways.run(compute, parts, "layout") for _ in range(2))
    assert ways.lowers == holds != torch.equal(first.p_af, second.p_af)
    torch.testing.assert_close(first.probabilities, second.probabilities, atol=0.02, rtol=0)


@pytest.mark.cuda(real=True)
def test_a_long_run_takes_both_shortcuts_and_gives_the_cpus_episodes(recwarn):
    signals = [np.tile(ecg(600, af=[(100, 250)]), 150)] * 10
    found, (expected,) = (
        afgpu.score(signals, 250, device="cuda"),
        afgpu.score(signals[:1], 250, device="cpu"),
    )
    assert [str(one.message) for one in recwarn if "goes on without" in str(one.message)] == []
    np.testing.assert_allclose(found[-1].af_spans, expected.af_spans, atol=2)
