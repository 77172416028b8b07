"""Batched spans against masks of the same times."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from afgpu.dsp import spans
from afgpu.io.spans import runs

STEPS = torch.arange(60).expand(5, -1)


def spans_of(mask):
    return spans.runs(mask, STEPS, STEPS + 1)


def assert_same(found, mask):
    for own, row in zip(found, mask, strict=True):
        assert own[spans.is_used(own)].tolist() == runs(row.numpy()).tolist()
    assert torch.equal(spans.inside(STEPS, found), mask)


@given(st.integers(0, 10**6))
def test_the_algebra_is_that_of_masks(seed):
    rng = np.random.default_rng(seed)
    a, b, c = torch.from_numpy(
        rng.random((3, 5, 60)) < rng.permutation([0, 0.2, 0.5, 0.9, 1])[:, None]
    )
    b = b.flip(0)
    assert_same(spans_of(a), a)
    assert_same(spans.union([spans_of(a), spans_of(b), spans.no_spans(a)]), a | b)
    assert_same(spans.without(spans_of(a), spans_of(b)), a & ~b)
    assert_same(spans.intersection(spans_of(a)[:, None]), a)
    sets = spans.runs(
        torch.stack([a, b, c], 1).flatten(0, 1),
        STEPS[:1].expand(15, -1),
        STEPS[:1].expand(15, -1) + 1,
    )
    assert_same(spans.intersection(sets.unflatten(0, [5, 3])), a & b & c)
    assert torch.equal(spans.overlaps(spans_of(a), spans_of(b)).sum(1), (a & b).sum(1))
    assert torch.equal(spans.totals_in(b, spans.places(spans_of(a), STEPS)).sum(1), (a & b).sum(1))
