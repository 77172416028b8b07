import json

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly

import afgpu
from afgpu.findings import irregularity
from afgpu.models import onnx_file
from helpers import ANFIS_MODELS, ROOT, batch, ecg, fluttering, python

BARE = """
import json, sys
import numpy as np
sys.modules["afgpu"] = sys.modules["torchaudio"] = None
path, about = sys.argv[1], {"afgpu.json": ""}
if path.endswith("onnx"):
    sys.modules["torch"] = None
    import onnxruntime
    session = onnxruntime.InferenceSession(path)
    about = session.get_modelmeta().custom_metadata_map
    run = lambda x: session.run(None, {"signal": x})[0]
else:
    import torch
    if path.endswith("pt2"):
        model = torch.export.load(path, extra_files=about).module()
    else:
        model = torch.jit.load(path, _extra_files=about)
    run = lambda x: model(torch.from_numpy(x)).numpy()
about, batches, errors = json.loads(about["afgpu.json"]), list(np.load(sys.argv[2]).values()), []
for wrong in (batches[0][:, :600], batches[0].astype(float), batches[0][0]):
    try:
        run(wrong)
    except Exception as error:
        errors.append(str(error).strip().splitlines()[-1])
found = np.concatenate([run(x)[:, about["classes"].index("af")] for x in batches])
print(json.dumps([about["fs"], found.tolist(), errors]))
"""


def check(cli, path, name, batches):
    cli("export", "--model", name, "--fs", 300, "--out", path)
    np.savez(path.with_name("x"), *batches)
    fs, found, errors = json.loads(python(BARE, path, path.with_name("x.npz"), cwd=path.parent))
    expected = [result.probabilities["af"] for x in batches for result in afgpu.score(x, 300, name)]
    assert fs == 300
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert len(errors) == 3 - (path.suffix == ".pt") and (
        "5 s" in errors[0] or "1500" in errors[0]
    ), errors
    assert path.suffix == ".pt" or str(ROOT).encode() not in path.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pt", "onnx", "pt2"])
def test_the_default_model_on_real_records(cli, data, tmp_path, suffix):
    signals = [afgpu.read(path).signal for path in sorted((data / "cinc2017").glob("*.hea"))[:60]]
    others = [x[None] for x in signals if len(x) != 9000]
    check(
        cli,
        tmp_path / f"m.{suffix}",
        "default",
        [np.stack([x for x in signals if len(x) == 9000]), *others],
    )


@pytest.mark.parametrize(
    "file",
    [
        *(f"{name}.pt" for name in ANFIS_MODELS[1:]),
        pytest.param("dwt-anfis.pt2", marks=pytest.mark.slow),
    ],
)
def test_plain_torch_runs_the_file(cli, tmp_path, file):
    batches = [batch(1, 30, 300).numpy(), batch(5, 11.1, 300).numpy()]
    check(cli, tmp_path / file, file.partition(".")[0], batches)


def faulty_signals(data):
    """Real strips with dropouts and with spikes; then hum, a line, NaN, and nothing at all."""
    stored = [afgpu.read(data / f"field3-other/export/{name}.npz") for name in ("zeros", "spikes")]
    x = np.stack([resample_poly(one.signal, 3, 5) for one in stored])
    strips = np.stack(
        [afgpu.read(data / f"cinc2017/A0000{at}.hea").signal[:9000] for at in (1, 2, 4, 5)]
    )
    strips[:, np.arange(9000) % 2200 < 450] = 0
    x = np.concatenate([x, strips])
    made = np.stack([ecg(30, 300, af=at % 2 == 0, seed=at) for at in range(4)])
    made[0], made[3] = np.sin(2 * np.pi * 50 * np.arange(9000) / 300), np.nan
    made[1, 2000:2700], made[2, 3000:5500] = np.linspace(0, 0.3, 700), np.nan
    return torch.from_numpy(np.concatenate([x, made]))


@pytest.mark.parametrize("file", ["m.pt", "m.pt2", "m.onnx"])
def test_each_format_agrees_with_score_on_faulty_padded_leads(cli, data, tmp_path, file):
    path, x = tmp_path / file, faulty_signals(data)[:, None] * torch.tensor([[1.0], [-0.4]])
    cli("export", "--fs", 300, "--leads", 2, "--padded", "--per-second", "--out", path)
    load = {
        ".pt": torch.jit.load,
        ".pt2": lambda path: torch.export.load(path).module(),
        ".onnx": lambda path: onnx_file.loaded(path.read_bytes()),
    }
    loaded, lengths = load[path.suffix](path), torch.full([len(x)], 9000)
    lengths[1:3] = torch.tensor([3301, 1500])
    results = [
        afgpu.score(row[None, :, :size], 300)[0] for row, size in zip(x, lengths, strict=True)
    ]
    x[1, :, 3301:] = x[2, :, 1500:] = 9.0
    run = (
        loaded
        if path.suffix != ".pt"
        else lambda *given: (loaded(*given), loaded.analyse(*given)[2])
    )
    overall, by_second = run(x, lengths)
    expected = [list(result.probabilities.values()) for result in results]
    np.testing.assert_allclose(overall, expected, atol=0.02)
    calls = np.array(["normal", "af", "other", "noisy"])[overall.argmax(1)]
    assert calls.tolist() == [result.label for result in results] and calls[-4] == "noisy"
    in_python = afgpu.load().at(300).analyse(x, lengths).second_probabilities
    torch.testing.assert_close(by_second, in_python, atol=0.05, rtol=0)
    for wrong in (torch.tensor([9000, 9001, 9000]), torch.tensor([9000, 1499, 9000])):
        if path.suffix == ".pt":
            with pytest.raises(torch.jit.Error):
                run(x[3:6], wrong)
        else:
            assert run(x[3:6], wrong)[0].isnan().all(1).tolist() == [False, True, False]


def test_torchscripts_episodes_take_leads_flutter_and_a_threshold(tmp_path):
    model = torch.jit.load(afgpu.export("default", tmp_path / "m.pt", 250).path)
    clean = np.concatenate([ecg(200, af=[(50, 150)]), fluttering(100, 300, 4)])
    noisy = clean.copy()
    noisy[20_000:30_000] = np.random.default_rng(0).normal(0, 0.5, 10_000)
    x, counts = torch.from_numpy(np.stack([noisy, -0.5 * clean])), set()
    for own in (x, x[:, 15_000:28_000]):
        for options in ({}, {"flutter": "af"}, {"threshold": 0.995}):
            expected = np.reshape(afgpu.score(own[None], 250, **options)[0].episodes, (-1, 3))
            np.testing.assert_allclose(model.episodes(own, **options), expected, atol=0.01)
            counts.add(len(expected))
    assert counts == {0, 1, 2}


@pytest.mark.parametrize("name", ["default", pytest.param("rr", marks=pytest.mark.slow)])
def test_a_torchscript_file_and_the_monitor_find_the_episodes_of_score(tmp_path, name):
    fs = 500
    model = torch.jit.load(afgpu.export(name, tmp_path / "m.pt", fs).path)
    long = ecg(1200, fs, af=[(60, 200), (420, 432), (500, 700), (1100, 1200)], noise=[(800, 860)])
    long[60_000:60_400], long[280_000:290_000], long[320_000:320_300] = np.nan, np.nan, 0
    long[80_000:84_000] = np.sin(2 * np.pi * 50 * np.arange(4000) / fs)
    paced, broken = long[:150_000].copy(), ecg(50, fs, af=True)
    paced[np.random.default_rng(0).integers(100, 149_000, 300)] += 4
    broken[5000:5200], broken[10_000:14_000] = np.nan, np.nan
    short = ecg(20, fs, af=True), ecg(20, fs), paced[:10_000], broken
    for x, least in [(long, 5.0), *((x, 30.0) for x in (long, paced, 0 * long, *short))]:
        expected = np.reshape(afgpu.score(x, fs, name, min_episode_s=least).episodes, (-1, 3))
        np.testing.assert_allclose(model.episodes(torch.from_numpy(x), least), expected, atol=1e-3)
    monitor, expected = afgpu.Monitor(fs, name), model.episodes(torch.from_numpy(paced), 30.0)
    np.testing.assert_allclose(monitor.push(paced) + monitor.close(), expected, atol=1e-2)
    assert len(expected) == 1


@pytest.mark.slow
def test_a_layer_that_needs_fixed_slots_is_still_exported(tmp_path, monkeypatch):
    repeats = irregularity._repeats
    monkeypatch.setattr(irregularity, "_repeats", lambda *on: torch.max_pool1d(repeats(*on), 1))
    assert afgpu.export("rr", tmp_path / "m.pt2", 100).difference < 1e-4


@pytest.mark.parametrize("right", [False, True])
def test_onnx_searches_sorted_rows_without_comparing_every_pair(right):
    class Search(torch.nn.Module):
        def forward(self, x):
            return torch.searchsorted(x.cumsum(1).long(), (40 * x).long(), right=right)

    sizes = ({0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC},)
    program = torch.export.export(Search(), (torch.ones(2, 9),), dynamic_shapes=sizes)
    x = torch.randint(3, (2, 300_000), generator=torch.Generator().manual_seed(0)).float()
    assert torch.equal(onnx_file.loaded(onnx_file.to_onnx(program, 1, {}))(x), Search()(x))


def test_onnx_unfolds_any_axis():
    class Unfolds(torch.nn.Module):
        def forward(self, x):
            return x.unfold(1, 3, 2).unfold(2, 5, 1)

    x = torch.randn(2, 8, 9)
    file = onnx_file.to_onnx(torch.export.export(Unfolds().eval(), (x,)), 1, {})
    torch.testing.assert_close(onnx_file.loaded(file)(x), Unfolds()(x))


def test_a_steady_model_gets_no_allowance_for_rounding(tmp_path, monkeypatch):
    model = afgpu.load("dwt-anfis").at(250)
    monkeypatch.setattr(torch.jit, "load", lambda file: lambda x: model(x) + 0.002)
    with pytest.raises(afgpu.AfgpuError, match=r"differs from the model by 0\.002"):
        afgpu.export("dwt-anfis", tmp_path / "m.pt", 250)


def test_a_file_that_fails_its_check_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.jit, "load", lambda file: lambda x, *_: torch.zeros(len(x), 2))
    with pytest.raises(afgpu.AfgpuError, match="not written"):
        afgpu.export("rr", tmp_path / "m.pt", 250)
    assert not any(tmp_path.iterdir())
