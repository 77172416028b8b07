"""Faults against NumPy, and against signals whose faults are known."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afgpu.dsp.faults import Faults, run_lengths, with_lines
from afgpu.dsp.spans import is_used
from afgpu.io.spans import lengths, runs
from helpers import ecg


def faults_of(x, fs):
    mended, gaps = Faults(fs)(torch.from_numpy(x.astype(np.float32))[None])
    return mended[0].numpy(), gaps[is_used(gaps)].numpy()


@given(st.lists(st.booleans(), min_size=1, max_size=40).filter(lambda lost: not all(lost)))
def test_lines_are_numpys_interpolation(lost):
    lost, x = np.array(lost), np.random.default_rng(0).normal(size=len(lost)).astype(np.float32)
    mask, sizes = torch.from_numpy(lost)[None], lengths(runs(lost))
    assert run_lengths(mask)[mask].tolist() == sizes.repeat(sizes).tolist()
    expected = np.interp(np.arange(len(x)), np.flatnonzero(~lost), x[~lost])
    found = with_lines(torch.from_numpy(x)[None], mask, torch.tensor([len(x)]))
    np.testing.assert_allclose(found[0], expected, atol=1e-6)


@pytest.mark.parametrize("form", [lambda module: module, torch.jit.script], ids=["eager", "script"])
def test_each_kind_of_fault_is_found(form):
    fs = 500
    clean = ecg(60, fs)
    x = clean.copy()
    x[1000:1010], x[2500:3000], x[5000:5400] = np.nan, np.nan, x[5000]
    x[7000:8000] = np.linspace(x[7000], x[7000] + 0.3, 1000)
    x[10_000:14_000] = np.sin(2 * np.pi * 50 * np.arange(4000) / fs)
    x[20_000::400] += 3
    mended, gaps = form(Faults(fs))(torch.from_numpy(x)[None])
    expected = [[2500, 3000], [5000, 5400], [7000, 7950], [10_000, 14_000]]
    assert gaps[is_used(gaps)].tolist() == expected
    assert np.abs(mended[0, 15_000:].numpy() - clean[15_000:]).max() < 0.3


@pytest.mark.parametrize("fs", [128, 250, 360, 512.508])
def test_the_quick_look_misses_nothing_that_examining_finds(fs):
    rng, size = np.random.default_rng(0), round(40 * fs)
    x = np.stack([ecg(40, fs, seed=seed)[:size] for seed in range(36)])
    for at, row in enumerate(x):
        own = row[rng.integers(size - 5 * fs) :][
            : round(fs * rng.uniform(0.3, (0.5, 4)[at // 6 % 2]))
        ]
        hum = np.sin(np.arange(len(own)) * (2 * np.pi * 60 / fs))
        line = np.linspace(own[0], own[0] + rng.normal(0, 0.3), len(own))
        spike = own + 3 * (np.arange(len(own)) == 5)
        own[:] = (own, np.nan, 0, hum, line, spike)[at % 6]
    x, counts = torch.from_numpy(x), torch.from_numpy(rng.integers(size // 2, size, len(x)))
    (mended, gaps), (expected, lost) = Faults(fs)(x, counts), Faults(fs).examined(x, counts)
    for row, count in enumerate(counts):
        torch.testing.assert_close(mended[row, :count], expected[row, :count])
        assert gaps[row][is_used(gaps[row])].tolist() == runs(lost[row].numpy()).tolist()
    assert lost.any(1).sum() > 8 and not lost[::6].any()


@pytest.mark.parametrize("hertz", [50, 60, 49.9])
def test_hum_is_a_gap_only_where_no_heart_is_under_it(hertz):
    x, hum = ecg(30, 500), 3 * np.sin(2 * np.pi * hertz * np.arange(15_000) / 500)
    x[:5000] += hum[:5000]
    x[7500:10_000] = hum[7500:10_000]
    np.testing.assert_allclose(faults_of(x, 500)[1] / 500, [[15, 20]], atol=0.25)


def test_a_coarse_recorder_has_no_dropouts_and_a_steep_qrs_no_spikes():
    assert not len(faults_of((ecg(60, 250, bpm=50) / 0.2).round() * 0.2, 250)[1])
    for fs in (250, 360, 1000):
        np.testing.assert_array_equal(faults_of(5 * ecg(20, fs), fs)[0], 5 * ecg(20, fs))


def test_rows_that_are_mended_in_turn_are_mended_alike():
    x = torch.from_numpy(np.stack([ecg(60, seed=seed) for seed in range(3)]))
    x[1, 500:900], x[2, torch.arange(15_000) % 500 < 90] = torch.nan, 0.0
    together, in_turn = Faults(250), Faults(250)
    in_turn.cached_samples = 15_000
    (mended, gaps), (again, own) = together(x), in_turn(x)
    assert torch.equal(mended, again) and is_used(own).sum(1).tolist() == [0, 1, 30]
    assert torch.equal(gaps[is_used(gaps)], own[is_used(own)])
