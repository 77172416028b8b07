"""The tensor interface gives what ``score`` gives."""

import numpy as np
import pytest
import torch

import afgpu
from helpers import ANFIS_MODELS, FORMAT_1, ecg, fluttering, with_pause

FS = 250


def used(values, times):
    return values[times.isfinite()].detach().numpy()


@pytest.fixture(scope="module")
def signals():
    long = ecg(300, af=[(60, 150), (200, 215)], noise=[(240, 270)])
    long[40_000:44_000], long[5000:5200] = np.nan, 0
    hum = np.sin(2 * np.pi * 50 * np.arange(5000) / FS).astype(np.float32)
    others = (
        ecg(7, af=True),
        ecg(50, af=[(15, 50)]),
        fluttering(20, 300, 4),
        with_pause(40, 10, 5, True)[0],
    )
    return [long, hum, *others]


@pytest.mark.parametrize("name", ["default", "transparent", "rr", FORMAT_1])
def test_a_padded_batch_of_any_lengths_gives_the_results_of_score(signals, name):
    lengths, module = torch.tensor(list(map(len, signals))), afgpu.load(name).at(FS)
    x = torch.nn.utils.rnn.pad_sequence(list(map(torch.from_numpy, signals)), True, np.nan)
    with torch.no_grad():
        found = module.analyse(x, lengths, min_episode_s=20.0)
        torch.testing.assert_close(module(x, lengths), found.probabilities)
    for row, result in enumerate(afgpu.score(signals, FS, name, min_episode_s=20)):
        own = afgpu.Analysis(*(part[row] for part in found))
        assert module.labels[own.labels] == result.label
        assert own.probabilities.tolist() == pytest.approx(
            [result.probabilities[one] for one in module.classes], abs=5e-3
        )
        np.testing.assert_allclose(used(own.beats, own.beats), result.beats, atol=2e-3)
        assert "".join("NSVQ"[at] for at in used(own.beat_types, own.beats)) == "".join(
            result.marked_types
        )
        np.testing.assert_allclose(used(own.p_waves, own.p_waves), result.p_waves, atol=2e-3)
        np.testing.assert_allclose(
            used(own.episodes, own.episodes[:, 0]), np.reshape(result.episodes, (-1, 3)), atol=5e-3
        )
        np.testing.assert_allclose(
            used(own.unanalysable, own.unanalysable[:, 0]), result.unanalysable, atol=2e-3
        )
        assert [module.event_kinds[at] for at in own.event_kinds if at >= 0] == [
            one.kind for one in result.events
        ]


def test_each_second_has_the_probabilities_of_its_rhythm(signals):
    module = afgpu.load().at(FS)
    found = module.analyse(torch.from_numpy(signals[0])[None])
    calls = np.array(module.outcomes)[found.second_probabilities[0].argmax(1)]
    assert len(calls) == 300 and set(calls[65:145]) == {"af"} and set(calls[160:176]) == {"noisy"}
    assert set(calls[25:40]) == {"normal"}
    torch.testing.assert_close(found.firing.sum(-1), torch.ones_like(found.beats).float())
    assert found.waves.shape[1] == 8 * found.embedding.shape[1] >= 300 / 0.04


@pytest.mark.parametrize(
    "part",
    [
        "probabilities",
        "second_probabilities",
        "beat_probabilities",
        "findings",
        "firing",
        "waves",
        "embedding",
    ],
)
def test_gradients_reach_the_samples_on_both_sides_of_a_gap(part):
    x = torch.from_numpy(ecg(20)).repeat(1, 2, 1)
    x[0, :, 2000:2400] = np.nan
    model, x = afgpu.load(), x.requires_grad_()
    getattr(model.at(FS).analyse(x), part).square().sum().backward()
    assert x.grad.isfinite().all() and not x.grad[..., 2000:2400].any()
    assert x.grad[..., :2000].any() and x.grad[..., 2400:].any()
    assert model.detector.network.stem.weight.grad.any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_any_float_type_is_taken(dtype):
    module, x = afgpu.load().at(FS), torch.from_numpy(ecg(20, af=True))[None]
    torch.testing.assert_close(
        module.analyse(x.to(dtype)).probabilities, module(x), atol=0.01, rtol=0
    )


@pytest.mark.parametrize("name", ANFIS_MODELS)
def test_a_model_without_a_rate_is_an_error_that_names_at(name):
    with pytest.raises(afgpu.UsageError, match=r"\.at\(fs\)"):
        afgpu.load(name)(torch.zeros(1, 3000))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"x": torch.zeros(3000)}, "shape"),
        ({"x": torch.zeros(1, 1000)}, "5 s"),
        ({"x": torch.zeros(1, 3000).long()}, "float"),
        ({"x": np.zeros((1, 3000))}, "Tensor"),
        ({"lengths": torch.tensor([3001])}, "a length"),
        ({"lengths": torch.tensor([2000, 2000])}, "each row"),
        ({"flutter": "AF"}, "flutter"),
        ({"threshold": 1.5}, "threshold"),
    ],
)
def test_a_wrong_argument_is_named(given, cause):
    with pytest.raises(afgpu.UsageError, match=cause):
        afgpu.load().at(FS).analyse(**{"x": torch.zeros(1, 3000)} | given)


@pytest.mark.cuda
def test_the_tensors_stay_on_the_gpu_and_equal_the_cpus(signals):
    x = torch.from_numpy(signals[0])[None]
    with torch.no_grad():
        expected, found = (
            afgpu.load(device=one).at(FS).analyse(x.to(one)) for one in ("cpu", "cuda")
        )
    assert all(part.is_cuda for part in found)
    for name in ("episodes", "events", "unanalysable"):
        ours, theirs = (getattr(one, name)[0].cpu() for one in (found, expected))
        np.testing.assert_allclose(used(ours, ours[:, 0]), used(theirs, theirs[:, 0]), atol=1)


@torch.no_grad()
def test_rounding_is_not_magnified_beside_a_gap(data):
    x = torch.from_numpy(afgpu.read(data / "cinc2017/A00002.hea").signal[:9000])
    x[torch.arange(9000) % 2200 < 450] = 0
    waves = afgpu.load().at(300).analyse(torch.stack([x, x * (1 + 2e-6)])).waves
    torch.testing.assert_close(*waves, atol=2e-3, rtol=0)
