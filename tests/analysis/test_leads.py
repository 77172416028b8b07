"""Every lead is used: together in a short recording, and the best at each time in a long one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import afgpu
from afgpu.io.recording import Channel, Recording
from helpers import ecg, rows

FS = 250


def recording(*signals, names=("II", "I", "V1", "V2")):
    named = zip(signals, names, strict=False)
    return Recording(Path("a"), tuple(Channel.of(x, FS, name, "mV") for x, name in named))


def hiss(seconds, size=0.4, seed=0):
    return np.random.default_rng(seed).normal(0, size, seconds * FS).astype(np.float32)


@pytest.mark.parametrize("model", ["default", "transparent"])
@pytest.mark.parametrize("fault", [np.nan, 0.0, hiss(4, 0.005), hiss(4, 0.15)])
def test_a_lead_that_comes_off_loses_no_beat(model, fault):
    clean = ecg(10, af=True)
    first = clean.copy()
    first[3 * FS : 7 * FS] = fault
    result = afgpu.score(recording(first, -0.6 * clean, 1.3 * clean), model=model)
    assert (result.label, result.analysed_s, result.events) == ("af", 10, ())
    np.testing.assert_allclose(result.beats, afgpu.score(clean, FS, model).beats, atol=0.02)


def test_the_columns_of_a_print_make_one_recording(tmp_path):
    x, column = ecg(12, af=True), np.arange(12 * FS) // (3 * FS)
    leads = [np.where(column == at // 2, (1 - at % 2 * 1.6) * x, np.nan) for at in range(8)]
    table = np.column_stack([np.arange(len(x)) / FS, *leads])
    lines = (",".join(f"{value:.4f}" if value == value else "" for value in row) for row in table)
    (tmp_path / "a.csv").write_text("\n".join(["time (s),I,II,aVR,aVL,V1,V2,V4,V5", *lines]))
    assert len(afgpu.read(tmp_path / "a.csv").leads) == 8
    result = afgpu.score(tmp_path / "a.csv")
    assert result.label == "af" and result.analysed_s > 11.5


def test_a_signal_of_another_heart_adds_no_beats():
    own, other = ecg(20, bpm=70), ecg(20, bpm=97, seed=1)
    assert afgpu.score(recording(own, other)).heart_rate_bpm == 70
    assert afgpu.score(recording(other, own, -own)).heart_rate_bpm == 70


@pytest.mark.parametrize("seconds", [20, 200])
def test_the_last_lead_is_used_if_it_alone_is_clean(seconds):
    noises = [hiss(seconds, seed=seed) for seed in range(3)]
    result = afgpu.score(recording(*noises, ecg(seconds, af=True)))
    assert (result.label, result.lead) == ("af", "V2")
    assert result.analysed_s > 0.95 * seconds


def test_no_other_lead_is_read_while_the_first_is_clean():
    x, reads = ecg(3000), []
    first = x.copy()
    first[1500 * FS : 1520 * FS] = hiss(20)

    def read(start, stop):
        reads.append(stop - start)
        return x[start:stop].copy()

    second = Channel("II", "mV", FS, len(x), read)
    result = afgpu.score(Recording(Path("a"), (Channel.of(first, FS, "II"), second)))
    assert 0 < sum(reads) < 300 * FS
    assert result.notes[0].startswith("lead II (2 of the 2 so named) was used for")
    np.testing.assert_allclose(result.beats, afgpu.score(x, FS).beats, atol=0.01)


def test_a_hole_in_the_second_lead_takes_nothing_from_the_first():
    x = ecg(1000)
    first, second = x.copy(), x.copy()
    first[280 * FS : 310 * FS] = first[690 * FS : 720 * FS] = second[300 * FS : 700 * FS] = np.nan
    both = recording(first, second)
    holed = replace(both.leads[1], holes=((300 * FS, 700 * FS),))
    result = afgpu.score(replace(both, leads=(both.leads[0], holed)))
    np.testing.assert_allclose(result.unanalysable, [(300, 310), (690, 700)], atol=1)


def test_a_named_lead_is_the_only_one(tmp_path):
    table = np.column_stack([np.arange(20 * FS) / FS, hiss(20), ecg(20)])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="time (s),II,V1", comments="")
    assert afgpu.score(tmp_path / "a.csv").label == "normal"
    assert afgpu.score(tmp_path / "a.csv", lead="II").label == "noisy"


def test_recordings_with_other_counts_of_leads_share_a_run_and_are_explained_as_scored():
    x = ecg(12, af=True)
    some = [recording(x), recording(x + hiss(12, 0.1), x), recording(ecg(11), ecg(11), hiss(11))]
    for own, result in zip(some, afgpu.score(some), strict=True):
        assert result.p_af == pytest.approx(afgpu.score(own).p_af, abs=1e-4)
        assert afgpu.explain(own).probabilities["af"] == pytest.approx(result.p_af, abs=1e-3)


def _near(cell, wanted, within):
    return bool(cell) and abs(float(cell) - wanted) <= within


def _is(label, bpm=None):
    return lambda row: row["label"] == label and (not bpm or _near(row["heart_rate_bpm"], bpm, 2))


def _pause(seconds):
    return lambda row: _near(row["longest_pause_s"], seconds, 0.3) and "pause" in row["message"]


def _rate_or_word(bpm):
    def is_right(row):
        right = _near(row["heart_rate_bpm"], bpm, 4) and row["label"] != "af"
        return right or row["label"] == "noisy" or bool(row["message"])

    return is_right


# The first 18 rows of field2/EXPECTED.csv.
RIGHT = {
    "standstill_long": _pause(8.9),
    "standstill_short": _pause(4.6),
    "heart_block": _is("other", 36),
    "sinus_arrest": _pause(10.0),
    "lead_ii_flat": _is("normal", 60),
    "lead_ii_noise": _is("normal", 60),
    "limb_leads_off": _is("af", 94),
    "first_lead_blinks": lambda row: _is("normal", 85)(row) and float(row["analysed_s"]) >= 100,
    "third_lead_clean": _is("af", 90),
    "interpolated_dropout": lambda row: (
        row["label"] != "noisy" and float(row["longest_pause_s"]) <= 2
    ),
    "very_fast": lambda row: _near(row["heart_rate_bpm"], 270, 4),
    "rate_overstated": lambda row: row["label"] in ("other", "noisy") or bool(row["message"]),
    "print_3x4": _is("af"),
    "print_6x2": _is("normal"),
    "calibration_last": lambda row: (
        _is("normal", 60)(row) and row["v_beats"] == row["s_beats"] == "0"
    ),
    "test_pulses": _is("noisy"),
    "stimulator": _rate_or_word(87),
    "scanner": _rate_or_word(59),
}


def test_pauses_block_lost_leads_and_artefacts_in_real_signals(data, cli, tmp_path):
    cli("score", *(data / "field2" / f"{name}.csv" for name in RIGHT), "--out", tmp_path)
    found = {row["record"]: row for row in rows(tmp_path / "records.csv")}
    assert {
        name: found[name] for name, is_right in RIGHT.items() if not is_right(found[name])
    } == {}
