"""Whatever a file holds that could be ECG is scored, or the message says what was left out."""

import copy
import json
import re
import struct
from importlib import import_module
from itertools import product

import edfio
import h5py
import mne
import numpy as np
import pandas as pd
import pydicom
import pytest
import scipy.io
import soundfile
from eeglabio.raw import export_set

import afgpu
import carts
from afgpu.io.formats import FORMATS, format_of
from afgpu.io.reader import open_file
from afgpu.io.recording import Channel, Contents, ReadOptions
from formats import WRITERS, ishne, microvolts, observation
from helpers import ecg

FIRST, SECOND = ecg(20), ecg(20, af=True, seed=3)
RR = np.random.default_rng(0).normal(800, 20, 200).round().astype(int)


def twice(name, join):
    """A format's plain writer, for each signal, and what makes one file of the two."""

    def write(path):
        made = []
        for x in (FIRST, SECOND):
            WRITERS[name](path, x, 250)
            made.append(path.read_bytes())
        path.write_bytes(join(*made))

    return write


def wfdb(path):
    microvolts(np.column_stack([FIRST[::2], FIRST[1::2], SECOND[::2]])).tofile(
        path.with_suffix(".dat")
    )
    path.write_text("a 2 125\na.dat 16x2 1000 16 0 0 0 0 II\na.dat 16 1000 16 0 0 0 0 V1\n")


def edf(path):
    named = edfio.EdfSignal(FIRST, 250, label="ECG"), edfio.EdfSignal(SECOND, 250, label="Aux 1")
    edfio.Edf(named).write(path)


def ishne_unnamed(path):
    ishne(path, FIRST, 250)
    raw = bytearray(path.read_bytes()[:522])
    struct.pack_into("<h", raw, 158, 0)
    path.write_bytes(raw + microvolts(np.column_stack([SECOND, FIRST])).tobytes())


def dicom(path):
    WRITERS["a.dcm"](path, FIRST, 250)
    whole = pydicom.dcmread(path)
    whole.WaveformSequence.append(copy.deepcopy(whole.WaveformSequence[1]))
    whole.WaveformSequence[2].WaveformData = microvolts(np.column_stack([SECOND] * 2)).tobytes()
    whole.save_as(path)


def fif(path):
    info = mne.create_info(["ECG", "Aux"], 250, ["ecg", "bio"])
    mne.io.RawArray(np.stack([FIRST, SECOND]) / 1000, info).save(path)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["ecg"] = FIRST
        file.create_dataset("more", (5000,), "f4", external=[("elsewhere.bin", 0, 20_000)])


def workbook(path):
    with pd.ExcelWriter(path) as book:
        for name, x in (("a", FIRST), ("b", SECOND[:2000])):
            pd.DataFrame({"ecg": x}).to_excel(book, sheet_name=name, index=False)


def text(head, line="{:.4f}\t{:.4f}"):
    return lambda path: path.write_text(head + "\n".join(map(line.format, FIRST, SECOND)))


DEVICE = {
    "sampling rate": 250,
    "column": ["A1", "A2"],
    "label": ["A1", "A2"],
    "sensor": ["ECG", "RAW"],
}
# For each format, a file with a second ECG where its reader would most easily lose it.
CASES = {
    "wfdb_record": ("a.hea", wfdb),
    "edf": ("a.edf", edf),
    "ishne": ("a.ecg", ishne_unnamed),
    "dicom": ("a.dcm", dicom),
    "scp": (
        "a.scp",
        lambda path: carts.scp(path, [(2, 0, FIRST)], more={12: microvolts(SECOND).tobytes()}),
    ),
    "mfer": (
        "a.mwf",
        lambda path: carts.mfer(path, carts.mfer_frame(FIRST), carts.mfer_frame(SECOND, pointer=0)),
    ),
    "muse": (
        "a.xml",
        twice("muse.xml", lambda a, b: a[: -len("</RestingECG>")] + b[b.index(b"<Waveform>") :]),
    ),
    "aecg": (
        "a.xml",
        lambda path: carts.aecg(path, {"": [carts.aecg_set({"II": x}) for x in (FIRST, SECOND)]}),
    ),
    "cardiosoft": ("a.xml", lambda path: carts.cardiosoft(path, SECOND[:2500], FIRST)),
    "arrays": (
        "a.npz",
        lambda path: np.savez(path, ecg=FIRST, more=np.array([SECOND, None], object)),
    ),
    "hdf5": ("a.h5", hdf5),
    "matlab": (
        "a.mat",
        lambda path: scipy.io.savemat(path, {"a": {"x": FIRST}, "b": {"x": SECOND[:2000]}}),
    ),
    "parquet": (
        "a.parquet",
        lambda path: pd.DataFrame({"ecg": FIRST, "ecg2": SECOND.astype(str)}).to_parquet(path),
    ),
    "kardia": (
        "a.atc",
        twice("a.atc", lambda a, b: a + b[b.index(b"ecg ") : -2000].replace(b"ecg ", b"ecg7")),
    ),
    "wav": (
        "a.wav",
        lambda path: soundfile.write(path, np.column_stack([FIRST, SECOND]), 250, "FLOAT"),
    ),
    "workbook": ("a.xlsx", workbook),
    "watch_rows": ("a.csv", twice("withings.csv", lambda a, b: a + b.split(b"\n")[1])),
    "opensignals": (
        "a.txt",
        text(f"# OpenSignals Text\n# {json.dumps({'d': DEVICE})}\n# EndOfHeader\n"),
    ),
    "labchart": ("a.txt", text("Interval=\t0.004 s\nChannelTitle=\tECG\tChannel 2\n")),
    "biopac_text": (
        "a.txt",
        text("a\n4 msec/sample\n2 channels\nECG\nmV\nAnalog\nmV\nCH1\tCH2\n5000\t5000\n"),
    ),
    "mne_raw": ("a_raw.fif", fif),
    "eeglab": (
        "a.set",
        lambda path: export_set(str(path), np.stack([FIRST, SECOND]) / 1000, 250, ["ECG", "Aux"]),
    ),
    "vital": ("a.vital", lambda path: WRITERS["a.vital"](path, FIRST, 250, SECOND)),
    "unisens": ("unisens.xml", lambda path: WRITERS["unisens.xml"](path, FIRST, 250, SECOND)),
    "json_samples": (
        "a.json",
        lambda path: path.write_text(
            json.dumps([observation(FIRST, 250), observation(SECOND, 250, None)])
        ),
    ),
    "wide_table": ("a.csv", lambda path: np.savetxt(path, [FIRST, SECOND], delimiter=",")),
    "long_table": (
        "a.csv",
        lambda path: pd.DataFrame(
            {"id": np.repeat([7, 9], 5000), "ecg": np.append(FIRST, SECOND)}
        ).to_csv(path),
    ),
    "text": ("a.csv", text("ecg\tother\n", "{:.4f}\t{:.4f} mV")),
}
# These hold no signals, or have no writer here. Their channels are tested below.
OTHERS = {
    "fit": "",
    "hrm": "",
    "markup": "",
    "acq": "biopac.acq",
    "xdf": "lsl.xdf",
    "sierra": "philips_sierra.xml",
}


def test_every_format_has_a_case():
    assert {own.module for own in FORMATS} == CASES.keys() | OTHERS.keys()


@pytest.mark.parametrize("module", CASES)
def test_a_second_ecg_is_scored_or_said_to_be_left_out(tmp_path, module):
    name, write = CASES[module]
    write(tmp_path / name)
    assert format_of(tmp_path / name).module == module
    records = afgpu.score_files(tmp_path / name, fs=250)
    assert set(records.status) == {"ok"}
    assert set(records.label) == {"normal", "af"} or "left out: " in records.message[0]


@pytest.mark.parametrize("module", [module for module, name in OTHERS.items() if name])
def test_a_channel_that_a_library_gives_is_scored_or_said_to_be_left_out(data, module, monkeypatch):
    path, code = (
        data / "field" / OTHERS[module],
        import_module(f"afgpu.io.formats.{module}"),
    )
    assert "left out" not in str(afgpu.read(path).notes)
    found = code.read(path, ReadOptions()).found
    monkeypatch.setattr(
        code, "read", lambda *_: Contents([*found, Channel.of(SECOND, 250, "extra")])
    )
    assert "left out: extra (20 s at 250 Hz)" in str(afgpu.read(path).notes)


@pytest.mark.parametrize("name", WRITERS)
def test_nothing_is_said_to_be_left_out_of_a_plain_file(tmp_path, name):
    WRITERS[name](tmp_path / name, FIRST, 250)
    assert not re.search("left out|--signals|checksum", str(afgpu.read(tmp_path / name).notes))


SAMPLES = ",".join(map(str, microvolts(FIRST)))
NOT_UNDERSTOOD = {
    "vendor.xml": f"<Exam><Lead>{SAMPLES}</Lead></Exam>",
    "encoded.xml": f"<Exam><Waveform>{'QUJD' * 999}</Waveform></Exam>",
    "units.csv": "ecg\n" + "\n".join(f"{x:.3f}mV" for x in FIRST),
    "log.txt": "\n".join(f"ECG value={x}" for x in microvolts(FIRST)),
}
NO_RECORDING = {"a.xml": "<a><b>1</b></a>", "notes.txt": "The ECG was fine.\nNo more.\n" * 40}


def test_what_seems_to_be_a_recording_is_an_error_and_the_rest_is_skipped(tmp_path):
    for name, content in (NOT_UNDERSTOOD | NO_RECORDING).items():
        (tmp_path / name).write_text(content)
    pd.DataFrame({"id": [1], "x": [SAMPLES]}).to_parquet(tmp_path / "texts.parquet")
    found = afgpu.score_files(tmp_path, fs=250).set_index("record").status.to_dict()
    errors = dict.fromkeys(("vendor", "encoded", "units", "log", "texts"), "error")
    assert found == errors | {"a": "skipped", "notes": "skipped"}


def in_rows(gap):
    return [gap.join(map(str, own)) for own in np.split(RR, [1, *range(3, 199, 3)])]


INTERVALS = {
    "a cell": "t;RR\n" + "\n".join(f"{at};{own}" for at, own in enumerate(in_rows(" "))),
    "a quoted cell": "HR,RR\n" + "\n".join(f'70,"{own}"' for own in in_rows(",")),
    "a list": "RR,HR\n" + "\n".join(f'"[{own}]",70' for own in in_rows(", ")),
    "a row": "HR,RR (ms)\n" + "\n".join(f"70,{own}" for own in in_rows(",")),
    "columns": "HR,RR1,RR2,RR3\n"
    + "\n".join(
        f"70,{RR[at]}" + f",{RR[at + 1]},{RR[at + 2]}" * (at % 4 == 1)
        for at in range(200)
        if at % 4 < 2
    ),
    "one column": "RR\n" + "\n".join(in_rows(",")),
    "no heading": "\n".join(in_rows(" ")),
    "quoted lines": '"time,rr"\n' + "\n".join(f'"{at},{rr}"' for at, rr in enumerate(RR)),
    "empty first row": "type,RR,HR\nN,,\n" + "\n".join(f"N,{rr},70" for rr in RR),
    "garbage": "\n".join(map(str, np.insert(RR, [5, 50, 90], [2**29, 65535, 2**24]))),
}


@pytest.mark.parametrize("layout", INTERVALS)
def test_every_interval_is_read(tmp_path, layout):
    (tmp_path / "a.csv").write_text(INTERVALS[layout])
    beats = open_file(tmp_path / "a.csv", ReadOptions(intervals=True))
    np.testing.assert_allclose(np.diff(beats.times), RR / 1000)
    assert bool(beats.notes) == (layout == "garbage")


def with_a_decimal_comma(ms):
    return f"{ms / 1000:.3f}".replace(".", ",")


@pytest.mark.parametrize(
    ("heading", "written"),
    [*product(["RR\n", ""], [with_a_decimal_comma, "{:,}".format]), ("RR\n", "{},0".format)],
)
def test_a_comma_within_an_interval_does_not_part_it(tmp_path, heading, written):
    (tmp_path / "a.csv").write_text(heading + "\n".join(map(written, RR + 170)))
    beats = open_file(tmp_path / "a.csv", ReadOptions(intervals=True))
    np.testing.assert_allclose(np.diff(beats.times), (RR + 170) / 1000)


def test_a_real_gap_among_intervals_is_kept(tmp_path):
    np.savetxt(tmp_path / "a.rr", np.insert(RR, 9, 90_000))
    assert open_file(tmp_path / "a.rr", ReadOptions()).duration_s == pytest.approx(
        90 + RR.sum() / 1000
    )


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'.", "\u202f,"])
@pytest.mark.parametrize("line", ["{1}", '"{1}"', "{0};{1}"])
@pytest.mark.parametrize(("offset", "digits"), [(2_499_000, 0), (1500, 1), (0, 0)])
def test_thousands_separators(tmp_path, marks, line, offset, digits):
    values = (
        (np.append(0.4 * FIRST[:1500], 2 * FIRST) * 1000 + offset)
        .round(digits)
        .astype(float)
        .round(digits)
    )
    written = (f"{x:,.{digits}f}".translate(str.maketrans(",.", marks)) for x in values)
    lines = [line.format("n", "ECG"), *(line.format(*pair) for pair in enumerate(written))]
    (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    np.testing.assert_allclose(
        afgpu.read(tmp_path / "a.csv", fs=250, units="mV").signal, values, rtol=1e-6
    )
