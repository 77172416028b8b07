import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.io.given import recording_of
from afgpu.io.recording import Channel, Recording
from helpers import MODELS, batch, ecg, record

AF = [(100, 250), (400, 480)]
LONG = ecg(600, af=AF)
rng = np.random.default_rng(0)
NO_HEART = {
    "flat": np.full(7500, 0.3),
    "hiss": rng.normal(0, 0.2, 7500),
    "faint hiss": rng.normal(0, 0.002, 7500).round(3),
    "50 Hz": np.sin(np.arange(7500) * 2 * np.pi * 50 / 250) + rng.normal(0, 0.01, 7500),
    "60 Hz": np.sin(np.arange(7500) * 2 * np.pi * 60 / 250),
    "missing": np.full(7500, np.nan),
}


def spans(episodes):
    return np.array([episode[:2] for episode in episodes])


def test_a_short_recording_is_classified_whole():
    sinus, af = afgpu.score(batch(2, 30, 360), 360)
    assert (sinus.label, sinus.episodes, sinus.af_burden, sinus.rate) == ("normal", (), 0, "normal")
    assert (af.label, spans(af.episodes).tolist(), af.af_burden) == ("af", [[0, 30]], 1)
    assert sinus.heart_rate_bpm == pytest.approx(72, abs=1)
    assert [afgpu.score(ecg(bpm=bpm), 250).rate for bpm in (50, 120)] == [
        "bradycardia",
        "tachycardia",
    ]


def test_bad_calls_say_what_is_wrong():
    for signal, fs, cause in (
        (ecg(4.9), 250, "5 s"),
        (ecg(), None, "fs"),
        (ecg(), 10, "50 Hz"),
        (np.ones((999, 3)), 250, "batch"),
    ):
        with pytest.raises(afgpu.AfgpuError, match=cause):
            afgpu.score(signal, fs)
    assert "implausible" in afgpu.score(ecg(60), 100).notes[0]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", NO_HEART)
def test_what_has_no_heartbeat_is_noisy(model, kind):
    for signal in (NO_HEART[kind], np.tile(NO_HEART[kind], 3)):
        result = afgpu.score(signal, 250, model)
        assert (result.label, result.analysed_s, result.af_burden) == ("noisy", 0, None)


@pytest.mark.parametrize("model", ["default", "transparent", "rr"])
def test_episodes_begin_and_end_within_a_few_beats(model):
    result = afgpu.score(LONG, 250, model)
    np.testing.assert_allclose(spans(result.episodes), AF, atol=3)
    assert result.af_burden == pytest.approx(230 / 600, abs=0.01)
    assert len(afgpu.score(LONG, 250, model, min_episode_s=100).episodes) == 1


def test_a_gap_spoils_only_its_own_stretch():
    x = LONG.copy()
    x[[5000, 40_000]] = np.nan
    x[300 * 250 : 340 * 250], x[520 * 250 : 540 * 250] = np.nan, 0.0
    result = afgpu.score(x, 250)
    np.testing.assert_allclose(result.unanalysable, [(300, 340), (520, 540)], atol=2)
    np.testing.assert_allclose(spans(result.episodes), AF, atol=3)


def test_noise_is_not_analysable_unless_a_second_lead_is_clean():
    first = Channel.of(ecg(600, af=AF, noise=[(280, 370), (390, 500)]), 250, "II")
    alone = afgpu.score(Recording(None, (first,)))
    assert len(alone.episodes) == 1
    assert 350 < alone.analysed_s < 420
    both = afgpu.score(Recording(None, (first, Channel.of(-LONG, 250, "V1"))))
    np.testing.assert_allclose(spans(both.episodes), AF, atol=3)
    assert both.analysed_s > 590
    assert "lead V1 was used" in both.notes[0]


@pytest.mark.parametrize(("fs", "slowed"), [(128, 1), (360, 1), (512.508, 1), (250, 2.2)])
def test_block_size_does_not_change_results(fs, slowed):
    """Slowed down, the heart beats 33 times a minute in sinus rhythm."""
    x = ecg(700, fs * slowed, AF)
    x[int(300 * fs) : int(311 * fs)] = np.nan
    whole, *parts = (
        Analyser(ScoreOptions(block_s=s)).score([recording_of(x, fs)])[0] for s in (9000, 48, 240)
    )
    assert whole.episodes
    for part in parts:
        np.testing.assert_allclose(part.beats, whole.beats, atol=1e-3)
        np.testing.assert_allclose(part.beat_p_af, whole.beat_p_af, atol=2e-3)
        np.testing.assert_allclose(part.episodes, whole.episodes, atol=1e-3)


@pytest.mark.parametrize("seconds", [60, 64, 65])
def test_the_burden_of_a_short_recording_is_its_share_of_af(seconds):
    result = afgpu.score(ecg(seconds, af=[(25, seconds)]), 250)
    assert (result.label, result.af_burden) == ("af", pytest.approx(1 - 25 / seconds, abs=0.04))
    result = afgpu.score(ecg(seconds, af=[(40, seconds)]), 250)
    assert (result.label, result.af_burden, result.flags) == ("other", 0, afgpu.Flag.BRIEF_AF)
    assert [event[:3] for event in result.events] == [("af_run", pytest.approx(40, abs=3), seconds)]


def test_part_af_in_a_real_strip(data):
    result = afgpu.score(data / "field3/af_then_sinus.csv")
    assert (result.label, result.af_burden) == ("af", pytest.approx(0.64, abs=0.03))


@pytest.mark.parametrize("name", ["field3/slow_af.csv", "mitdb/201.hea", "mitdb/203.hea"])
def test_a_shift_of_some_seconds_hardly_moves_the_burden(data, name):
    recording = afgpu.read(data / name)
    shifted = [recording.signal[round(s * recording.fs) :] for s in (0, 0.3, 1.1, 2.5, 4.2, 7)]
    assert np.ptp([result.af_burden for result in afgpu.score(shifted, recording.fs)]) < 0.02


@pytest.mark.parametrize("name", ["jump.csv", "segs.hea"])
def test_a_gap_of_days_is_not_read(data, monkeypatch, name):
    sent, decide = [], Analyser.decide
    monkeypatch.setattr(
        Analyser, "decide", lambda one, batch: sent.append(batch.values.size) or decide(one, batch)
    )
    result = afgpu.score(data / "field3-other/claims" / name)
    assert result.duration_s > 86_400 and 20 < result.analysed_s <= 61
    assert 0 < sum(sent) < 1000 * result.fs_hz


def test_three_axes_are_a_batch_of_recordings_with_leads():
    x = batch(2, 20, 250)[:, None] * torch.tensor([[0.0], [1.0], [-0.5]])
    assert [(one.label, one.lead) for one in afgpu.score(x, 250)] == [
        ("normal", "signal 1"),
        ("af", "signal 1"),
    ]
    assert [one.label for one in afgpu.score(x, 250, lead=0)] == ["noisy"] * 2
    with pytest.raises(afgpu.UsageError, match="batch, leads, samples"):
        afgpu.score(x.mT, 250)


@settings(max_examples=3)
@given(st.integers(100, 40_000))
def test_the_monitor_gives_the_episodes_of_score(chunk):
    x, monitor = ecg(1200, af=[*AF, (1100, 1200)]), afgpu.Monitor(250)
    early = [e for start in range(0, len(x), chunk) for e in monitor.push(x[start : start + chunk])]
    assert len(early) == 2
    np.testing.assert_allclose(early + monitor.close(), afgpu.score(x, 250).episodes, atol=1e-2)


def test_lists_of_paths_and_of_unequal_arrays_are_batches(tmp_path):
    signals = [ecg(10), ecg(31, af=True), torch.from_numpy(ecg(90, af=True))]
    assert [result.label for result in afgpu.score(signals, 250)] == ["normal", "af", "af"]
    paths = [record(tmp_path / str(at), np.asarray(x)) for at, x in enumerate(signals)]
    assert [result.duration_s for result in afgpu.score(paths)] == [10, 31, 90]
    assert afgpu.score(signals[1].tolist(), 250).label == "af"
    assert afgpu.score([], 250) == []


def test_a_lead_and_units_can_be_named(tmp_path):
    leads = np.stack([ecg(), ecg(af=True)], 1)
    assert [afgpu.score(leads, 250, lead=at).label for at in (0, 1)] == ["normal", "af"]
    assert afgpu.score(leads.T / 1000, 250, lead=1, units="V").label == "af"
    assert afgpu.score(leads.T / 1000, 250, lead=1).label == "noisy"
    with pytest.raises(afgpu.ReadError, match="no lead 'V5' among II"):
        afgpu.score(record(tmp_path / "r"), lead="V5")


@pytest.mark.parametrize("model", ["default", "transparent", "rr", "dwt-anfis"])
def test_an_explanation_adds_up_to_the_output(model):
    x = ecg(af=True)
    why = afgpu.explain(x, 250, model)
    assert why.probabilities["af"] == pytest.approx(afgpu.score(x, 250, model).p_af, abs=1e-4)
    assert sum(rule.firing for rule in why.rules) == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(sum(rule.contribution for rule in why.rules), why.outputs, atol=1e-4)
    np.testing.assert_allclose(
        why.baseline + sum(i.contribution for i in why.inputs), why.outputs, atol=1e-4
    )
    assert np.isfinite([*why.saliency, *why.beat_saliency]).all()
    assert why.saliency.any() or why.beat_saliency.any()


def test_an_explanation_reads_as_words():
    why = afgpu.explain(LONG, 250, start_s=150)
    assert (why.start_s, why.end_s, why.label) == (150, 180, "af")
    assert why.rules[0].text.endswith("THEN AF")
    unmeasured = [one.name for one in why.inputs if one.learned and "AUC 0." not in one.meaning]
    assert unmeasured == ["flutter_waves"]  # the held-out patients have no flutter


@pytest.mark.cuda
def test_a_gpu_finds_the_episodes_of_the_cpu():
    cpu, gpu = (afgpu.score(LONG, 250, device=device).episodes for device in ("cpu", "cuda"))
    np.testing.assert_allclose(gpu, cpu, atol=1)
