"""Each finding measures what it names, and sees only its own evidence."""

import numpy as np
import pytest
import torch

import afgpu
from afgpu.datasets.simulate import simulate
from afgpu.findings.measures import Measure, Pooling, Reading
from afgpu.findings.timing import timing_of
from helpers import batch


def examine(name, x):
    model = afgpu.load(name)
    beats = model.detector(x)
    with torch.no_grad():
        return (
            model.features,
            *model.features.prepare(x, None, beats, None),
            model.features.read(x, None, beats, None),
        )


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


@pytest.mark.parametrize("finding", ["p_wave", "shape", "atrial_rhythm"])
@torch.no_grad()
def test_findings_of_the_waves_do_not_see_the_timing(finding):
    features, timing, cuts, found = examine("default", batch(2, 20))
    other = timing._replace(log=torch.randn_like(timing.log), usual=torch.randn_like(timing.log))
    for name, reading in features.findings[finding](other, cuts, found).items():
        assert torch.equal(reading.value, found[name].value)


@pytest.mark.parametrize(
    ("finding", "changed"),
    [("rhythm", ("own", "template")), ("disturbance", ("own", "template")), ("shape", ("own",))],
)
def test_findings_do_not_see_the_waves_that_are_not_theirs(finding, changed):
    features, timing, cuts, found = examine("default", batch(2, 20))
    other = cuts._replace(**{part: torch.randn_like(cuts.own) for part in changed})
    for name, reading in features.findings[finding](timing, other, found).items():
        assert torch.equal(reading.value, found[name].value)


@torch.no_grad()
def test_the_p_wave_finding_sees_nothing_from_the_qrs_on():
    features, timing, cuts, found = examine("default", batch(2, 20))
    own, template = cuts.own.clone(), cuts.template.clone()
    own[..., 36:], template[..., 36:] = 5.0, -5.0
    again = features.findings["p_wave"](timing, cuts._replace(own=own, template=template), found)
    assert torch.equal(again["p_wave"].value, found["p_wave"].value)
