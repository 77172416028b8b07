import pytest

import afgpu
from afgpu.datasets.labels import find_labelled
from afgpu.io.discover import find_sources
from afgpu.io.formats.label_table import read_label_table
from helpers import record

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
    assert read_label_table(tmp_path / "t.csv") == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"), [("a,N\nb,wobbly", "line 2"), ("a,N\na,A", "contradicts")]
)
def test_bad_tables_name_the_line(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(afgpu.ReadError, match=rf"t\.csv.*{cause}"):
        read_label_table(tmp_path / "t.csv")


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
