"""The Holter summary, against closed forms and against mitdb's reference annotations."""

import numpy as np
import pytest
import torch

import afgpu
from afgpu import dsp
from afgpu.analysis.doubts import nearly_af
from afgpu.analysis.holter import burden, counted_types, summarise
from afgpu.datasets.simulate import simulate
from afgpu.dsp.ticks import ticks
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.models.swings import heights_and_swings


def test_the_figures_of_a_made_up_series():
    rr = np.concatenate([np.full(100, 1.0), [2.5], np.full(100, 0.5), [9.0], np.full(40, 1.5)])
    beats, types = np.append(0, rr.cumsum()), np.full(len(rr) + 1, "N")
    types[[5, 6, 150]], types[[9, 160]] = "S", "V"
    spans = np.array([[102.5, 152.5]]), np.array([[153.0, 161.0]])
    found = summarise(beats, counted_types(beats, types, *spans), *spans)
    assert (found.lowest_rate.value, found.highest_rate.value, found.rate_in_af) == pytest.approx(
        (40, 120, 120)
    )
    assert found.rate_outside_af == pytest.approx(60 * 141 / 162.5)
    assert found.longest_pause == (2.5, 101.25)  # and not the gap
    assert (found.s_beats, found.v_beats, found.beat_count) == (2, 2, 243)


def test_burden_is_of_the_analysable_time():
    hours, af = np.array([[0, 10.0], [10, 20], [20, 30]]), np.array([[5, 14.0]])
    np.testing.assert_allclose(
        burden(hours, af, np.array([[12, 13.0], [16, 30]])), [0.5, 0.6, np.nan]
    )


def test_stretches_near_af_are_found_outside_episodes():
    p_af = np.full(300, 0.02)
    p_af[50:80], p_af[150:200], p_af[250] = 0.4, 0.95, 0.9
    ((start, end, p),) = nearly_af(np.arange(300.0), p_af, np.array([[150.0, 200.0]]))
    assert (start, end, p) == pytest.approx((50, 80, 0.4), abs=1.01)


def test_the_columns_agree_with_mitdb(data):
    """The default model was trained on these records, so this checks the sums and not the model."""
    errors = []
    for row in afgpu.score_files(data / "mitdb").itertuples():
        notes = read_annotations(data / "mitdb" / row.record, "atr")
        beats, rr, types = notes.beats, np.diff(notes.beats), notes.beat_types
        later = np.searchsorted(beats, beats + 10)[beats < beats[-1] - 10]
        rates = 60 * (later - np.arange(len(later))) / (beats[later] - beats[: len(later)])
        found = (
            row.min_heart_rate_bpm,
            row.max_heart_rate_bpm,
            row.longest_pause_s,
            row.v_beats + 20,
        )
        true = rates.min(), rates.max(), rr.max(), np.sum(types == "V") + 20
        errors.append(np.abs(np.divide(found, true) - 1))
    assert len(errors) >= 27
    assert (np.quantile(errors, 0.8, axis=0) < [0.03, 0.03, 0.05, 0.1]).all()


def test_a_missed_beat_is_no_pause_and_blocked_p_waves_are():
    x, beats = simulate(200, 250, bpm=60)
    time = np.arange(len(x)) / 250

    def without_qrst(beat, wave):
        own = (time > beat - 0.07) & (time < beat + 0.5)
        x[own] = np.linspace(*x[own][[0, -1]], own.sum()) + wave * np.exp(
            -0.5 * ((time[own] - beat - 0.1) / 0.08) ** 2
        )

    for beat in beats[50:52]:
        without_qrst(beat, 0.0)
    for beat in beats[120:123]:
        without_qrst(beat, 1.0)
    beats = np.delete(beats, [50, 51, 120, 121, 122])
    times, frames = (ticks(torch.from_numpy(one))[None] for one in (beats, np.arange(0, 200, 0.64)))
    signal = dsp.Resample(250, 100)(torch.from_numpy(x))[None, None]
    heights, swings = heights_and_swings(
        signal, 100.0, times, times > 0, times[:, :0], None, frames
    )
    loud = frames[swings > 0.45 * heights.median()] / 1e9 + 0.32
    assert set(beats.searchsorted(loud.numpy())) == {118}
    assert afgpu.score(x, 250).summary.longest_pause.value == pytest.approx(
        beats[50] - beats[49], abs=0.02
    )
