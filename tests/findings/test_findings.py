"""Each finding measures what it names, and sees only its own evidence."""

import numpy as np
import pytest
import torch

import afgpu
from afgpu.datasets.simulate import simulate
from afgpu.findings.cuts import Cuts
from afgpu.findings.marks import no_marks
from afgpu.findings.measures import Measure, Pooling, Reading
from afgpu.findings.timing import in_seconds, timing_of
from helpers import batch


def examine(name, x):
    model = afgpu.load(name)
    with torch.no_grad():
        prepared = model.prepare(
            x, None, model.whole_windows(torch.tensor([x.shape[1]] * len(x))), None
        )
        timing, cuts, _ = model.first_lead(prepared)
        return model.features, in_seconds(timing), cuts, model.read(prepared)


def test_pooling_equals_its_formulas():
    kinds = "mean", "geometric", "peak", "total"
    measures = [Measure("a", anchors=(1, 2, 3), pooling=kind, softness=0.5) for kind in kinds]
    pool = Pooling([*measures, measures[0].near(1)])
    pool.prior_beats = 0.0
    values, weights = 1 + torch.rand(1, 40), torch.rand(1, 40)
    found = pool({"a": Reading(values, weights)})[0, 20]
    v, w = values[0, 4:37].numpy(), weights[0, 4:37].numpy()
    expected = [
        np.average(v, weights=w),
        np.exp(np.average(np.log(v), weights=w)),
        0.5 * np.log(np.average(np.exp(v / 0.5), weights=w)),
        v @ w,
        np.average(v[15:18], weights=w[15:18] * [0.5, 1, 0.5]),
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    whole = pool.over(
        {"a": Reading(values, weights)}, torch.arange(40.0)[None], torch.tensor([[[4, 37.0]]])
    )
    np.testing.assert_allclose(whole[0, 0, :4], expected[:4], rtol=1e-5)


def test_no_interval_spans_a_gap():
    beats = torch.tensor([[1, 2, 3, 5.5, 6.5, 20, 21, torch.inf]], dtype=torch.float64)
    timing = timing_of(beats, torch.tensor([[[3.6, 4.2], [torch.inf] * 2]], dtype=torch.float64))
    assert timing.known[0].tolist() == [False, True, True, False, True, False, True, False]
    assert not timing.log[0, :7].any()


def test_cancelling_leaves_the_atrial_waves_and_takes_the_ventricular():
    time = torch.arange(3000) / 100
    waves = 0.05 * torch.sin(2 * torch.pi * 6.3 * time)
    ventricles = torch.from_numpy(simulate(30, 100, bpm=55).signal_mv)
    features, timing, cuts, found = examine("transparent", (ventricles + waves)[None])
    atrial = features.findings["atrial"].cancel(timing, cuts, found)[0]
    since_r = (time[:, None] - timing.times[0]).remainder(99).amin(1)
    under_t = (since_r > 0.15) & (since_r < 0.38)
    assert atrial.abs().max() < 0.25 * cuts.signal.abs().max()
    assert np.corrcoef(atrial[under_t], waves[under_t])[0, 1] > 0.8
    assert np.corrcoef(cuts.signal[0, under_t], waves[under_t])[0, 1] < 0.5


def test_sods_gives_the_frequency_of_a_wave_between_the_beats():
    def omega(hertz):
        waves = 0.1 * torch.sin(2 * torch.pi * hertz * torch.arange(3000) / 100)
        x = torch.from_numpy(simulate(30, 100, bpm=45).signal_mv) + waves
        *_, found = examine("transparent", x[None])
        return float(found["sods_omega"].value[0, 2:18].median())

    assert [omega(5.1), omega(7.3)] == pytest.approx([2 * np.pi * 5.1, 2 * np.pi * 7.3], rel=0.15)


@pytest.mark.parametrize(
    ("name", "reading"),
    [("default", "p_wave"), ("transparent", "p_coherence"), ("transparent", "atrial_locked")],
)
def test_p_waves_are_seen_in_sinus_rhythm_and_not_in_af(name, reading):
    features, *_, found = examine(name, batch(2, 30))
    middle = next(spec.anchors[1] for spec in features.inputs if spec.reading == reading)
    sinus, af = found[reading].value[:, 2:28].median(1).values
    assert af < middle < sinus


def test_the_interval_network_does_not_see_the_signal():
    features, timing, cuts, found = examine("default", batch(2, 20))
    other = Cuts(*map(torch.randn_like, cuts[:-1]), no_marks(cuts.signal))
    again = features.findings["rhythm"](timing, other, found)
    torch.testing.assert_close(again["irregular"].value, found["irregular"].value)


def test_no_input_of_default_is_the_networks_verdict_on_af():
    """Flutter is measured against both other rhythms, so those two may change places."""
    model, x = afgpu.load(), batch(2, 20)
    before, head = model.measure_rows(x), model.detector.network.rhythm_head
    for weights in (head.weight, head.bias):
        weights.data[:2] = weights.data[[1, 0]]
    torch.testing.assert_close(model.measure_rows(x), before, atol=1e-4, rtol=1e-4)
