import tempfile
from pathlib import Path

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

import afgpu
from afgpu.archive.annotations import write_rhythms
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.formats.wfdb_header import read_header
from afgpu.io.formats.wfdb_record import read as read_wfdb
from afgpu.io.recording import ReadOptions
from helpers import ecg, record


def write(folder, name, digital, fmt="16", names=("II", "V1", "V2"), gain=100.0, unit="mV"):
    count = digital.shape[1]
    each = {"units": unit, "fmt": fmt, "adc_gain": gain, "baseline": 3}
    options = {key: [value] * count for key, value in each.items()}
    wfdb.wrsamp(
        name, 250, sig_name=list(names[:count]), d_signal=digital, write_dir=str(folder), **options
    )


@pytest.mark.parametrize("fmt", ["16", "24", "32", "80", "212", "508", "516", "524"])
@given(st.integers(1, 3), st.integers(20, 400), st.integers(0, 19))
def test_what_wfdb_writes_is_read_back(fmt, leads, size, start):
    digital = np.random.default_rng(size).integers(-120, 120, (size, leads))
    with tempfile.TemporaryDirectory() as folder:
        write(folder, "r", digital, fmt)
        for lead, expected in zip(afgpu.read(Path(folder, "r")).leads, digital.T, strict=True):
            np.testing.assert_allclose(lead.read(start, size), (expected[start:] - 3) / 100, 1e-6)


def test_variable_segments_with_other_gains_units_and_a_gap(tmp_path):
    write(tmp_path, "a", np.full((100, 2), 103), names=("ABP", "II"))
    write(tmp_path, "b", np.full((50, 1), 4003), gain=2.0, unit="uV")
    (tmp_path / "l.hea").write_text("l 2 250 0\n~ 0 1/mV 0 0 0 0 0 II\n~ 0 1/mV 0 0 0 0 0 ABP\n")
    (tmp_path / "m.hea").write_text("m/4 2 250 180\nl 0\na 100\n~ 30\nb 50\n")
    np.testing.assert_allclose(
        afgpu.read(tmp_path / "m").signal, [1] * 100 + [np.nan] * 30 + [2] * 50
    )


def test_real_records_equal_wfdb_python(data):
    headers = [
        *(data / "formats").glob("*.hea"),
        data / "mitdb/101.hea",
        data / "exports/A00004.hea",
    ]
    for path in (path for path in headers if path.stem != "JS01052"):
        expected = wfdb.rdrecord(str(path.with_suffix("")), smooth_frames=False).e_p_signal
        for channel, signal in zip(read_wfdb(path, ReadOptions()).found, expected, strict=True):
            np.testing.assert_allclose(
                channel.read(0, channel.length), signal, 1e-5, 1e-6, err_msg=path.name
            )


def test_a_record_is_named_by_any_of_its_files(tmp_path):
    record(tmp_path / "a.1")
    for name in ("a.1", "a.1.hea", "a.1.dat"):
        np.testing.assert_allclose(afgpu.read(tmp_path / name).signal, ecg(), atol=1e-3)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("r 2 250 100\nr.dat 16", "declares 2 signals"),
        ("r 1 250 100\nother.dat 16", "other.dat is missing"),
        ("r 1 250 100\n../r.dat 16", "outside its own folder"),
        ("r 1 250 100\nhttp://127.0.0.1:9/r.dat 16", "outside its own folder"),
        ("r 1 10 100\nr.dat 16", "outside 50 Hz"),
        ("r 1\nr.dat 16", "--fs"),
        ("r 99999 250 100", "limit"),
        ("r/1 1 250 100\nr 100", "nested"),
        ("r 1 250 100\nr.dat 16 1/% 16 0 0 0 0 SpO2", "no ECG lead among SpO2.*--lead"),
        ("# only a comment", "empty"),
    ],
)
def test_bad_headers_name_the_file_and_the_cause(tmp_path, header, cause):
    record(tmp_path / "r").write_text(header)
    with pytest.raises(afgpu.ReadError, match=rf"^r\.\w+: .*{cause}"):
        afgpu.read(tmp_path / "r")


def test_diagnoses_are_read_from_comments(tmp_path):
    (path := tmp_path / "r.hea").write_text("r 0 500 10\n#Age: 85\n# Dx: 164889003,59118001\n")
    assert read_header(path).diagnoses == ("164889003", "59118001")


def test_annotations_go_both_ways_with_wfdb_python(tmp_path):
    samples, texts = np.array([10, 20, 90_000, 90_100, 500_000]), ["(N", "", "(AFIB", "", ""]
    wfdb.wrann("r", "atr", samples, list("+N+VN"), aux_note=texts, fs=100, write_dir=str(tmp_path))
    notes = read_annotations(tmp_path / "r", "atr")
    assert notes.beats.tolist() == [0.2, 901, 5000]
    assert notes.spans("AFIB").tolist() == [[900, 5000]]
    write_rhythms(tmp_path / "r.af", [(0, "N"), (7000.5, "AFIB")], 250)
    theirs = wfdb.rdann(str(tmp_path / "r"), "af")
    assert (theirs.sample.tolist(), theirs.aux_note) == ([0, 1750125], ["(N", "(AFIB"])


def test_a_record_that_is_cut_short_is_read_as_far_as_it_goes(tmp_path):
    record(tmp_path / "r").write_text("r 1 250 25000\nr.dat 16 1000 16 0 0 0 0 II")
    recording = afgpu.read(tmp_path / "r")
    assert (recording.duration_s, recording.notes) == (
        30,
        ("it is cut short: 70 s of 100 s are missing",),
    )


@pytest.mark.parametrize("folder", ["old/", "/usr/db/gone/", "C:\\db\\"])
def test_a_folder_that_is_no_longer_there_is_not_needed(tmp_path, folder):
    record(tmp_path / "r").write_text(f"r 1 250 7500\n{folder}r.dat 16 1000 16 0 0 0 0 II")
    np.testing.assert_allclose(afgpu.read(tmp_path / "r").signal, ecg(), atol=1e-3)


def test_format_310_may_end_in_half_a_group(tmp_path):
    words = [1 << 1 | 3 << 11, 2 << 1, 4 << 1]  # 1 and 2, with 3 in their spare bits; then 4
    np.array(words, "<u2").tofile(tmp_path / "r.dat")
    (tmp_path / "r.hea").write_text("r 1 250 4\nr.dat 310 1 10 0 0 0 0 II")
    assert afgpu.read(tmp_path / "r").signal.tolist() == [1, 2, 3, 4]


def test_a_segment_of_format_0_is_a_gap(tmp_path):
    record(tmp_path / "a")
    (tmp_path / "null.hea").write_text("null 1 250 100\nnull.dat 0 1000 16 0 0 0 0 II")
    (tmp_path / "m.hea").write_text("m/3 1 250 15100\na 7500\nnull 100\na 7500\n")
    assert np.flatnonzero(np.isnan(afgpu.read(tmp_path / "m").signal)).tolist() == [
        *range(7500, 7600)
    ]
