"""Decisions beat by beat: edges, brief runs, beat types, gaps and the live flag."""

import numpy as np
import pytest

import afgpu
from afgpu.datasets.simulate import simulate
from helpers import FORMAT_1, ecg, rows

BY_BEAT = ["default", "transparent", "rr"]


@pytest.mark.parametrize("model", BY_BEAT)
def test_edges_are_beats_and_brief_runs_are_counted(model):
    x = ecg(400, af=[(60, 150), (174, 260), (330, 340 if model == "default" else 352)])
    result = afgpu.score(x, 250, model)
    assert (len(result.episodes), result.brief_runs) == (2, 1)
    assert np.isin([episode[:2] for episode in result.episodes], result.beats).all()
    assert len(result.beat_types) == len(result.beat_p_af) == len(result.beats)
    assert result.beat_p_af[(result.beats > 70) & (result.beats < 140)].mean() > 0.8
    assert result.beat_p_af[result.beats < 50].mean() < 0.1
    brief = afgpu.score(x, 250, model, min_episode_s=5)
    assert (len(brief.episodes), brief.brief_runs) == (3, 0)


@pytest.mark.parametrize("model", ["default", "transparent"])
def test_premature_beats_are_typed_and_are_not_af(model):
    x, beats = simulate(240, 250, bpm=60)
    one, time = x[round(beats[3] * 250) - 60 :][:175].copy(), np.arange(-60, 115) / 250
    broad = 1.6 * np.exp(-0.5 * (time / 0.035) ** 2) - 0.5 * np.exp(
        -0.5 * ((time - 0.26) / 0.06) ** 2
    )
    early = {}
    for at in range(8, 230, 7):
        start, kind = round(beats[at] * 250) - 60, "SV"[at % 2]
        x[start : start + 175] -= one - one[0]
        x[start - 100 : start + 75] += one - one[0] if kind == "S" else -broad
        early[beats[at] - 0.4] = kind
    result = afgpu.score(x, 250, model)
    at = np.abs(result.beats[:, None] - list(early)).argmin(0)
    assert np.mean(result.beat_types[at] == list(early.values())) > 0.9
    assert np.mean(np.delete(result.beat_types, at) == "N") > 0.97
    assert (result.label, result.brief_runs) == ("other", 0)


@pytest.mark.parametrize("model", BY_BEAT)
@pytest.mark.parametrize("filling", [np.nan, 0.0, "held"])
def test_lost_packets_change_neither_burden_nor_heart_rate(model, filling):
    x = ecg(400, af=[(100, 300)]) + 0.2
    whole = afgpu.score(x, 250, model)
    for start in range(700, len(x), 2500):
        x[start : start + 125] = x[start] if filling == "held" else filling
    broken = afgpu.score(x, 250, model)
    assert len(broken.episodes) == 1
    assert broken.af_burden == pytest.approx(whole.af_burden, abs=0.015)
    assert broken.analysed_s == pytest.approx(380, abs=1)
    assert broken.heart_rate_bpm == pytest.approx(whole.heart_rate_bpm, abs=2)


def test_af_that_is_too_broken_up_is_not_a_plain_normal():
    x = ecg(400, af=[(100, 400)])
    for start in range(120, 400, 35):
        x[start * 250 : (start + 12) * 250] = np.nan
    result = afgpu.score(x, 250)
    assert (result.label, result.episodes) == ("other", ())
    assert "broken up" in result.notes[0] and result.brief_runs >= 7


@pytest.mark.parametrize("seconds", [40, 400])
def test_a_recording_that_is_mostly_gaps_is_not_a_plain_normal(seconds):
    x = ecg(seconds)
    x[len(x) // 4 :] = 0
    result = afgpu.score(x, 250)
    assert result.label == "noisy"
    assert "could be analysed" in result.notes[0]
    assert "could be analysed" in afgpu.score(x, 250, FORMAT_1).notes[0]


@pytest.mark.parametrize("fs", [360, 1000])
def test_pacing_spikes_are_not_beats(fs):
    x = ecg(30, fs, bpm=55)
    x[(fs * np.arange(0.3, 30, 0.8)).astype(int)] += 5
    assert afgpu.score(x, fs).heart_rate_bpm == pytest.approx(55, abs=1)


@pytest.mark.parametrize(
    ("name", "analysed_s"),
    [
        ("dropouts_normal.csv", 24),
        ("lead_off_short_zeros.edf", 24),
        ("lead_off_hum.edf", 25),
        ("pacing_spikes.edf", 30),
        ("polar_lost_packets.csv", 176.3),
    ],
)
def test_faults_in_real_recordings(data, name, analysed_s):
    expected = next(row for row in rows(data / "field/EXPECTED.csv") if row["file"] == name)
    result = afgpu.score(data / "field" / name)
    assert result.label == expected["label"]
    assert result.heart_rate_bpm == pytest.approx(int(expected["heart_rate_bpm"]), abs=3)
    assert result.analysed_s == pytest.approx(analysed_s, abs=0.5)
    if "lost" in name:
        assert result.af_burden == pytest.approx(0.66, abs=0.03)


@pytest.mark.parametrize("model", [*BY_BEAT, FORMAT_1])
def test_the_monitor_says_in_af_within_45_s_and_gives_the_episodes_of_score(model):
    x, monitor = ecg(700, af=[(200, 330), (360, 420), (640, 700)]), afgpu.Monitor(250, model)
    x[60_000:60_200] = np.nan
    episodes, flags = [], {}
    for second in range(5, 705, 5):
        episodes += monitor.push(x[250 * (second - 5) : 250 * second])
        flags[second] = monitor.in_af if second <= 355 else None
    assert not any(flags[second] for second in (*range(5, 205, 5), 355))
    if model != FORMAT_1:  # for which a gap ends an episode
        assert all(flags[second] for second in range(245, 335, 5))
    np.testing.assert_allclose(
        episodes + monitor.close(), afgpu.score(x, 250, model).episodes, atol=1e-2
    )


@pytest.mark.parametrize("model", BY_BEAT)
def test_a_beat_is_explained_as_it_was_decided(model):
    x = ecg(400, af=[(150, 250)])
    result = afgpu.score(x, 250, model)
    for time, word in ((100, "normal"), (200, "AF")):
        why = afgpu.explain(x, 250, model, beat_s=time)
        at = np.abs(result.beats - time).argmin()
        assert why.beat_s == pytest.approx(result.beats[at], abs=0.01)
        assert why.probabilities["af"] == pytest.approx(result.beat_p_af[at], abs=0.02)
        assert why.rules[0].text.endswith(f"THEN {word}")
    irregularity = next(one for one in why.inputs if one.name in ("irregular", "rr_irregularity"))
    assert irregularity.contribution[1] >= 0


@pytest.mark.parametrize(
    ("af", "lost_s", "label"), [(True, 0.1, "af"), (False, 0.1, "normal"), (True, 0.24, "noisy")]
)
def test_many_brief_gaps_do_not_turn_a_label_into_another(af, lost_s, label):
    x = ecg(40, af=af)
    x[np.arange(len(x)) % 163 < 250 * lost_s] = np.nan
    assert afgpu.score(x, 250).label == label


def test_a_qrs_that_a_lost_packet_cuts_is_not_ventricular():
    x = ecg(30)
    for beat in afgpu.score(x, 250).beats[3::5]:
        x[round(250 * beat) + 2 :][:25] = np.nan
    result = afgpu.score(x, 250)
    assert (result.label, set(result.beat_types)) == ("normal", {"N"})


def test_the_rhythm_at_an_onset_is_not_called_regular():
    x = ecg(300, af=[(100, 250)])
    (episode,) = afgpu.score(x, 250).episodes
    reasons = " ".join(afgpu.explain(x, 250, beat_s=episode.start_s).reasons)
    assert "irregularly irregular for" in reasons
