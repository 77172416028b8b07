import pytest

import afgpu
from afgpu.datasets.labels import LabelOptions, find_labelled
from afgpu.evaluation.splits import split_by_patient
from afgpu.io.discover import find_sources
from afgpu.io.formats.label_table import Vocabulary, read_label_table
from helpers import ecg, record

EPISODES = "record,start_s,end_s,label\n"
EXPECTED = {"a": ("normal", "Zoë"), "b": ("af", "")}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("a,N,Zoë\nb,A,\n", "utf-8"),
        ("Record;LABEL;Patient\r\na;Normal;Zoë\r\n;;\r\nb;AF;\r\n", "cp1252"),
        ("My study\t\t\r\rpatient\trecord\tlabel\rZoë\ta\tn\r\tb\tafib\r", "utf-16"),
        ('"record","label","patient"\n" a ",N,Zoë\nb,A\n\n', "utf-8-sig"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert {
        row.record: (row.label, row.patient) for row in read_label_table(tmp_path / "t.csv")
    } == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,N\nb,wobbly", "'wobbly' on line 2"),
        ("a,N\na,A", "contradicts"),
        (f"{EPISODES}a,0,50,af\na,40,60,normal", "line 3 overlaps"),
        (f"{EPISODES}a,50,20,af", "line 2 does not end"),
        (f"{EPISODES}a,noon,20,af", "line 2 is not seconds"),
        ("record,start_sample,end_sample,label\na,0,900,af", "count samples"),
    ],
)
def test_bad_tables_name_the_line(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(afgpu.ReadError, match=rf"t\.csv.*{cause}"):
        find_labelled([tmp_path / "t.csv"])


def test_labels_come_from_a_table_comments_or_annotations(tmp_path):
    for name in "abcd":
        record(tmp_path / name)
    (tmp_path / "REFERENCE.csv").write_text("a,~\n")
    with (tmp_path / "b.hea").open("a") as header:
        header.write("#Dx: 426177001,164889003\n")
    (tmp_path / "c.atr").write_bytes(b"\0\0")
    assert {i.record: i.label for i in find_labelled([tmp_path])} == {
        "a": "noisy",
        "b": "af",
        "c": None,
    }


def test_record_names_are_unique_and_each_file_comes_once(tmp_path):
    for name in ("one/a", "one/deep/b", "two/a"):
        record(tmp_path / name)
    (tmp_path / "one/deep/b.csv").touch()
    found = find_sources([tmp_path / "one", tmp_path / "two", tmp_path / "one/a"])
    assert [source.record for source in found] == ["a", "deep/b.csv", "deep/b.hea", "a~2"]


@pytest.mark.parametrize(
    "text",
    [
        f"{EPISODES}a,60.5,90,af\na,0,60.5,N\na,80,120,AF",
        "Record;Onset (s);Duration;Label\na;60,5;59,5;af\na;0;60,5;normal",
        "label,record,start_ms,end_ms\naf,a,60500,120000\nnormal,a,0,60500",
        "record,start,end,label\na,0:01:00.5,0:02:00,af\na,0:00:00,0:01:00.5,normal",
    ],
)
def test_episode_tables(tmp_path, text):
    record(tmp_path / "a")
    (tmp_path / "labels.csv").write_text(text)
    (item,) = find_labelled([tmp_path])
    assert (item.label, item.spans) == (None, ((0, 60.5, "normal"), (60.5, 120, "af")))
    (item,) = find_labelled([tmp_path], LabelOptions(unlisted="not_af"))
    assert item.spans_within(200)[-1] == (120, 200, "not_af")


def test_a_label_map_and_classes_of_ones_own(tmp_path):
    (tmp_path / "t.csv").write_text("record,label\na,0\nb,1.0\nc,Heart Block\nd,-1\n")
    words = Vocabulary({"0": "N", "1": "af", "-1": "noisy"}, ("af", "heart_block"))
    labels = [row.label for row in read_label_table(tmp_path / "t.csv", words)]
    assert labels == ["normal", "af", "heart_block", "noisy"]


def test_a_split_column_is_kept_to(tmp_path):
    splits = ["train"] * 20 + ["Test"] * 3
    lines = (f"r{at},{'NA'[at % 2]},{split}" for at, split in enumerate(splits))
    (tmp_path / "t.csv").write_text("\n".join(["record,label,split", *lines]))
    division = split_by_patient(find_labelled([tmp_path / "t.csv"]))
    assert list(map(len, division)) == [16, 4, 3]
    assert [item.record for item in division.test] == ["r20", "r21", "r22"]


def test_cinc_as_it_is_downloaded_has_each_recording_once(tmp_path):
    for name, seed in (
        ("training/A00/A00001", 1),
        ("training/A00/A00002", 2),
        ("validation/A00/A00001", 1),
    ):
        record(tmp_path / name, ecg(seed=seed))
    (tmp_path / "REFERENCE-v3.csv").write_text("A00001,N\nA00002,O\n")
    (tmp_path / "REFERENCE-v0.csv").write_text("A00001,N\nA00002,N\n")
    (tmp_path / "training/REFERENCE.csv").write_text("A00/A00001,N\nA00/A00002,A\n")
    (tmp_path / "validation/REFERENCE.csv").write_text("A00/A00001,N\n")
    found = {item.record: item.label for item in find_labelled([tmp_path])}
    assert found == {"training/A00/A00001": "normal", "training/A00/A00002": "other"}


def test_mitdb_s_excerpts_are_not_other_patients(tmp_path):
    for seed, name in enumerate(("mitdb/108", "mitdb/x_mitdb/x_108", "mitdb/201", "mitdb/202")):
        record(tmp_path / name, ecg(seed=seed)).with_suffix(".atr").write_bytes(b"\0\0")
    assert len({item.patient for item in find_labelled([tmp_path])}) == 2


def test_ningbo_s_code_for_flutter_teaches_nothing(tmp_path):
    for name, code in {"JS10646": 164890007, "JS10647": 164890007, "JS10648": 426783006}.items():
        with record(tmp_path / name).with_suffix(".hea").open("a") as header:
            header.write(f"#Dx: {code}\n")
    with pytest.warns(UserWarning, match="Ningbo"):
        found = {item.record: item.label for item in find_labelled([tmp_path])}
    assert found == {"JS10646": "flutter", "JS10648": "normal"}
