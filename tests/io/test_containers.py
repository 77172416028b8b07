"""Zip and gzip files, stacks of exams, and what is passed over."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import afgpu
from formats import WRITERS
from helpers import ecg, python, record, rows


def zip_of(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def content(tmp_path, name, af=False):
    WRITERS[name](tmp_path / name, ecg(12, af=af), 250)
    return (tmp_path / name).read_bytes()


def labels(folder):
    return {row["record"]: row["label"] or row["status"] for row in rows(folder / "records.csv")}


def test_every_format_is_read_inside_a_zip_inside_a_zip(cli, tmp_path):
    members = {}
    for at, (name, write) in enumerate(WRITERS.items()):
        (folder := tmp_path / str(at)).mkdir()
        write(folder / name, ecg(12, af=True), 250)
        members |= {f"{at}/{file.name}": file.read_bytes() for file in folder.iterdir()}
    inner = zip_of(members)
    (tmp_path / "all.zip").write_bytes(zip_of({"ward/inner.zip": inner}))
    cli("score", tmp_path / "all.zip", "--out", tmp_path / "out")
    assert list(labels(tmp_path / "out").values()) == ["af"] * len(WRITERS)
    assert afgpu.read(tmp_path / "all.zip/ward/inner.zip/0/a.edf").fs == 250
    with pytest.raises(afgpu.ReadError, match=f"holds {len(WRITERS)} recordings; name one"):
        afgpu.read(tmp_path / "all.zip")


def test_members_resume_and_shard_and_damage_costs_one_row(cli, tmp_path):
    members = {f"{name}.xml": content(tmp_path, "muse.xml", name == "b") for name in "abc"}
    members |= {"../up.edf": content(tmp_path, "a.edf"), "export.xml": b"<" * 99, "notes.pdf": b"x"}
    raw = zip_of(members, zipfile.ZIP_STORED)
    (path := tmp_path / "e.zip").write_bytes(raw.replace(b"Rhythm", b"Rhythn", 1))
    ran = cli("score", path, "--out", tmp_path / "out", status=1)
    assert labels(tmp_path / "out") == {
        "e/a": "error",
        "e/b": "af",
        "e/c": "normal",
        "e/up": "error",
    }
    assert "e.zip/a.xml: its packed data is damaged" in ran.err and "points outside" in ran.err
    del members["../up.edf"]
    path.write_bytes(zip_of(members))
    assert "earlier results of 2 files" in cli("score", path, "--out", tmp_path / "out").out
    for shard in "01":
        cli("score", path, "--shard", f"{shard}/2", "--out", tmp_path / shard)
    cli("merge", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "merged")
    assert labels(tmp_path / "merged") == labels(tmp_path / "out")


def test_a_stack_gives_a_row_for_each_exam(cli, tmp_path):
    stack = np.zeros((3, 4096, 12), np.float32)
    stack[:, 648:-648, 1] = [ecg(7, 400, af=at == 1) for at in range(3)]
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in/plain.npy", stack.transpose(0, 2, 1))
    with h5py.File(tmp_path / "in/code.hdf5", "w") as file:
        file["tracings"], file["exam_id"] = stack, [907, 15, 4]
    cli("score", tmp_path / "in", "--fs", 400, "--out", tmp_path / "out")
    names = "code/907 code/15 code/4 plain/0 plain/1 plain/2".split()
    assert labels(tmp_path / "out") == dict(zip(names, ["normal", "af", "normal"] * 2, strict=True))


def test_what_is_passed_over_is_counted_and_dicom_needs_no_suffix(cli, tmp_path):
    record(tmp_path / "in/r")
    WRITERS["a.dcm"](tmp_path / "in/1.2.840.99.7", ecg(af=True), 250)
    for name in ("a.pdf", "b.PDF", "c.xyz", "README"):
        (tmp_path / "in" / name).write_text("words")
    assert "2 .pdf" in cli("score", tmp_path / "in", "--out", tmp_path / "out").out
    assert labels(tmp_path / "out") == {"1.2.840.99.7": "af", "r": "normal"}
    assert json.loads((tmp_path / "out/run.json").read_text())["passed_over"] == {
        ".pdf": 2,
        ".xyz": 1,
        "": 1,
    }


def test_a_newer_format_does_not_rename_an_older_one(cli, tmp_path):
    record(tmp_path / "in/r")
    WRITERS["muse.xml"](tmp_path / "in/r.xml", ecg(af=True), 250)
    cli("score", tmp_path / "in", "--out", tmp_path / "out")
    assert labels(tmp_path / "out") == {"r": "normal", "r.xml": "af"}


CAPPED = """
import resource, sys, afgpu, afgpu.io.reader, afgpu.io.formats.muse, afgpu.io.formats.text
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27,) * 2)
for path in sys.argv[1:]:
    try:
        afgpu.read(path, fs=250)
    except afgpu.ReadError as error:
        print(error)
"""


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="the memory cap needs Linux")
def test_files_that_swell_or_nest_or_point_elsewhere_are_refused(tmp_path):
    zeros, nested = b"0\n" * 2**25, b"ecg\n1\n"
    for name in ("a.csv", "b.zip", "c.zip", "d.zip"):
        nested = zip_of({name: nested})
    (tmp_path / "secret").write_text("Muster")
    entities = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "secret").as_uri()}">]>'
    entities += "<RestingECG>&e;</RestingECG>"
    cases = {
        "swells.zip": (zip_of({"a.csv": zeros}), "past the limit"),
        "swells.csv.gz": (gzip.compress(zeros), "past the limit"),
        "nests.zip": (nested, "nests containers"),
        "entity.xml": (entities.encode(), "entities"),
        "wide.xml": (entities.encode("utf-16"), "entities"),
        "deep.xml": (b"<RestingECG>" + b"<a>" * 999 + b"</a>" * 999 + b"</RestingECG>", "nests"),
        "many.xml": (b"<RestingECG>" + b"<a/>" * 10**6 + b"</RestingECG>", "past the limit"),
    }
    for name, (raw, _) in cases.items():
        (tmp_path / name).write_bytes(raw)
    messages = python(CAPPED, *(tmp_path / name for name in cases)).splitlines()
    for message, (name, (_, cause)) in zip(messages, cases.items(), strict=True):
        assert name in message and cause in message and "Muster" not in message
