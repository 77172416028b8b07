import pickle
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import afgpu
from afgpu.errors import NotARecordingError
from afgpu.io.reader import open_file
from afgpu.io.recording import ReadOptions
from formats import NAME, WRITERS
from helpers import ecg, python, rows

X = ecg(6)


def table(tmp_path, lines, name="t.csv"):
    (tmp_path / name).write_text("\n".join(map(str, lines)))
    return tmp_path / name


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=5)
@given(st.sampled_from([128, 250, 300, 360, 500]), st.integers(5, 8))
def test_each_format_is_read_back(name, fs, seconds):
    x = ecg(seconds, fs, seed=fs)
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](Path(folder, name), x, fs)
        recording = afgpu.read(Path(folder, name))
        assert recording.fs == fs
        np.testing.assert_allclose(recording.signal, x, atol=6e-4)
        np.testing.assert_allclose(recording.leads[0].read(333, 600), x[333:600], atol=6e-4)
        assert "Muster" not in repr(recording)


@pytest.mark.parametrize("name", [n for n in WRITERS if not n.endswith(("csv", "tsv", "txt"))])
def test_a_truncated_file_is_read_as_far_as_it_goes_or_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name, X, 250)
    whole = path.read_bytes()
    for size in (len(whole) * 8 // 10, 100, 0):
        path.write_bytes(whole[:size])
        if size > 100 and name.endswith(("df", "ecg", "npy", "atc", "wav", "gz", "dcm")):
            recording = afgpu.read(path)
            assert "cut short" in recording.notes[0]
            assert 2 < recording.duration_s < 6
            np.testing.assert_allclose(recording.signal, X[: len(recording.signal)], atol=6e-4)
            continue
        with pytest.raises(afgpu.ReadError, match=rf"{name}.*(truncated|damaged|empty|cut short)"):
            afgpu.score(path)


def test_a_discontinuous_edf_has_gaps(tmp_path):
    WRITERS["a.edf"](path := tmp_path / "a.edf", X, 250)
    raw = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(raw.replace(b"+5\x14", b"+9\x14").replace(b"+4\x14", b"+8\x14"))
    np.testing.assert_allclose(
        afgpu.read(path).signal, np.insert(X, 1000, [np.nan] * 1000), atol=1e-3
    )


def test_time_jumps_and_empty_cells_are_gaps(tmp_path):
    lines = [f"{at / 250 + 10 * (at >= 700)},{'' if at == 5 else v}" for at, v in enumerate(X)]
    signal = afgpu.read(table(tmp_path, ["time,ecg", *lines, "End of export"])).signal
    assert np.flatnonzero(np.isnan(signal)).tolist() == [5, *range(700, 3200)]
    np.testing.assert_allclose(signal[3200:], X[700:])


@pytest.mark.parametrize(
    "lines",
    [
        X,
        ["ecg", *X],
        [f"{at},{v}" for at, v in enumerate(X)],
        ["Time,ECG", *(f"{at},{v}" for at, v in enumerate(X))],
        ["Notch,50 Hz", "ecg", *X],
        [f"{v:.4f}".replace(".", ",") for v in X],
        [",".join(map(str, X))],
    ],
)
def test_a_rate_is_never_guessed(tmp_path, lines):
    with pytest.raises(afgpu.ReadError, match=r"t\.csv.*--fs"):
        afgpu.read(table(tmp_path, lines))
    np.testing.assert_allclose(afgpu.read(tmp_path / "t.csv", fs=250).signal, X, atol=1e-4)


def test_an_unclear_column_is_settled_by_its_look_or_by_lead(tmp_path):
    hiss = np.random.default_rng(0).normal(size=(2, len(X)))
    lines = (f"{at / 250},{a},{b}" for at, (a, b) in enumerate(hiss.T))
    with pytest.raises(afgpu.ReadError, match=r"left, right.*--lead"):
        afgpu.read(table(tmp_path, ["time,left,right", *lines]))
    lines = (f"{at / 250},{hiss[0, at]},{v}" for at, v in enumerate(X))
    path = table(tmp_path, ["time,left,right", *lines])
    assert "right looks most like one" in afgpu.read(path).notes[0]
    for lead in ("RIGHT", 1):
        np.testing.assert_allclose(afgpu.read(path, lead=lead).signal, X)


def test_a_name_above_the_numbers_is_not_taken_for_a_lead(tmp_path):
    path = table(tmp_path, [f"Name,{NAME}", *(f"{v},{-v}" for v in X)])
    assert "Muster" not in repr(afgpu.read(path, fs=250))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["RR", *[800] * 50], {}),
        (
            [
                "Phone timestamp;RR-interval [ms]",
                *(f"2024-05-01T07:30:{0.8 * i:06.3f};800" for i in range(50)),
            ],
            {},
        ),
        (["0,8"] * 50, {"intervals": True}),
        ([800] * 50, {"units": "ms"}),
    ],
)
def test_lists_of_rr_intervals(tmp_path, lines, options):
    beats = open_file(table(tmp_path, lines), ReadOptions(**options))
    np.testing.assert_allclose(beats.times, 0.8 * np.arange(51))


@pytest.mark.parametrize(
    "lines", [["100,N", "101,A"], ["record;label;patient", "a;af;1"], ["Read me."]]
)
def test_other_text_is_no_recording(tmp_path, lines):
    with pytest.raises(NotARecordingError):
        afgpu.read(table(tmp_path, lines))


def test_a_heading_alone_is_an_error(tmp_path):
    with pytest.raises(afgpu.ReadError, match="header but no samples"):
        afgpu.read(table(tmp_path, ["time,ecg"]))


def test_a_large_npy_is_read_on_demand(tmp_path):
    np.save(tmp_path / "a.npy", np.tile(X, (64, 20)))
    np.testing.assert_array_equal(
        afgpu.read(tmp_path / "a.npy", fs=20_000, lead=63).signal[-1500:], X
    )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_loaded(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", ecg=trap)
    (tmp_path / "model").write_bytes(pickle.dumps(trap))
    for opener, name in ((afgpu.read, "a.npy"), (afgpu.read, "a.npz"), (afgpu.load, "model")):
        with pytest.raises(afgpu.ReadError, match=name):
            opener(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


CAPPED = """
import resource, sys, afgpu, afgpu.io.formats.arrays, afgpu.io.formats.matlab, openpyxl
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27,) * 2)
for path in sys.argv[1:]:
    try:
        print(*afgpu.read(path, fs=250).notes)
    except afgpu.ReadError as error:
        print(error)
"""


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="the memory cap needs Linux")
def test_large_claims_are_refused_without_allocating(tmp_path):
    for name in ("a.edf", "a.ecg", "v4.mat", "timed.npy"):
        WRITERS[name](tmp_path / name, X, 250)
    claims = {
        "a.edf": (236, b"99999999"),
        "a.ecg": (14, b"\xff\xff\xff\x7f"),
        "v4.mat": (8, b"\xff\xff\xff\x7f"),
    }
    for name, (at, claim) in claims.items():
        raw = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(raw[:at] + claim + raw[at + len(claim) :])
    raw = (tmp_path / "timed.npy").read_bytes()
    (tmp_path / "timed.npy").write_bytes(raw.replace(b"2), }       ", b"20000000), }"))
    for name in ("bomb.npz", "bomb.xlsx"):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("a.npy", raw)
            archive.infolist()[0].file_size = 2**33
    messages = python(CAPPED, *tmp_path.iterdir()).splitlines()
    assert len(messages) == 6
    assert all(re.search("truncated|cut short|past the limit", message) for message in messages)


def test_real_exports_agree_with_their_original(data, cli, tmp_path):
    cli("score", data / "exports", "--out", tmp_path, "--fs", 300)
    found = rows(tmp_path / "records.csv")
    assert [row["label"] for row in found] == ["af"] * 8
    assert np.ptp([float(row["p_af"]) for row in found]) < 0.05
    assert not any(b"Person" in file.read_bytes() for file in tmp_path.iterdir())


def test_real_layouts_are_scored_or_refused_for_a_true_reason(data, cli, tmp_path):
    cli("score", data / "formats", "--out", tmp_path, status=1)
    found = {row["record"]: row for row in rows(tmp_path / "records.csv")}
    assert {name for name, row in found.items() if row["status"] != "ok"} == {
        "JS01052",
        "flacformats",
    }
    assert "first line" in found["JS01052"]["message"]
    assert "2.5 s" in found["flacformats"]["message"]
    assert float(found["03700181"]["fs_hz"]) == 500


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("apple-de.csv", ",", ";", "split at their decimal commas"),
        ("seconds.csv", ",-0.0", ",(0.0", "plain numbers"),
    ],
)
def test_numbers_that_a_spreadsheet_has_mangled_are_refused(tmp_path, name, old, new, cause):
    WRITERS[name](path := tmp_path / name, X, 250)
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(afgpu.ReadError, match=cause):
        afgpu.read(path)


@pytest.mark.parametrize(("missing", "stretch"), [("", range(950, 1250)), ("NaN", range(1300))])
def test_a_long_run_of_missing_cells_is_a_gap(tmp_path, missing, stretch):
    lines = [f"{at / 250},{missing if at in stretch else v}" for at, v in enumerate(X)]
    signal = afgpu.read(table(tmp_path, ["time,ecg", *lines])).signal
    assert np.flatnonzero(np.isnan(signal)).tolist() == list(stretch)


@pytest.mark.parametrize("footer", [[], ["Total,999"]])
def test_a_counter_with_a_bad_cell_still_shows_its_losses(tmp_path, footer):
    lines = [f"{'#N/A' if at == 40 else at % 256},{v}" for at, v in enumerate(X)]
    del lines[700:725]
    signal = afgpu.read(table(tmp_path, ["index,ecg", *lines, *footer]), fs=250).signal
    assert np.flatnonzero(np.isnan(signal)).tolist() == list(range(700, 725))
    np.testing.assert_allclose(signal[725:], X[725:], atol=1e-6)


@pytest.mark.parametrize("name", ["withings.csv", "biopac.txt"])
def test_a_text_format_is_known_with_old_line_ends(tmp_path, name):
    WRITERS[name](path := tmp_path / name, X, 250)
    path.write_text(path.read_text(), newline="\r")
    np.testing.assert_allclose(afgpu.read(path).signal, X, atol=6e-4)


def test_ptbxls_own_table_is_no_recording(tmp_path):
    lines = [f"{n},{n + 9},\"{{'NORM': 100.0, 'SR': 0.0}}\"" for n in range(400)]
    with pytest.raises(NotARecordingError, match="label table"):
        afgpu.read(table(tmp_path, ["ecg_id,patient_id,scp_codes", *lines]))
