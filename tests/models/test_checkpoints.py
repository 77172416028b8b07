import json

import pytest
import torch
from safetensors.torch import save_file

import afgpu
from afgpu.models.checkpoint import save, shipped_path
from helpers import MODELS, batch


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_gives_the_same_results(tmp_path, name):
    model, x = afgpu.load(name), batch(2)
    save(model, tmp_path / "m")
    again = afgpu.load(tmp_path / "m")
    assert again.provenance == model.provenance
    torch.testing.assert_close(again.at(100)(x), model.at(100)(x), atol=0, rtol=0)


def test_the_shipped_models_are_small_and_name_no_paths():
    assert (
        sum(path.stat().st_size for path in shipped_path("rr").parent.rglob("*.safetensors")) < 15e6
    )
    assert not any("/" in json.dumps(afgpu.load(name).provenance) for name in MODELS)


@pytest.mark.parametrize("change", ["layer", "attribute"])
def test_save_refuses_what_load_would_not_give_back(tmp_path, change):
    model = afgpu.load()
    if change == "layer":
        model.detector.network.channels.band = afgpu.dsp.BandPass(8, 26, 100)
    else:
        model.detector.network.channels.floor_mv = 3.0
    with pytest.raises(afgpu.UsageError, match="cannot be saved"):
        save(model, tmp_path / "m")
    assert not any(tmp_path.iterdir())


def test_bad_checkpoints_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(shipped_path("rr").read_bytes()[:-100])
    save_file({}, tmp_path / "future", {"format_version": "6"})
    for name, cause in (("cut", "damaged"), ("future", "upgrade"), ("none", "no model")):
        with pytest.raises(afgpu.AfgpuError, match=cause):
            afgpu.load(tmp_path / name)


@pytest.mark.parametrize("name", ["default", "transparent"])
def test_rules_are_few_and_their_sets_distinct(name):
    anfis = afgpu.load(name).anfis()
    grades = anfis.sets(anfis.sets.centres.T).exp()  # (whose centre, input, set)
    assert len(anfis.table) <= 16
    assert (anfis.sets.centres.diff() > 0).all()
    assert (grades * (1 - torch.eye(3))[:, None]).max() <= 0.25


def test_the_default_model_compiles_as_one_graph():
    pipeline, x = afgpu.load().at(250), batch(2, 10, 250)
    with torch.no_grad():
        compiled = torch.compile(pipeline, fullgraph=True, backend="eager")
        torch.testing.assert_close(compiled(x), pipeline(x), atol=1e-4, rtol=0)
