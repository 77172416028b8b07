"""Files in the layouts of carts, wearables and recorders, against their known values."""

import re
import shlex

import numpy as np
import pytest

import afgpu
from helpers import rows


def test_each_file_gives_its_expected_row(data, cli, tmp_path):
    wrong, expected = {}, rows(data / "field/EXPECTED.csv")
    for wanted in expected:
        out = tmp_path / wanted["file"]
        ran = cli(
            "score", data / "field" / wanted["file"], *shlex.split(wanted["options"]), "--out", out
        )
        (row,) = rows(out / "records.csv")
        right = (
            row["label"] in wanted["label"].split(" or "),
            float(row["fs_hz"] or 0) == float(wanted["fs_hz"] or 0),
            abs(float(row["duration_s"]) - float(wanted["duration_s"]))
            <= 0.21,  # a packet at an end
            not wanted["heart_rate_bpm"]
            or row["label"] == "noisy"
            or abs(int(row["heart_rate_bpm"] or 0) - int(wanted["heart_rate_bpm"])) <= 4,
        )
        written = "".join([*ran, *(path.read_text("latin-1") for path in out.iterdir())]).lower()
        if not all(right) or "madeup" in written or "made0001" in written:
            wrong[wanted["file"]] = right, row
    assert len(expected) == 55
    assert wrong == {}


def test_the_layouts_from_more_bug_reports_give_their_expected_rows(data, cli, tmp_path):
    expected, wrong = rows(data / "field3/EXPECTED.csv")[7:], {}
    for name, options, _, wanted in (row.values() for row in expected):
        status = int(name == "rr_twice.csv")  # whose doubled beats differ, so none can be chosen
        ran = cli(
            "score",
            data / "field3" / name,
            *shlex.split(options),
            "--out",
            tmp_path / name,
            status=status,
        )
        (row,) = rows(tmp_path / name / "records.csv")
        for part in [] if status else wanted.partition(", or ")[0].split("; "):
            column, *bound, value = part.split() if part[-1].isdecimal() else ("label", part)
            if column == "label":
                right = row["label"] != "af" if value == "not af" else row["label"] == value
            else:
                over = float(row[column]) - float(value)
                right = (
                    abs(over) <= 2 if not bound else over >= 0 if "least" in bound else over <= 0
                )
            wrong |= {} if right else {name: row}
        assert not status or "its times span 199 s" in ran.err
    assert len(expected) == 19 and wrong == {}


def test_no_made_up_name_gets_out(data, cli, tmp_path):
    ran = cli(
        "score", data / "field3-other/leak", data / "field3-other/headings", "--out", tmp_path
    )
    cli("report", tmp_path, "--out", tmp_path / "all.html")
    found = rows(tmp_path / "records.csv")
    assert {row["lead"] for row in found} == {"ecg", "ECG", "signal 0"} and len(found) == 8
    written = "".join(
        [*ran, *(one.read_bytes().decode(errors="ignore") for one in tmp_path.iterdir())]
    )
    assert not re.search(r"Zorblax|Quux|1950-|王|u738b", written)


def test_a_joined_table_keeps_its_text_and_its_numbers(data):
    def joined(name, **options):
        table = data / f"field3-other/join/{name}.csv"
        return afgpu.score_files(data / "cinc2017/A00004.hea", join=table, **options).iloc[0, -1]

    for name, site in {"cp1251": "Иванов", "gbk": "北京医院", "shift_jis": "東京病院"}.items():
        with pytest.warns(UserWarning, match="--encoding"):
            assert joined(name) == joined(name, encoding=name) == site
    assert joined("decimal_comma") == 80.5


def test_the_hospital_formats_hold_one_and_the_same_lead(data):
    names = "dicom_12lead.dcm scp_huffman.scp hl7_aecg.xml ge_muse.xml "
    names += "philips_sierra.xml mfer_8lead.mwf"
    first, *others = (afgpu.read(data / "field" / name).signal[:5000] for name in names.split())
    for other in others:
        np.testing.assert_allclose(other, first, atol=0.005)


def test_our_muse_and_dicom_leads_equal_the_libraries(data):
    import pydicom
    from ecgdatakit import FileParser

    theirs = FileParser().parse(data / "field/ge_muse.xml")
    lead = next(lead for lead in theirs.leads if lead.label == "II").to_physical()
    scale = 1e-3 if lead.units != "mV" else 1
    np.testing.assert_allclose(
        afgpu.read(data / "field/ge_muse.xml").signal, scale * lead.samples, atol=1e-5
    )
    theirs = pydicom.dcmread(data / "field/dicom_12lead.dcm").waveform_array(0)[:, 1]
    np.testing.assert_allclose(
        afgpu.read(data / "field/dicom_12lead.dcm").signal, theirs / 1000, atol=1e-5
    )


@pytest.mark.parametrize(
    ("name", "lead"), [("a103l", "PLETH"), ("v102s", "PLETH"), ("03700181", "ABP")]
)
def test_a_pulse_wave_under_a_neutral_name_is_refused(data, tmp_path, name, lead):
    pulse = afgpu.read(data / "formats" / name, lead=lead).leads[0]
    np.savez(tmp_path / "a.npz", x=pulse.read(0, round(120 * pulse.fs)), fs=pulse.fs)
    with pytest.raises(afgpu.ReadError, match="pulse or pressure wave"):
        afgpu.read(tmp_path / "a.npz")


def test_no_real_ecg_is_taken_for_a_pulse_wave(data, tmp_path):
    for header in [
        *(data / "mitdb").glob("*.hea"),
        *sorted((data / "cinc2017").glob("*.hea"))[:300],
    ]:
        lead = afgpu.read(header).leads[0]
        np.savez(tmp_path / "a.npz", x=lead.read(0, min(lead.length, 20_000)), fs=lead.fs)
        assert afgpu.read(tmp_path / "a.npz").lead == "x"


def test_dicom_files_that_differ_only_in_gain_are_read_apart(data, tmp_path):
    import pydicom

    original = data / "field/dicom_12lead.dcm"
    dataset = pydicom.dcmread(original)
    for channel in dataset.WaveformSequence[0].ChannelDefinitionSequence:
        channel.ChannelSensitivity *= 2
    dataset.save_as(tmp_path / "doubled.dcm")
    once, twice = (afgpu.read(path).signal for path in (original, tmp_path / "doubled.dcm"))
    np.testing.assert_allclose(twice, 2 * once, rtol=1e-6)
