"""Files that hold many exams: every one gets a row, and leads stay together."""

import json
import shlex
from unittest.mock import Mock

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import afgpu
from afgpu.io.discover import find_sources
from afgpu.io.recording import ReadOptions
from helpers import ecg, rows

X = np.stack([ecg(10, af=bool(at % 2), seed=at, bpm=62 + 7 * at) for at in range(4)])
LEADS = X[:, None] * np.array([0.5, 1, -0.3], np.float32)[:, None]  # (exams, leads, samples)
IDS = ["S1", "S2", "S3", "S10"]
LONG = pd.DataFrame(
    {"subject": np.repeat(IDS, 2500), "t": np.tile(np.arange(2500) / 250, 4), "II": X.ravel()}
)
NAMED = ["I", "II", "III"]


def h5(arrays):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(arrays)

    return write


def ragged(path):
    with h5py.File(path, "w") as file:
        rows = file.create_dataset("ecg", 4, h5py.vlen_dtype(np.float32))
        for at, x in enumerate(X):
            rows[at] = np.append(x, x[: 100 * at])


def cells_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        references = [file.create_dataset(f"#refs#/{at}", data=x).ref for at, x in enumerate(X)]
        file.create_dataset("c", data=references, dtype=h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def sheets(path):
    book = openpyxl.Workbook()
    book.active.append(["A study of", "four people"])
    for x in X:
        sheet = book.create_sheet()
        for value in ["ECG", *x.round(4).tolist()]:
            sheet.append([value])
    book.save(path)


def cells(values):
    array = np.empty(len(values), object)
    array[:] = list(values)
    return array


def each(pattern, start=0):
    return [pattern.format(at) for at in range(start, start + 4)]


def by_lead(**more):
    return {"exam_id": np.repeat(IDS, 3), "lead": NAMED * 4, **more}


# The writer, the names of the exams, and the leads that each has.
LAYOUTS = {
    "rows.npy": (lambda path: np.save(path, X), each("{}"), 1),
    "columns.npy": (lambda path: np.save(path, X.T), each("{}"), 1),
    "four.npy": (lambda path: np.save(path, LEADS[:, None]), each("{}"), 3),
    "last.npy": (lambda path: np.save(path, LEADS.transpose(1, 2, 0)), each("{}"), 3),
    "pairs.npy": (
        lambda path: np.save(path, LEADS.reshape(2, 2, 3, -1)),
        "0/0 0/1 1/0 1/1".split(),
        3,
    ),
    "keys.npz": (lambda path: np.savez(path, *LEADS), each("arr_{}"), 3),
    "people.npz": (
        lambda path: np.savez(path, p1=X[0], p2=X[1], p3=X[2], p4=X[3]),
        each("p{}", 1),
        1,
    ),
    "sets.npz": (
        lambda path: np.savez(path, a=LEADS[:2], b=LEADS[2:], y=[0, 1, 0]),
        "a/0 a/1 b/0 b/1".split(),
        3,
    ),
    "by-lead.npz": (lambda path: np.savez(path, I=LEADS[:, 0], II=X), each("{}"), 2),
    "groups.h5": (h5({f"{i}/ecg": x for i, x in zip(IDS, LEADS, strict=True)}), IDS, 3),
    "nested.h5": (
        h5({f"p{at}/v/{name}": LEADS[at, n] for at in range(4) for n, name in enumerate(NAMED)}),
        each("p{}/v"),
        3,
    ),
    "beside.h5": (
        h5(
            {
                f"{at}/{name}": x
                for at in range(4)
                for name, x in (("x", X[at]), ("y", np.sin(np.arange(2500) / 99)))
            }
        ),
        each("{}"),
        1,
    ),
    "ragged.h5": (ragged, each("{}"), 1),
    "cells.mat": (lambda path: scipy.io.savemat(path, {"c": cells(LEADS)}), each("c/{}", 1), 3),
    "structs.mat": (
        lambda path: scipy.io.savemat(path, {"s": np.array([(x,) for x in X], [("ecg", object)])}),
        each("s/{}", 1),
        1,
    ),
    "cells73.mat": (cells_73, each("c/{}", 1), 1),
    "long.csv": (lambda path: LONG.to_csv(path, index=False), IDS, 1),
    "german.csv": (lambda path: LONG.to_csv(path, sep=";", decimal=",", encoding="utf-16"), IDS, 1),
    "in-turn.tsv": (
        lambda path: LONG.sort_values("t", kind="stable").to_csv(path, sep="\t", index=False),
        IDS,
        1,
    ),
    "merged.csv": (
        lambda path: LONG.assign(subject=LONG.subject.where(LONG.t == 0)).to_csv(path, index=False),
        IDS,
        1,
    ),
    "names.csv": (
        lambda path: LONG.assign(
            subject=np.repeat(["Muster", "Ann Lee", "Bo Ek", "Cy Ng"], 2500)
        ).to_csv(path, index=False),
        each("{}", 1),
        1,
    ),
    "spaced.csv": (lambda path: LONG.to_csv(path, index=False, lineterminator="\n \n"), IDS, 1),
    "wide.csv": (lambda path: pd.DataFrame(X, pd.Index(IDS, name="id")).to_csv(path), IDS, 1),
    "bare.txt": (lambda path: np.savetxt(path, X), each("{}"), 1),
    "wide-leads.csv": (
        lambda path: (
            pd.DataFrame(by_lead())
            .join(pd.DataFrame(LEADS.reshape(12, -1)))
            .to_csv(path, index=False)
        ),
        IDS,
        3,
    ),
    "long.parquet": (lambda path: LONG.to_parquet(path, row_group_size=3000), IDS, 1),
    "in-turn.parquet": (
        lambda path: LONG.sort_values("t", kind="stable").to_parquet(path, index=False),
        IDS,
        1,
    ),
    "lists.parquet": (
        lambda path: pd.DataFrame({"ecg_id": IDS, "age": 70, "x": list(X)}).to_parquet(path),
        IDS,
        1,
    ),
    "nested.parquet": (
        lambda path: pd.DataFrame({"ecg": [list(x) for x in LEADS]}).to_parquet(path),
        each("{}"),
        3,
    ),
    "leads.parquet": (
        lambda path: pd.DataFrame(by_lead(x=list(LEADS.reshape(12, -1)))).to_parquet(path),
        IDS,
        3,
    ),
    "sheets.xlsx": (sheets, each("sheet{}", 2), 1),
    "long.xlsx": (lambda path: LONG.to_excel(path, index=False), IDS, 1),
}


def parts(path, **options):
    found = find_sources([path], reading=ReadOptions(**{"fs": 250} | options))
    return [source.record.partition("/")[2] for source in found]


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_exam_is_found_and_read_back(tmp_path, name):
    write, names, leads = LAYOUTS[name]
    write(tmp_path / name)
    assert parts(tmp_path / name) == names
    for part, x in reversed(list(zip(names, X, strict=True))):
        recording = afgpu.read(tmp_path / name / part, fs=250)
        assert len(recording.leads) == leads and "left out" not in str(recording.notes)
        assert min(np.abs(lead.read(0, 2500) - x).max() for lead in recording.leads) < 1e-3
    with pytest.raises(afgpu.ReadError, match="holds 4 recordings"):
        afgpu.read(tmp_path / name, fs=250)
    with pytest.raises(afgpu.ReadError, match="holds no exam"):
        afgpu.read(tmp_path / name / "77", fs=250)


ONE = {
    "rows.npy": lambda path: np.save(path, LEADS[1]),
    "keys.npz": lambda path: np.savez(path, a=LEADS[1, 0], b=X[1], c=np.sin(np.arange(2500) / 99)),
    "groups.h5": h5({f"ch{at}/x": x for at, x in enumerate(LEADS[1])}),
    "rows.csv": lambda path: pd.DataFrame(LEADS[1], NAMED).to_csv(path, header=False),
    "two.csv": lambda path: np.savetxt(path, LEADS[1, :2], delimiter=";"),
    "counter.csv": lambda path: pd.DataFrame({"ecg": X[1]}).rename_axis("id").to_csv(path),
    "packets.csv": lambda path: pd.DataFrame({"id": np.arange(2500) // 2, "ecg": X[1]}).to_csv(
        path
    ),
    "subject.csv": lambda path: LONG[2500:5000].to_csv(path),
}


@pytest.mark.parametrize("name", ONE)
def test_one_recording_keeps_its_file_s_name(tmp_path, name):
    ONE[name](tmp_path / name)
    recording = afgpu.read(tmp_path / name, fs=250)
    assert parts(tmp_path / name) == [""] and "--signals" not in str(recording.notes)
    assert min(np.abs(lead.read(0, 2500) - X[1]).max() for lead in recording.leads) < 1e-3


def test_mains_hum_does_not_part_two_leads(tmp_path):
    hum = 0.5 * np.sin(np.arange(2500) * 2 * np.pi * 50 / 250) * np.linspace(0, 1, 2500)
    np.save(tmp_path / "a.npy", [X[0] + hum, X[0] / 2])
    assert parts(tmp_path / "a.npy") == [""]


def test_people_who_cannot_be_parted_are_never_merged(tmp_path):
    (tmp_path / "a.csv").write_text("# a long preamble\n" * 300 + LONG.to_csv(index=False))
    with pytest.raises(afgpu.ReadError, match="several people"):
        afgpu.read(tmp_path / "a.csv")


def test_a_doubt_names_the_option_that_settles_it(tmp_path):
    np.save(path := tmp_path / "a.npy", np.vstack([LEADS[0], X[1]]))
    assert "--signals exams" in afgpu.score_files(path, fs=250).message[0]
    assert afgpu.score_files(path, fs=250, signals="exams").label.tolist()[2:] == ["normal", "af"]
    assert "--signals" not in afgpu.score_files(path, fs=250, signals="leads").message[0]
    np.testing.assert_array_equal(afgpu.read(path / "3", fs=250).signal, X[1])
    np.save(path, LEADS[:2].reshape(6, -1))
    assert afgpu.score_files(path, fs=250).message.str.contains("--signals leads").sum() == 6


def test_columns_that_are_exams_can_be_parted(tmp_path):
    pd.DataFrame(X.T, columns=list("abcd")).to_csv(path := tmp_path / "a.csv", index=False)
    assert "--signals exams" in afgpu.score_files(path, fs=250).message[0]
    records = afgpu.score_files(path, fs=250, signals="exams")
    assert records.label.tolist() == ["normal", "af"] * 2 and records.record[1] == "a/signal=b"


def test_a_matrix_may_have_more_exams_than_samples(tmp_path):
    shifted = np.stack([np.roll(X[at % 4], 37 * at)[::4] for at in range(700)])
    np.savez(tmp_path / "a.npz", x=shifted, y=np.arange(700) % 2, fs=np.arange(700) + 62.5)
    assert len(parts(tmp_path / "a.npz")) == 700
    recording = afgpu.read(tmp_path / "a.npz/698")
    assert recording.fs == 760.5 and np.array_equal(recording.signal, shifted[698])


def test_a_large_npz_stack_is_streamed_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr("afgpu.io.formats.arrays._STREAMED_BYTES", 99)
    monkeypatch.setattr("afgpu.io.recording.MAX_LOADED_BYTES", 2.5 * LEADS[0].nbytes)
    np.savez_compressed(tmp_path / "a.npz", x=LEADS, fs=250)
    for at in (1, 3, 0):
        assert np.array_equal(afgpu.read(tmp_path / f"a.npz/{at}", lead=1).signal, X[at])


def test_a_large_hdf5_file_is_opened_once_for_all_its_exams(tmp_path, monkeypatch):
    LAYOUTS["groups.h5"][0](tmp_path / "a.h5")
    monkeypatch.setattr("afgpu.io.formats.hdf5._LARGE_BYTES", 0)
    monkeypatch.setattr(h5py, "File", opener := Mock(wraps=h5py.File))
    for name, x in zip(IDS, X, strict=True):
        assert np.array_equal(afgpu.read(tmp_path / "a.h5" / name, fs=250, lead=1).signal, x)
    assert opener.call_count == 1


def test_a_file_that_was_one_row_is_scored_again_as_its_exams(cli, tmp_path):
    np.save(tmp_path / "a.npy", X)
    cli(
        "score",
        tmp_path / "a.npy",
        "--fs",
        250,
        "--signals",
        "leads",
        "--out",
        out := tmp_path / "o",
    )
    run = json.loads((out / "run.json").read_text())
    del run["options"]["signals"]  # as release 0.2 wrote it
    (out / "run.json").write_text(json.dumps(run))
    cli("score", tmp_path / "a.npy", "--fs", 250, "--out", out)
    assert [row["record"] for row in rows(out / "records.csv")] == each("a/{}")


def test_real_leads_stay_together_and_real_exams_are_parted(data, tmp_path):
    pairs = [afgpu.read(path).leads for path in sorted((data / "mitdb").glob("*.hea"))]
    for at, leads in enumerate(leads for leads in pairs if len(leads) == 2):
        np.save(tmp_path / f"{at}.npy", [lead.read(0, 100_000) for lead in leads])
        assert parts(tmp_path / f"{at}.npy", fs=360) == [""]
    singles = [
        afgpu.read(path).signal[:2700] for path in sorted((data / "cinc2017").glob("*.hea"))[:200]
    ]
    for at in range(0, 200, 5):
        np.save(tmp_path / f"c{at}.npy", singles[at : at + 5])
        assert len(parts(tmp_path / f"c{at}.npy", fs=300)) == 5


def test_the_files_from_bug_reports_give_their_expected_rows(data, cli, tmp_path):
    expected = [list(row.values()) for row in rows(data / "field2/EXPECTED.csv")]
    expected = expected[[row[0] for row in expected].index("exam_groups.h5") :]
    assert len(expected) == 16
    for name, options, _, wanted in expected:
        cli("score", data / "field2" / name, *shlex.split(options), "--out", tmp_path / name)
        found = rows(tmp_path / name / "records.csv")
        labels, *figures = wanted.removeprefix("4 rows: ").split("; ")
        assert ", ".join(row["label"] for row in found) == labels, name
        for column, value in map(str.split, figures):
            assert abs(float(found[0][column]) - float(value)) <= 1, name
