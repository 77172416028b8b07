"""Bad clocks, channel names and lists of beats."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import afgpu
from afgpu.io.clock import counter_places, fit_clock
from afgpu.io.leads import ecg_merit
from afgpu.io.reader import open_file
from afgpu.io.recording import ReadOptions
from helpers import ecg


@pytest.mark.parametrize("stamps", ["burst", "same", "one", "stepping"])
@given(st.sampled_from([(130, 73), (250, 15), (500, 50)]), st.integers(0, 99))
def test_the_rate_and_the_losses_are_found_under_any_stamps(stamps, layout, seed):
    (fs, size), rng = layout, np.random.default_rng(seed)
    packets = np.delete(
        np.arange(90 * fs // size), np.array([20, 21, 60]) * fs // size + [0, -fs // size + 2, 0]
    )
    places = (packets[:, None] * size + np.arange(size)).ravel()
    arrival = ((packets + 1) * size / fs + rng.uniform(0, 0.3 * size / fs, len(packets)))[:, None]
    times = {
        "burst": arrival + 1e-5 * np.arange(size),
        "same": arrival + np.zeros(size),
        "one": arrival + np.where(np.arange(size) == 0, 0, np.nan),
        "stepping": arrival + (np.arange(size) - size) / fs,
    }[stamps]
    clock = fit_clock(1.7e9 + times.ravel())
    assert clock.rate == pytest.approx(fs, rel=3e-3)
    assert clock.places[-1] == pytest.approx(places[-1], abs=0.7 * size)
    assert np.count_nonzero(np.diff(clock.places) > 1) == np.count_nonzero(np.diff(places) > 1)


def test_a_stall_that_catches_up_loses_nothing():
    times = (np.arange(15_000) // 25 + 1) / 10
    times[5000:5750] = times[5750]
    clock = fit_clock(times)
    assert (round(clock.rate), clock.places[-1]) == (250, 14_999)


def test_time_that_fits_no_rate_is_refused():
    with pytest.raises(afgpu.ReadError, match="no steady rate"):
        fit_clock(np.random.default_rng(0).permutation(5000) / 250 + np.arange(5000) / 250)


def test_a_counter_that_wraps_shows_the_losses():
    places = np.delete(np.arange(2000), [*range(250, 270), 900])
    assert counter_places((places + 7) % 256).tolist() == places.tolist()
    assert counter_places((1000 * ecg()).round()) is None


def written(tmp_path, lines):
    (tmp_path / "t.csv").write_text("\n".join(map(str, lines)))
    return tmp_path / "t.csv"


def test_blocks_are_joined_and_a_bad_time_cell_does_no_harm(tmp_path):
    lines = [f"{at % 3750 / 250},{v}" for at, v in enumerate(ecg())]
    lines[40] = "#DIV/0!," + lines[40].partition(",")[2]
    recording = afgpu.read(written(tmp_path, ["time,ecg", *lines]))
    assert (recording.fs, recording.duration_s) == (250, 30)
    assert np.flatnonzero(np.isnan(recording.signal)).tolist() == [*range(3750, 3765)]
    assert "2 blocks" in recording.notes[0]


def test_names():
    assert None not in map(ecg_merit, ["EEG EKG1-REF", "ECG Chest", "Chest ECG", "S_ECG_LL-RA_CAL"])
    assert set(
        map(ecg_merit, ["ECG Impedance", "PHOTIC-REF", "ECG HR", "Chest", "EEG C3-REF"])
    ) == {None}


def test_a_column_that_only_rises_is_no_ecg(tmp_path):
    with pytest.raises(afgpu.ReadError, match="only rises"):
        afgpu.read(written(tmp_path, range(5000)), fs=250)


RR = np.random.default_rng(0).integers(600, 1000, 60)


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["RR (ms),type", *(f"{rr},N" for rr in RR)], {}),
        (np.append(0, RR.cumsum()) / 1000, {}),
        (["r_peak_ms,type", *(f"{t},N" for t in np.append(0, RR.cumsum()))], {}),
        (np.append(0, 2 * RR.cumsum()), {"fs": 2000}),
    ],
)
def test_lists_of_beats(tmp_path, lines, options):
    beats = open_file(written(tmp_path, lines), ReadOptions(**options))
    np.testing.assert_allclose(np.diff(beats.times), RR / 1000, atol=1e-6)


def test_score_reads_a_bare_list_as_the_command_does(tmp_path):
    assert afgpu.score(written(tmp_path, RR), model="rr").duration_s == pytest.approx(
        RR.sum() / 1000
    )


def test_a_matlab_table_is_not_scored_as_bytes(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "t.mat", {"Z": np.random.default_rng(0).integers(0, 255, 9000, np.uint8)}
    )
    path.write_bytes(
        path.read_bytes().replace(b"\1\0\1\0Z\0\0\0", b"\1\0\0\0\0\0\0\0")
    )  # as MATLAB keeps objects
    with pytest.raises(afgpu.ReadError, match="MATLAB table"):
        afgpu.read(path, fs=250)
