"""Faults against NumPy, and against signals whose faults are known."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afgpu.dsp.faults import Faults, left_free, marked_spans, merged, with_lines
from afgpu.io.spans import between, runs, union
from helpers import ecg


@given(st.lists(st.booleans(), min_size=1, max_size=40).filter(lambda lost: not all(lost)))
def test_lines_are_numpys_interpolation(lost):
    lost, x = np.array(lost), np.random.default_rng(0).normal(size=len(lost)).astype(np.float32)
    spans = marked_spans(torch.from_numpy(lost))
    np.testing.assert_array_equal(spans, runs(lost))
    np.testing.assert_array_equal(left_free(spans, len(x)), between(runs(lost), 0, len(x)))
    expected = np.interp(np.arange(len(x)), np.flatnonzero(~lost), x[~lost]).astype(np.float32)
    np.testing.assert_array_equal(with_lines(torch.from_numpy(x), spans), expected)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 9)), min_size=1, max_size=9))
def test_merged_spans_are_their_union(places):
    spans = np.array([(start, start + size) for start, size in places])
    np.testing.assert_array_equal(merged(torch.from_numpy(spans)), union(spans))


@pytest.mark.parametrize("form", [lambda module: module, torch.jit.script], ids=["eager", "script"])
def test_each_kind_of_fault_is_found(form):
    fs = 500
    clean = ecg(60, fs)
    x = clean.copy()
    x[1000:1010], x[2500:3000], x[5000:5400] = np.nan, np.nan, x[5000]
    x[10_000:14_000] = np.sin(2 * np.pi * 50 * np.arange(4000) / fs)
    x[20_000::400] += 3
    mended, stretches, gaps = form(Faults(fs, 6.0))(torch.from_numpy(x))
    assert stretches.tolist() == [[0, 10_000], [14_000, 30_000]]
    assert gaps.tolist() == [[2500, 3000], [5000, 5400]]
    assert np.abs(mended[15_000:].numpy() - clean[15_000:]).max() < 0.3


@pytest.mark.parametrize("fs", [250, 500])
def test_a_quick_look_at_many_leads_misses_no_fault(fs):
    leads = torch.from_numpy(np.stack([ecg(10, fs, seed=seed) for seed in range(7)]))
    leads[1, fs], leads[2, fs : 2 * fs], leads[3, fs] = np.nan, 0, 1e9
    leads[4, fs : 3 * fs] = torch.linspace(0, 0.4, 2 * fs)
    leads[5, fs : 5 * fs] = torch.sin(torch.arange(4 * fs) * (2 * np.pi * 60 / fs))
    leads[6, 3 * fs] += 3
    faults = Faults(fs, 6.0)
    untouched = [torch.equal(faults(x)[0], x) for x in leads]
    assert faults.are_sound(leads).tolist() == untouched == [True] + [False] * 6
