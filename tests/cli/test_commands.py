import re

import pytest
import torch

from afgpu.batching import self_check
from afgpu.models.model import Model
from helpers import labelled_folder, python, record, rows

LOADED = """
import sys
from afgpu.cli import main
try:
    main(sys.argv[1:])
except SystemExit as stop:
    assert not stop.code
print(*sys.modules)
"""


def test_commands_import_only_what_they_need(tmp_path):
    assert not {"torch", "numpy"} & set(python(LOADED, "--help").splitlines()[-1].split())
    scoring = set(
        python(LOADED, "score", record(tmp_path / "r"), "--out", tmp_path / "out").split()
    )
    assert "torch" in scoring
    assert not {"lightning", "matplotlib", "sklearn", "pandas", "scipy"} & scoring


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("score nowhere --out o", "nowhere"),
        ("score r --out o --model best", "transparent"),
        ("score r --out o --device tpu", "cuda"),
        ("score r --out o --units furlongs", "mV"),
        ("score r --out o --fs -3", "-3"),
        ("score r --out o --shard 4/3", "I/N"),
        ("score r --out r.hea", "folder"),
        ("score r --out o --beats atr --model default", "rr"),
        ("features r --set all --out f.csv", "fb-teo"),
        ("features r --set dwt --domain time --out f.csv", "domain"),
        ("report r.hea --out r.hea", "also an input"),
        ("report . --out r.html", "no results"),
        ("evaluate .", "--labels"),
        ("export --model fb-teo-trees --fs 250 --out m.pt", "ANFIS"),
        ("download everything here", "afdb"),
        ("export --fs 250 --out m.onnx --format pt2", "ONNX"),
        ("review .", "no results"),
        ("review r.hea --out r.hea", "also an input"),
        ("score r --out o --devices 2 --scheduler 127.0.0.1:1", "--scheduler"),
        # No labels are there, so each of these is found before data is looked for.
        ("train . --out o --membership square", "gaussian"),
        ("train . --out o --rules 1", "from 2"),
        ("train . --out o --rules grid", "too many"),
        ("train . --out o --inputs colour", "p_wave"),
        ("train . --out o --classes normal,flutter", "needs af"),
        ("train . --out o --classes normal,af,x --model rr", "goes with default"),
        ("train . --out o --label-map 0:normal", "0=normal"),
        ("train . --out o --label-map 0=wobbly", "wobbly"),
        ("train . --out o --device cuda:99", "--device cpu"),
        ("train . --out r.hea/o", "is a file"),
    ],
)
def test_wrong_usage_exits_with_2_and_advice(cli, tmp_path, monkeypatch, arguments, advice):
    record(tmp_path / "r")
    monkeypatch.chdir(tmp_path)
    assert advice in cli(*arguments.split(), status=2).err
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(
    ("model", "count"), [("default", 16), ("dwt-anfis", 243), ("fb-teo-trees", 0)]
)
def test_rules_are_printed_and_plotted(cli, tmp_path, model, count):
    lines = cli("rules", "--model", model, "--plot", tmp_path / "p.png").out.splitlines()
    assert (
        sum(" IF " in line and " THEN " in line and "precision" in line for line in lines) == count
    )
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_can_be_repeated_and_spares_other_results(cli, tmp_path):
    for _ in range(2):
        assert "2 AF episodes" in cli("demo", "--out", tmp_path / "demo").out
    cli("score", record(tmp_path / "r"), "--out", tmp_path / "mine")
    cli("demo", "--out", tmp_path / "mine", status=2)


WITHOUT_TORCHAUDIO = """
import sys
sys.modules["torchaudio"] = None
import afgpu
model = afgpu.train(sys.argv[1], model="transparent", epochs=1)
afgpu.export(model, "m.pt", 250)
print(afgpu.score(sys.argv[1] + "/r001").label)
"""


def test_scoring_training_and_export_need_no_torchaudio(tmp_path):
    assert python(WITHOUT_TORCHAUDIO, labelled_folder(tmp_path, 4), cwd=tmp_path) == "af\n"


def test_check_tests_and_times_each_device(cli, monkeypatch):
    monkeypatch.setitem(self_check._TIMED_HOURS, "cpu", 1)
    out = cli("check", "--device", "cpu").out
    assert torch.__version__.partition("+")[0] in out
    assert re.search(r"cpu .* right .* \d+\.\d", out)
    monkeypatch.setattr(
        Model, "outcome_probabilities", lambda _, x: torch.full((*x.shape[:-1], 5), 0.2)
    )
    assert "WRONG" in cli("check", "--device", "cpu", status=1).out


def test_compare_tests_patients_unless_told(cli, tmp_path):
    folder, counts = labelled_folder(tmp_path / "in", 6), []
    for flags in ((), ("--per-window",)):
        cli("compare", folder, *flags, "--out", tmp_path)
        counts.append(int(rows(tmp_path / "groups.csv")[0]["n"]))
    assert counts == [3, 21]
