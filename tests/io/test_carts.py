"""Carts' files with several strips, gaps, odd rates, and what is not supported."""

import copy
import warnings
from datetime import datetime

import numpy as np
import pydicom
import pytest

import afgpu
import carts
from formats import WRITERS
from helpers import ecg

NORMAL, AF = ecg(10), ecg(10, af=True, seed=1)


def test_mfer_goes_on_after_a_change_of_gain(tmp_path):
    before, after = ecg(120), ecg(600, af=True, seed=1)
    carts.mfer(tmp_path / "a.mwf", carts.mfer_frame(before), carts.mfer_frame(after, microvolts=2))
    recording = afgpu.read(tmp_path / "a.mwf")
    np.testing.assert_allclose(recording.signal, np.append(before, after), atol=0.0011)
    assert recording.start == datetime(2024, 3, 2, 10) and not recording.notes
    assert afgpu.score(recording).af_burden == pytest.approx(600 / 720, abs=0.02)


def test_mfer_keeps_a_gap_an_odd_rate_and_a_change_of_rate(tmp_path):
    carts.mfer(
        path := tmp_path / "a.mwf",
        carts.mfer_frame(NORMAL),
        carts.mfer_frame(AF, pointer=250 * 3490),
    )
    signal = afgpu.read(path).signal
    assert len(signal) == 250 * 3500 and np.isnan(signal[2500:-2500]).all()
    np.testing.assert_allclose(signal[-2500:], AF, atol=0.001)
    carts.mfer(path, carts.mfer_frame(NORMAL, 6000))
    assert afgpu.read(path).fs == pytest.approx(1000 / 6)
    carts.mfer(path, carts.mfer_frame(NORMAL), carts.mfer_frame(AF[::2], 8000))
    np.testing.assert_allclose(afgpu.read(path).signal[2500::2], AF[::2], atol=0.001)


@pytest.mark.parametrize("code", [*range(11, 16), *range(31, 35), *range(65, 73)])
def test_mfer_s_rarer_leads_are_leads(tmp_path, code):
    rare = carts.mfer_frame(NORMAL, pointer=0).replace(
        carts.tlv(9, b"\2"), carts.tlv(9, bytes([code]))
    )
    carts.mfer(tmp_path / "a.mwf", carts.mfer_frame(NORMAL), rare)
    recording = afgpu.read(tmp_path / "a.mwf")
    assert len(recording.leads) == 2 and not recording.notes


def test_kardia_s_chest_leads(tmp_path):
    WRITERS["a.atc"](path := tmp_path / "a.atc", NORMAL, 250)
    block = (raw := path.read_bytes())[raw.index(b"ecg ") :]
    path.write_bytes(raw + block.replace(b"ecg ", b"ecg7") + block.replace(b"ecg ", b"ecgc"))
    assert [lead.name for lead in afgpu.read(path).leads] == ["I", "V1", "V6"]


def test_cardiosoft_s_samples_may_follow_a_child_element(tmp_path):
    carts.cardiosoft(path := tmp_path / "a.xml", NORMAL[:1500], AF)
    opening = "<FullDisclosureData>"
    path.write_text(path.read_text().replace(opening, f"{opening}<Count>7</Count>"))
    np.testing.assert_allclose(afgpu.read(path).signal, AF, atol=0.001)


def test_what_is_not_supported_is_not_called_damaged(tmp_path):
    carts.mfer(tmp_path / "a.mwf", carts.tlv(0x0E, b"\0\2"), carts.mfer_frame(NORMAL))
    carts.scp(tmp_path / "a.scp", [(2, 0, NORMAL)], bimodal=True)
    for name in ("a.mwf", "a.scp"):
        with pytest.raises(afgpu.ReadError, match=r"compress.* not supported") as caught:
            afgpu.read(tmp_path / name)
        assert "damaged" not in str(caught.value)


def test_scp_keeps_its_rate_and_where_each_lead_starts(tmp_path):
    carts.scp(tmp_path / "a.scp", [(2, 0, NORMAL[:1250]), (3, 1250, NORMAL[1250:])], 6000)
    second, chest = (recording := afgpu.read(tmp_path / "a.scp")).leads
    assert recording.fs == pytest.approx(1000 / 6) and not recording.notes
    assert np.isnan(second.read(1250, 2500)).all()
    np.testing.assert_allclose(chest.read(1250, 2500), NORMAL[1250:], atol=0.001)


def test_a_new_warning_of_the_library_is_passed_on_in_words_of_our_own(tmp_path, monkeypatch):
    from ecgdatakit.parsing.parsers.scp_ecg import SCPECGParser

    def parse(self, path, whole=SCPECGParser.parse):
        warnings.warn("the second half of Maria Muster was dropped", stacklevel=1)
        return whole(self, path)

    monkeypatch.setattr(SCPECGParser, "parse", parse)
    carts.scp(tmp_path / "a.scp", [(2, 0, NORMAL)])
    (note,) = afgpu.read(tmp_path / "a.scp").notes
    assert note.startswith("left out") and "Muster" not in note


def test_aecg_in_three_by_four_sets_lasts_ten_seconds(tmp_path):
    columns = (
        carts.aecg_set(dict.fromkeys(carts.TWELVE[3 * at : 3 * at + 3], own), 2.5 * at)
        for at, own in enumerate(np.split(AF, 4))
    )
    carts.aecg(tmp_path / "a.xml", {"20240302100000": [*columns, carts.aecg_set({"II": AF})]})
    recording = afgpu.read(tmp_path / "a.xml")
    assert sorted(lead.name for lead in recording.leads) == sorted(carts.TWELVE)
    assert (recording.duration_s, recording.notes) == (10, ())
    np.testing.assert_allclose(recording.signal, AF, atol=0.001)
    assert afgpu.score(recording).label == "af"


def test_aecg_series_are_joined_if_they_follow_on_and_else_are_exams(tmp_path):
    sets = [carts.aecg_set({"II": x}) for x in (NORMAL, NORMAL, AF)]
    starts = "20240302100000", "20240302100010", "20240302110000"
    carts.aecg(tmp_path / "a.xml", {at: [own] for at, own in zip(starts, sets, strict=True)})
    records = afgpu.score_files(tmp_path / "a.xml")
    assert list(zip(records.record, records.duration_s, strict=True)) == [("a/1", 20), ("a/2", 10)]
    assert records.label[1] == "af" and afgpu.read(tmp_path / "a.xml/2").start.hour == 11
    carts.aecg(tmp_path / "b.xml", {starts[0]: [carts.aecg_set({"II": AF}, interval_s=0.006)]})
    assert afgpu.read(tmp_path / "b.xml").fs == pytest.approx(1000 / 6)


@pytest.mark.parametrize("name", ["mfer_8lead.mwf", "hl7_aecg.xml"])
def test_our_leads_equal_the_library_s(data, name):
    from ecgdatakit import FileParser

    ours = {
        lead.name: lead.read(0, lead.length) for lead in afgpu.read(data / "field" / name).leads
    }
    theirs = FileParser().parse(data / "field" / name).leads
    assert len(ours) == len(theirs) >= 8
    for lead in theirs:
        np.testing.assert_allclose(ours[lead.label], lead.to_physical().samples, atol=1e-5)


def test_dicom_is_known_by_its_own_class_and_its_groups_share_a_timeline(tmp_path):
    WRITERS["a.dcm"](path := tmp_path / "a.dcm", NORMAL, 250)
    whole, reference = pydicom.dcmread(path), pydicom.Dataset()
    reference.ReferencedSOPClassUID = "1.2.840.10008.5.1.4.1.1.104.1"  # a PDF
    whole.ReferencedInstanceSequence = [reference]
    whole.WaveformSequence.append(copy.deepcopy(whole.WaveformSequence[1]))
    whole.WaveformSequence[2].MultiplexGroupTimeOffset = 15_000
    whole.save_as(path)
    assert afgpu.read(path).duration_s == 25
    del whole.WaveformSequence
    whole.SOPClassUID = whole.file_meta.MediaStorageSOPClassUID = reference.ReferencedSOPClassUID
    whole.save_as(path)
    assert afgpu.score_files(path).status[0] == "skipped"


@pytest.mark.parametrize("turn", [1, 250])
def test_cardiosoft_s_full_disclosure_is_scored_in_either_order(tmp_path, turn):
    carts.cardiosoft(tmp_path / "a.xml", NORMAL, full := ecg(60), turn)
    recording = afgpu.read(tmp_path / "a.xml")
    np.testing.assert_allclose(recording.signal, full, atol=0.001)
    assert recording.start == datetime(2024, 3, 2, 9, 5)


def test_a_wrong_checksum_is_noted(data, tmp_path):
    for name in ("field/kardia.atc", "field2/heal_force.scp", "field/scp_huffman.scp"):
        raw = bytearray((data / name).read_bytes())
        assert not afgpu.read(data / name).notes
        raw[0 if "huffman" in name else 5000] ^= 1
        (path := tmp_path / (data / name).name).write_bytes(raw)
        assert "checksum is wrong" in afgpu.read(path).notes[0]


def test_heal_force_s_leads_are_smooth_where_the_fourth_sample_is_unpacked(data):
    for lead in afgpu.read(data / "field2/heal_force.scp").leads:
        steps = np.abs(np.diff(lead.read(0, lead.length)))[:4496].reshape(-1, 4).mean(0)
        assert steps.max() < 1.3 * steps.min()
