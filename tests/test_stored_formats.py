"""What a release wrote opens in every later one. Add to tests/stored; never change it."""

import json
import shutil

import pytest
import wfdb
from safetensors import safe_open

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.archive.rescoring import WITHOUT_MODEL
from afgpu.datasets.corrections import CorrectionsFile
from afgpu.datasets.fingerprints import unpacked
from afgpu.models.checkpoint import FORMAT_VERSION, model_hash
from afgpu.review.server import opened_review
from helpers import ROOT, ecg, fluttering, record, rows
from own_features import Waves
from voltage import LowVoltage

STORED = ROOT / "tests/stored/format1"


def assert_whole(folder, stored, *tables):
    """Every stored cell is still there. Later releases add columns."""
    for name in tables:
        old = rows(stored / name)
        assert [{key: row[key] for key in old[0]} for row in rows(folder / name)] == old != []


def test_a_checkpoint_gives_what_it_gave():
    result = afgpu.score(ecg(af=True), 250, STORED / "transparent.safetensors")
    assert result.p_af == pytest.approx(0.9828, abs=2e-3)


def test_a_results_folder_opens_whole(cli, tmp_path):
    cli("merge", STORED / "results", "--out", tmp_path, status=1)  # it has an error row
    assert_whole(tmp_path, STORED / "results", "records.csv", "episodes.csv")
    cli("report", STORED / "results", "--out", tmp_path / "page.html")
    assert "paroxysmal" in (tmp_path / "page.html").read_text("utf-8")


def test_a_checkpoint_has_the_hash_that_release_0_1_wrote():
    released = "fce35bca845f67888576c67650d8b80b611e294917b3a0b1e0ab45888b95f240"
    assert model_hash(afgpu.load(STORED / "default.safetensors")) == released


def begun_by(weights, tmp_path):
    """A folder whose one recording these weights scored and a reviewer corrected."""
    path, out = record(tmp_path / "in/a", ecg(150, af=[(40, 110)])), tmp_path / "out"
    afgpu.score_files(path, out=out, model=weights)
    (out / "corrections.csv").write_text("record,start_s,end_s,label\na,0,10,noisy\n")
    return path, out


EARLIER = [STORED.with_name(f"format{number}") / "default.safetensors" for number in (1, 2, 3)]


@pytest.mark.parametrize("weights", EARLIER, ids=lambda path: path.parent.name)
def test_only_the_model_that_began_a_folder_adds_to_it(cli, tmp_path, weights):
    _, out = begun_by(weights, tmp_path)
    record(tmp_path / "in/b", ecg())
    before = {file: file.read_bytes() for file in out.iterdir()}
    refusal = cli("score", tmp_path / "in", "--out", out, status=2).err
    assert "that model's file as --model" in refusal and "--overwrite" in refusal
    assert {file: file.read_bytes() for file in out.iterdir()} == before
    cli("score", tmp_path / "in", "--out", out, "--model", weights)
    assert [row["label"] for row in rows(out / "records.csv")] == ["af", "normal"]


@pytest.mark.parametrize("weights", EARLIER[::2], ids=lambda path: path.parent.name)
def test_another_model_s_calls_are_reported_and_reviewed_without_its_rules(cli, tmp_path, weights):
    path, out = begun_by(weights, tmp_path)
    report = "report", path, "--corrections", out / "corrections.csv", "--out", tmp_path / "r.html"
    pages = []
    for named in ((), ("--model", weights)):
        cli(*report, *named)
        pages.append((tmp_path / "r.html").read_text("utf-8"))
    burden = f"{afgpu.corrected(out).af_burden[0]:.1%}"
    assert all(burden in page for page in pages)
    assert [(WITHOUT_MODEL in page, "IF " in page) for page in pages] == [
        (True, False),
        (False, True),
    ]
    assert "another model" in cli(*report, "--model", "transparent", status=2).err
    with opened_review(out, None, ScoreOptions()) as service:
        assert len(service.recording(0)["episodes"]) == 1 and service.strip(0, [0], 60, 70)["beats"]
        assert any(service.atrial(0, 0, 60, 70)["signal"])
        with pytest.raises(afgpu.AfgpuError, match="give its file as --model"):
            service.why(0, 60)


def test_a_results_folder_of_format_3_opens_whole(cli, tmp_path):
    stored = STORED.with_name("format3") / "results"
    cli("merge", stored, "--out", tmp_path)
    assert_whole(tmp_path, stored, "records.csv", "episodes.csv", "events.csv")


def test_a_checkpoint_with_a_detector_and_flutter_gives_what_it_gave():
    model = afgpu.load(STORED.with_name("format3") / "default.safetensors")
    assert afgpu.score(ecg(af=True), 250, model).p_af == pytest.approx(0.9516, abs=2e-3)
    flutter = afgpu.score(fluttering(15, 300, 4), 250, model).p_flutter
    assert flutter == pytest.approx(0.6005, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "p_af"), [("default", 0.9537), ("transparent", 0.9203), ("rr", 0.9815)]
)
def test_a_checkpoint_of_format_2_gives_what_it_gave(name, p_af):
    result = afgpu.score(ecg(af=True), 250, STORED.with_name("format2") / f"{name}.safetensors")
    assert result.p_af == pytest.approx(p_af, abs=2e-3)


def test_a_results_folder_of_format_2_opens_whole(cli, tmp_path):
    stored = STORED.with_name("format2")
    cli("merge", stored / "results", "--out", tmp_path, "--annotations")
    for name in ("records.csv", "episodes.csv", "annotations/paroxysmal.qrs"):
        assert (tmp_path / name).read_bytes()
    assert_whole(tmp_path, stored / "results", "records.csv", "episodes.csv")
    assert (tmp_path / "beats.bin").read_bytes() == (stored / "results/beats.bin").read_bytes()


def test_a_checkpoint_of_format_2_keeps_its_hash_when_it_is_saved_again(tmp_path):
    """Or a results folder that it began could not be resumed."""
    stored = STORED.with_name("format2")
    run = json.loads((stored / "results/run.json").read_text())
    afgpu.save(afgpu.load(stored / f"{run['model']['name']}.safetensors"), tmp_path / "m")
    assert model_hash(afgpu.load(tmp_path / "m")) == run["model"]["sha256"]


def test_a_checkpoint_of_format_3_gives_what_it_gave():
    """It lists shipped findings with other options than their defaults, and a user's own."""
    model = afgpu.load(STORED.with_name("format3") / "own_findings.safetensors")
    assert isinstance(model.features.findings["low_voltage"], LowVoltage)
    assert afgpu.score(ecg(af=True), 250, model).p_af == pytest.approx(0.9550, abs=2e-3)
    assert afgpu.score(0.2 * ecg(), 250, model).label == "other"


def test_checkpoints_of_format_4_give_what_they_gave():
    """A pipeline of a user's class, and default with a learned filter and a user's names."""
    pipeline = afgpu.load(STORED.with_name("format4") / "pipeline.safetensors")
    assert isinstance(pipeline.features, Waves) and pipeline.classes == ("sinus", "af")
    assert afgpu.score(ecg(af=True), 250, pipeline).p_af == pytest.approx(0.9903, abs=2e-3)
    model = afgpu.load(STORED.with_name("format4") / "learned_filter.safetensors")
    assert model.classes == ("sinus", "af", "other", "noisy")
    assert model.features.cutter.band.cutoffs().tolist() == pytest.approx([0.703, 40.172], abs=2e-3)
    assert afgpu.score(ecg(af=True), 250, model).p_af == pytest.approx(0.9542, abs=2e-3)
    assert len(unpacked(pipeline.fingerprints)) == 24


def test_a_results_folder_of_format_4_opens_whole(cli, tmp_path):
    stored = STORED.with_name("format4") / "results"
    cli("merge", stored, "--out", tmp_path, "--annotations")
    assert_whole(tmp_path, stored, "records.csv", "events.csv")
    assert len(wfdb.rdann(str(tmp_path / "annotations/block"), "pwave").sample) == 84


@pytest.mark.parametrize("number", [1, 2, 3])
def test_earlier_folders_are_corrected_by_a_file_of_the_earlier_columns(tmp_path, number):
    results = shutil.copytree(STORED.with_name(f"format{number}") / "results", tmp_path / "r")
    episode = rows(results / "episodes.csv")[0]
    cells = episode["record"], episode["start_s"], episode["end_s"], "not_af", "../in/gone.hea"
    (results / "corrections.csv").write_text("record,start_s,end_s,label,path\n" + ",".join(cells))
    records, episodes, hours = afgpu.corrected(results, with_episodes=True, with_hours=True)
    assert len(episodes) == len(rows(results / "episodes.csv")) - 1
    old = {row["record"]: row for row in rows(results / "records.csv")}
    assert records.record.tolist() == list(old) and len(hours) == (records.status == "ok").sum()
    now = records.set_index("record").loc[episode["record"]]
    assert now.heart_rate_bpm == int(old[episode["record"]]["heart_rate_bpm"])
    assert now.af_burden < now.model_af_burden == float(old[episode["record"]]["af_burden"])


def test_corrections_of_every_kind_open_whole():
    file = CorrectionsFile(STORED.with_name("format4") / "corrections.csv")
    first, beat, pause = file.by_record["night"]
    assert first[:4] == (100.0, 110.0, "not_af", "rhythm")
    assert first[4:] == ("2027-01-01T09:30:00+00:00", "AB", "af by the model")
    assert (beat.kind, beat.label, pause.kind, pause.label) == ("beat", "V", "pause", "rejected")


def test_a_checkpoint_of_format_5_gives_what_it_gave():
    model = afgpu.load(STORED.with_name("format5") / "default.safetensors")
    assert afgpu.score(ecg(af=True), 250, model).p_af == pytest.approx(0.9541, abs=2e-3)
    flutter = afgpu.score(fluttering(15, 300, 4), 250, model).p_flutter
    assert flutter == pytest.approx(0.7687, abs=2e-3)


@pytest.mark.parametrize(
    "path", sorted(STORED.parent.glob("*/*.safetensors")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_each_stored_checkpoint_is_of_its_format_and_is_saved_again_whole(path, tmp_path):
    afgpu.save(model := afgpu.load(path), tmp_path / "m")
    with safe_open(path, "pt") as old, safe_open(tmp_path / "m", "pt") as new:
        stored, written = (one.metadata()["format_version"] for one in (old, new))
    assert stored == path.parent.name[-1] and written == str(FORMAT_VERSION)
    again = afgpu.load(tmp_path / "m")
    assert (model_hash(again), again.provenance) == (model_hash(model), model.provenance)
