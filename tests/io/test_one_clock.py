"""A row's time comes from the file's own times, and a missing sample keeps its place."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import afgpu
from afgpu.io.clock import rows_in_order
from afgpu.io.reader import open_file
from afgpu.io.recording import ReadOptions
from formats import packets
from helpers import ecg

X = ecg(12).round(3)
RR = np.random.default_rng(0).integers(450, 1100, 300)
ENDS = RR.cumsum()


@pytest.fixture
def table(tmp_path):
    def write(heading, lines):
        (tmp_path / "t.csv").write_text("\n".join([heading, *map(str, lines)]))
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize("end", ["", "\n", "\n\n"])
@pytest.mark.parametrize(
    ("heading", "line", "empty"), [("ecg", "{}", ""), ("ecg", "{}", '""'), ("I,II", "{0},{0}", ",")]
)
def test_empty_rows_are_missing_samples_or_only_layout(table, heading, line, empty, end):
    lost = [40, *range(900, 975)]
    lines = [(empty if at in lost else line.format(v)) + end for at, v in enumerate(X)]
    signal = afgpu.read(table(f"\n{heading}\n\n", [*lines, "", ""]), fs=250).signal
    np.testing.assert_array_equal(signal, np.where(np.isin(np.arange(len(X)), lost), np.nan, X))


def test_empty_lines_count_under_any_line_end(tmp_path):
    for end in ("\r", "\r\n", "\r\r\n"):
        (tmp_path / "t.csv").write_bytes(
            end.join(map(str, ["ecg", *X[:9], "", "", *X[11:]])).encode()
        )
        assert afgpu.read(tmp_path / "t.csv", fs=250).duration_s == 12


def test_an_empty_row_is_layout_where_each_has_its_time(table):
    lines = [f"{at / 250},{v}" + "\n," * (at == 700) for at, v in enumerate(X)]
    np.testing.assert_array_equal(afgpu.read(table("time,ecg", lines)).signal, X)


@pytest.mark.parametrize("stamps", ["each", "same", "first"])
@given(st.integers(0, 99))
def test_repeated_and_late_packets_are_put_in_place(stamps, seed):
    rng, rows = np.random.default_rng(seed), np.arange(3000).reshape(-1, 20)
    times = {
        "each": rows,
        "same": rows[:, :1] + 0 * rows,
        "first": np.where(rows % 20, np.nan, rows),
    }
    order, (a, b, c) = list(range(150)), 5 * rng.choice(np.arange(1, 28), 3, replace=False)
    order[a], order[a + 2] = order[a + 2], order[a]
    order.insert(order.index(b) + 1, b)
    order.insert(order.index(c) + 3, c)
    came = rows[order].ravel()
    kept = rows_in_order(times[stamps].ravel()[came] / 250, X[came].astype(float))
    np.testing.assert_array_equal(came[kept], np.arange(3000))


def test_a_clock_that_is_set_back_reorders_nothing():
    stamps = np.arange(3000) / 250 - 3600 * (np.arange(3000) > 2000)
    np.testing.assert_array_equal(X[rows_in_order(stamps, X.astype(float))], X)


@pytest.mark.parametrize("name", ["sample_{}", "ecg{}"])
def test_a_packet_s_columns_are_its_samples_and_a_lost_one_is_a_gap(table, name):
    lines = [",".join(map(str, [round(1.6e12 + ms), *own])) for ms, own in packets(X, 250, 20)]
    del lines[50]
    heading = "timestamp," + ",".join(map(name.format, range(20)))
    (lead,) = afgpu.read(table(heading, lines)).leads
    expected = np.where(np.arange(3000) // 20 == 50, np.nan, X)
    np.testing.assert_allclose(lead.read(0, lead.length), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("heading", "names"), [("lead", "I II"), ("type", "ECG1 ECG2"), ("channel", "0 1")]
)
def test_channels_that_take_turns_are_leads(tmp_path, heading, names):
    keys = [int(name) if name.isdecimal() else name for name in names.split()]
    turns = {
        "time": np.arange(6000) // 2 / 250,
        heading: keys * 3000,
        "value": np.outer(X, [1, 2]).ravel(),
    }
    pd.DataFrame(turns).to_csv(tmp_path / "t.csv", index=False)
    pd.DataFrame(turns).to_parquet(tmp_path / "t.parquet")
    for name in ("t.csv", "t.parquet")[: 1 + (heading != "type")]:
        recording = afgpu.read(tmp_path / name)
        assert (len(recording.leads), recording.fs, recording.duration_s) == (2, 250, 12)


@pytest.mark.parametrize("line", ['{},"{}"', "{},{}"])
def test_long_packets_are_not_exams(table, line):
    lines = (line.format(round(ms), own) for ms, own in packets(X, 250, 500))
    np.testing.assert_allclose(afgpu.read(table("time (ms),ecg", lines)).signal, X, atol=1e-6)


def test_eeglab_s_own_file_of_samples_and_its_cuts_are_read_as_by_mne(tmp_path):
    (np.stack([0 * X, 1000 * X], 1).astype("<f4")).tofile(tmp_path / "a.fdt")
    labels = np.array([("Fz",), ("ECG",)], [("labels", object)])
    events = np.array(
        [("boundary", 1000.5, 9.0), ("tone", 5.0, 0.0)],
        [(name, object) for name in ("type", "latency", "duration")],
    )
    about = {"nbchan": 2, "trials": 1, "pnts": 3000, "srate": 250.0, "xmin": 0.0, "xmax": 11.996}
    scipy.io.savemat(
        tmp_path / "a.set", {"EEG": about | {"data": "a.fdt", "chanlocs": labels, "event": events}}
    )
    theirs = 1000 * mne.io.read_raw(tmp_path / "a.set", verbose="error").get_data("ECG")[0]
    theirs[1000:1015] = np.nan
    np.testing.assert_allclose(afgpu.read(tmp_path / "a.set").signal, theirs, atol=1e-6)


def test_only_the_first_rows_and_the_last_have_a_time(table):
    lines = [f"{at / 250 if at in (0, 1, 2999) else ''},{v}" for at, v in enumerate(X)]
    recording = afgpu.read(table("Time,SNUADC/ECG_II", lines))
    assert (recording.fs, recording.duration_s, recording.lead) == (250, 12, "ECG II")


def beats_of(path, **options):
    return open_file(path, ReadOptions(intervals=True, **options))


@pytest.mark.parametrize("per_ms", [1e-3, 1, 1e6])
@pytest.mark.parametrize("stamp", ["end", "start", "second"])
def test_intervals_that_do_not_follow_on_leave_gaps(table, stamp, per_ms):
    ends = ENDS + 3_600_000 * (np.arange(300) >= 200)
    stamps = {"end": ends, "start": ends - RR, "second": ends // 1000 * 1000}[stamp]
    lines = [f"{(1.6e12 + at) * per_ms:.3f},{rr}" for at, rr in zip(stamps, RR, strict=True)]
    beats = beats_of(table("timestamp,RR", lines[:100] + lines[105:]))
    wanted = np.array([[ENDS[99], ENDS[104]], [ENDS[199], ENDS[199] + 3_600_000]]) / 1000
    np.testing.assert_allclose(beats.gaps, wanted, atol=0.3 if stamp == "second" else 2e-3)
    assert beats.duration_s == pytest.approx(ends[-1] / 1000, abs=0.3)


def test_a_missed_beat_is_no_interval_and_no_pause(table):
    kept = np.arange(300) % 40 > 3
    lines = [f"{0.8 * at:.3f},0.8" for at in np.flatnonzero(kept)]
    result = afgpu.score(table("time,IBI", lines))
    assert (result.label, result.events, result.longest_pause_s) == (
        "normal",
        (),
        pytest.approx(0.8),
    )


def test_an_interval_that_is_logged_again_is_one_beat(table):
    rr = np.insert(RR, 7, RR[7])
    logged = np.arange(rr[0], rr.sum() + 200, 200)
    latest = rr[rr.cumsum().searchsorted(logged, "right") - 1]
    held = beats_of(table("time,RR", map("{},{}".format, logged + 1_600_000_000_000, latest)))
    np.testing.assert_allclose(np.diff(held.times), rr / 1000)
    twice = beats_of(table("time,RR", np.repeat([*map("{},{}".format, ENDS / 1000, RR)], 2)))
    np.testing.assert_allclose(np.diff(twice.times), RR / 1000)
    with pytest.raises(afgpu.ReadError, match=r"add up to 4.. s, but its times span 2.. s"):
        beats_of(
            table(
                "time,RR",
                (
                    f"{end / 1000},{own}\n{end / 1000},{own + 9}"
                    for end, own in zip(ENDS, RR, strict=True)
                ),
            )
        )


@pytest.mark.parametrize("heading", ["RRData", "rrMs", "rr_values"])
def test_more_headings_of_intervals(table, heading):
    beats = open_file(table(f"n,{heading}", map("{},{}".format, range(300), RR)), ReadOptions())
    np.testing.assert_allclose(np.diff(beats.times), RR / 1000)


def test_a_column_of_flags_is_beats(table):
    flags = np.isin(np.arange(ENDS[40]), ENDS).astype(int)
    np.testing.assert_allclose(
        beats_of(table("ECG_R_Peaks", flags), fs=1000).times, ENDS[:40] / 1000
    )
