"""The P waves that are marked, what is measured of them, and where they are shown."""

import numpy as np
import pytest
import torch
import wfdb

import afgpu
from afgpu.analysis.events import spans_of
from afgpu.datasets.simulate import simulate
from afgpu.io.formats.wfdb_annotations import read_annotations
from helpers import ecg, found_share, record, rows

FS = 250


def _bumps(time, centres, width_s):
    return np.exp(-0.5 * ((time[:, None] - centres) / width_s) ** 2).sum(1)


def drawn(seconds, p_waves, beats):
    time = np.arange(seconds * FS) / FS
    x = 0.13 * _bumps(time, p_waves, 0.022) + 0.25 * _bumps(time, beats + 0.25, 0.045)
    x += 1.1 * _bumps(time, beats, 0.011) - 0.22 * _bumps(time, beats + 0.028, 0.009)
    return (x + np.random.default_rng(0).normal(0, 0.006, len(x))).astype(np.float32)


def blocked(seconds, delays_s, period_s=0.85):
    """Each P wave is conducted after the next of the delays, or not at all if that is NaN."""
    p_waves = np.arange(0.5, seconds - 0.6, period_s)
    beats = p_waves + np.resize(delays_s, len(p_waves))
    return drawn(seconds, p_waves, beats[np.isfinite(beats)]), p_waves, p_waves[np.isnan(beats)]


@pytest.mark.parametrize("seconds", [20, 200])
@pytest.mark.parametrize(
    "delays_s", [[0.16, 0.16, 0.16, np.nan], [0.17, 0.26, 0.31, np.nan], [0.18, np.nan]]
)
def test_block_is_not_af_and_each_blocked_p_wave_is_an_event(seconds, delays_s):
    x, p_waves, lone = blocked(seconds, delays_s)
    result = afgpu.score(x, FS)
    assert (result.label, result.af_burden) == ("other", 0)
    assert result.p_waves == pytest.approx(p_waves, abs=0.03)
    assert spans_of(result.events, "blocked_p").mean(1) == pytest.approx(lone, abs=0.03)


def test_the_findings_are_measurements_of_the_marks():
    steady, wenckebach = (
        afgpu.score(blocked(60, delays_s)[0], FS).findings.iloc[20:-20].median(numeric_only=True)
        for delays_s in ([0.2], [0.17, 0.26, 0.31, np.nan])
    )
    assert steady.p_to_r == pytest.approx(200, abs=15) and steady.blocked_p == 0
    assert steady.pr_change < 8 and wenckebach.pr_change == pytest.approx(280 / 3, abs=15)
    assert wenckebach.blocked_p == pytest.approx(11, abs=0.5)  # in 33 beats
    assert max(steady.pp_change, wenckebach.pp_change) < 2


def test_af_has_no_p_waves_and_sinus_rhythm_has_one_for_each_beat():
    x, beats = simulate(300, FS, [(100, 200)])
    result, sinus = afgpu.score(x, FS), (beats < 99) | (beats > 202)
    assert found_share(beats[sinus][1:] - 0.16, result.p_waves, 0.05) > 0.98
    assert ((result.p_waves > 102) & (result.p_waves < 198)).sum() <= 2
    assert "blocked_p" not in [event.kind for event in result.events]
    assert not len(afgpu.score(x, FS, "transparent").p_waves)


def test_p_waves_reach_the_annotations_the_merged_folder_and_the_report(cli, tmp_path):
    x, p_waves, lone = blocked(100, [0.16] * 9 + [np.nan])
    header = record(tmp_path / "in/block", x)
    cli("score", header, "--out", tmp_path / "out")
    cli("merge", tmp_path / "out", "--out", tmp_path / "merged", "--annotations")
    notes = wfdb.rdann(str(tmp_path / "merged/annotations/block"), "pwave")
    assert set(notes.symbol) == {"p"} and notes.sample / FS == pytest.approx(p_waves, abs=0.03)
    assert len(read_annotations(tmp_path / "merged/annotations/block", "qrs").beats) == len(
        p_waves
    ) - len(lone)
    assert [row["kind"] for row in rows(tmp_path / "merged/events.csv")] == ["blocked_p"] * len(
        lone
    )
    page = afgpu.write_report(header, tmp_path / "a.html").read_text("utf-8")
    assert "P wave without a QRS" in page


@torch.no_grad()
def test_neither_gain_nor_polarity_changes_a_mark():
    detector, x = afgpu.load().detector, torch.from_numpy(ecg(20, 100, af=[(0, 9)]))
    plain, other = detector.mark(torch.stack([x, -0.3 * x]), None, None).marks.waves
    torch.testing.assert_close(plain, other, atol=0.02, rtol=0)


@pytest.mark.parametrize("seconds", [30, 900])
def test_a_slow_broad_tachycardia_is_a_ventricular_event(seconds):
    time, beats = np.arange(seconds * FS) / FS, np.arange(0.3, seconds, 60 / 112)
    turn = (time - 0.3 + 0.15) % (60 / 112) - 0.15
    x = 1.3 * _bumps(turn, 0, 0.04) - 0.55 * _bumps(turn, 0.22, 0.07)
    result = afgpu.score(x + np.random.default_rng(0).normal(0, 0.01, len(x)), FS)
    named = np.concatenate([spans_of(result.events, kind) for kind in ("ventricular", "v_run")])
    assert np.diff(named).sum() > 0.9 * seconds and len(result.beats) == pytest.approx(
        len(beats), abs=2
    )


def test_fibrillation_under_pacing_spikes_is_a_ventricular_event():
    x, time = ecg(120), np.arange(60 * FS) / FS
    phase = 4.8 * time + np.random.default_rng(0).normal(0, 0.02, len(time)).cumsum()
    x[60 * FS :] = 0.4 * np.sin(2 * np.pi * phase) * (1 + 0.4 * np.sin(1.3 * time))
    x[60 * FS :: 210] += 2.0
    assert np.diff(spans_of(afgpu.score(x, FS).events, "ventricular")).sum() > 50


def _rate_of(bpm):
    return lambda result: result.heart_rate_bpm == pytest.approx(bpm, abs=3)


def _sinus_at(bpm):
    return lambda result: (
        result.label != "af" and result.flutter_burden == 0 and _rate_of(bpm)(result)
    )


# From field3/EXPECTED.csv.
RIGHT = {
    "infant_af": _sinus_at(160),
    "infant_flutter": _sinus_at(158),
    "child_flutter": _sinus_at(119),
    "bigeminy_small_beats": lambda result: result.label == "noisy" or _sinus_at(69)(result),
    "wenckebach": lambda result: (result.label, result.af_burden) == ("other", 0),
    "slow_af": lambda result: result.label == "af" and result.af_burden >= 0.95,
}


@pytest.mark.parametrize("name", RIGHT)
def test_children_block_and_slow_af_in_real_signals(data, name):
    assert RIGHT[name](afgpu.score(data / f"field3/{name}.csv"))
