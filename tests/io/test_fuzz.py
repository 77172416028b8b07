"""Damaged files are read or refused, and never crash. AFGPU_FUZZ sets the cases for each file."""

import os
import random
import shutil

import numpy as np
import pytest
import wfdb

import afgpu
from afgpu.io.formats.label_table import read_label_table
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.reader import open_file
from afgpu.io.recording import Beats, ReadOptions
from formats import WRITERS
from helpers import ecg, record

CASES = int(os.environ.get("AFGPU_FUZZ", 25))
TOKENS = [
    b"0",
    b"-1",
    b"nan",
    b"inf",
    b"1e308",
    b"1e-320",
    b"9" * 20,
    b"\xff\xff\xff\x7f",
    b"\0" * 4,
]
TOKENS += [bytes([byte]) for byte in b"\n,;\t \"'/:~#."]


def damaged(raw, rng):
    raw = bytearray(raw)
    for _ in range(rng.choice([1, 1, 2, 6])):
        at, token = (
            rng.randrange(min(len(raw), rng.choice([60, 300, 1100, 10**9])) + 1),
            rng.choice(TOKENS),
        )
        match rng.randrange(6):
            case 0:
                raw[at : at + 1] = rng.randbytes(1)
            case 1:
                raw[at:at] = token
            case 2:
                del raw[at : at + rng.choice([1, 8, 10**9])]
            case _:
                raw[at : at + len(token)] = token
    return raw


def read_all(path):
    for lead in afgpu.read(path).leads:
        for start in (0, max(lead.length - 2000, 0)):
            stop = min(start + 2000, lead.length)
            assert lead.read(start, stop).shape == (stop - start,)


def fuzz(path, read):
    whole, refused = path.read_bytes(), 0
    read(path)
    for case in range(CASES):
        path.write_bytes(damaged(whole, random.Random(f"{path.name}{case}")))
        try:
            read(path)
        except afgpu.ReadError as error:
            refused += 1
            assert "Muster" not in str(error)
    return refused


@pytest.mark.parametrize("name", WRITERS)
def test_recordings(tmp_path, name):
    WRITERS[name](tmp_path / name, ecg(2, 128), 128)
    assert fuzz(tmp_path / name, read_all) < CASES or name.endswith(
        ("xlsx", "npz", "packets.parquet")
    )


@pytest.mark.parametrize(
    "name",
    "scp_huffman.scp mfer_8lead.mwf hl7_aecg.xml philips_sierra.xml biopac.acq lsl.xdf "
    "garmin_hrv.fit polar.hrm labchart_export.mat biopac_export.mat "
    "ecgkit.mat opensignals.h5".split(),
)
def test_field_files(data, tmp_path, name):
    def read(path):
        try:
            if not isinstance(open_file(path, ReadOptions()), Beats):
                read_all(path)
        except afgpu.ReadError as error:
            assert "made" not in str(error).lower()  # as the made-up names and numbers begin
            raise

    shutil.copyfile(data / "field" / name, tmp_path / name)
    fuzz(tmp_path / name, read)


def test_a_shifted_acq_header_is_refused_and_not_searched_for_hours(data, tmp_path, monkeypatch):
    monkeypatch.setattr("afgpu.io.formats.acq._MOST_REREADS", 2000)
    whole = (data / "field/biopac.acq").read_bytes()
    (tmp_path / "a.acq").write_bytes(whole[:2] + b"\xff\xff\xff\x7f" + whole[2:])
    with pytest.raises(afgpu.ReadError, match="damaged"):
        afgpu.read(tmp_path / "a.acq")


def test_wfdb_headers(tmp_path):
    record(tmp_path / "a")
    (tmp_path / "m.hea").write_text("m/3 1 250 15100\na 7500\n~ 100\na 7500\n")
    (tmp_path / "b.hea").write_text(
        "b 2 250\na.dat 212x2:3+6 200(1)/uV 12 0 0 0 0 I\na.dat 212 9\n"
    )
    assert all(fuzz(tmp_path / name, read_all) for name in ("m.hea", "b.hea", "a.hea"))


def test_annotations(tmp_path):
    texts = ["(N", "", "(AFIB", "", ""] * 8
    wfdb.wrann(
        "r",
        "atr",
        np.arange(40) ** 3 + 1,
        list("+N+[]" * 8),
        aux_note=texts,
        fs=100,
        write_dir=str(tmp_path),
    )
    assert fuzz(
        tmp_path / "r.atr", lambda path: read_annotations(tmp_path / "r", "atr").spans("AFIB")
    )


def test_label_tables(tmp_path):
    (tmp_path / "labels.csv").write_text("Study\nrecord,label,patient\na,N,1\nb,af,2\n")
    assert fuzz(tmp_path / "labels.csv", read_label_table)


def test_a_signalling_nan_is_a_missing_sample(tmp_path):
    x = 1000 * ecg()
    x.view(np.uint32)[7] = 0x7F800001
    np.savez(tmp_path / "a.npz", ecg=x, fs=250)
    assert np.flatnonzero(np.isnan(afgpu.read(tmp_path / "a.npz").signal)).tolist() == [7]
