"""The contract that every layer keeps. A new layer joins by one line in LAYERS."""

import pytest
import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import afgpu
from afgpu import dsp
from afgpu.anfis import CrossEntropy, Hybrid, Ridge
from afgpu.dsp.entropy import permutation_entropy, sample_entropy, shannon_entropy
from afgpu.dsp.hrv import hrv
from afgpu.dsp.summaries import STATISTICS
from afgpu.models.decoding.episodes import DecodeOptions
from afgpu.models.folding import folded
from helpers import ANFIS_MODELS, FORMAT_1, MODELS, batch
from scripts.benchmarks.gpu_work import on_fake_gpu


class Normalise(nn.Module):
    def __init__(self, method):
        super().__init__()
        self.method = method

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return dsp.normalise(x, self.method, lengths)


class Sods(nn.Module):
    def forward(self, x: Tensor, lengths: Tensor | None = None) -> list[Tensor]:
        omega, zeta, mu = dsp.sods(x, 1.0, 1, 1e-3)
        return [omega, zeta, mu]


class FittedSods(nn.Module):
    def __init__(self):
        super().__init__()
        self.fit = dsp.SODSFit(50, 20, sharpness=20.0)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return torch.stack(self.fit(dsp.autocorrelation(x[:, :50], 20)), -1)


class Teager(nn.Module):
    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return dsp.teager_energy(x)


class Windows(nn.Module):
    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return dsp.sliding_windows(x, 20, 7)


class Bessel(nn.Module):
    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return dsp.bessel_spectrum(dsp.fourier_bessel(x, lengths), lengths)


class Entropies(nn.Module):
    def forward(self, x: Tensor, lengths: Tensor | None = None) -> list[Tensor]:
        counted = [sample_entropy(x, x[:, 0] * 0 + 0.05, lengths), permutation_entropy(x, lengths)]
        return [shannon_entropy(x[:, :40].square())[:, None], torch.stack(counted, -1)]


LAYERS = {
    "resample down": lambda: dsp.Resample(360, 100),
    "resample up": lambda: dsp.Resample(128, 250),
    "band-pass": lambda: dsp.BandPass(1, 30, 100),
    "causal band-pass": lambda: dsp.BandPass(1, 30, 100, zero_phase=False),
    "learnable band-pass": lambda: dsp.BandPass(2, 20, 100, learnable=True),
    "dwt": lambda: dsp.DWT("db4", level=3),
    "periodized dwt": lambda: dsp.DWT("sym5", level=2, mode="periodization"),
    "learnable dwt": lambda: dsp.DWT("db4", level=3, learnable=True),
    "wavelet features": lambda: dsp.WaveletFeatures(level=3, statistics=STATISTICS, learnable=True),
    "sods features": lambda: dsp.SODSFeatures(100),
    "swt": lambda: dsp.SWT("db2", level=3),
    "learnable swt": lambda: dsp.SWT("sym4", level=2, learnable=True),
    "fitted sods": FittedSods,
    "z-score": lambda: Normalise("zscore"),
    "min-max": lambda: Normalise("minmax"),
    "sods": Sods,
    "teager": Teager,
    "windows": Windows,
    "bessel": Bessel,
    "entropies": Entropies,
}
OTHERS = {"beats": lambda: dsp.BeatDetector(100)}
OTHERS["learned beats"] = lambda: afgpu.load().detector
OTHERS |= {name: lambda name=name: afgpu.load(name).at(100) for name in MODELS}
OTHERS["format 1"] = lambda: afgpu.load(FORMAT_1).at(100)
EVERYTHING = LAYERS | OTHERS


def parts(output):
    return output if isinstance(output, list) else [output]


def signals(name, count):
    return batch(count, 3 if name in LAYERS else 12)


class Counter(TorchDispatchMode):
    """Counts operations, and answers for a fake GPU when a count of beats is read back."""

    def __init__(self):
        super().__init__()
        self.count, self.reads, self.in_float64 = 0, 0, []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is torch.ops.aten._local_scalar_dense.default:
            self.reads += 1
            return 20
        made = function(*arguments, **(options or {}))
        tensors = [one for one in tree_leaves([arguments, made]) if isinstance(one, Tensor)]
        self.in_float64 += [function] * any(one.dtype == torch.float64 for one in tensors)
        self.count += 1
        return made


@pytest.mark.parametrize("name", LAYERS)
def test_gradients_are_right(name):
    layer, x = LAYERS[name]().double(), torch.randn(2, 60, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: tuple(parts(layer(x))), x, fast_mode=True, rtol=1e-2)


@pytest.mark.parametrize("name", [*LAYERS, "beats", "learned beats", *ANFIS_MODELS])
def test_scripted_equals_eager(name):
    layer, x = EVERYTHING[name](), signals(name, 2)
    torch.testing.assert_close(torch.jit.script(layer)(x), layer(x))


@pytest.mark.parametrize("name", [*LAYERS, *MODELS, "format 1"])
def test_values_and_gradients_stay_finite(name):
    layer, x = EVERYTHING[name](), signals(name, 5)
    x[0], x[1], x[2], x[3] = 0.0, 3.0, x[2].clamp(0, 0.05), 100 * torch.randn_like(x[3])
    x.requires_grad_()
    outputs = parts(layer(x))
    assert all(output.isfinite().all() for output in outputs)
    if name not in ("rr", "fb-teo-trees"):  # these see the signal only through steps
        sum(output.square().sum() for output in outputs).backward()
        assert x.grad.isfinite().all()


@pytest.mark.parametrize("name", EVERYTHING)
def test_batch_and_padding_do_not_matter(name):
    layer, x = EVERYTHING[name](), signals(name, 3)
    size = x.shape[1] * 3 // 4 + 1
    x[1, size:] = 9.0
    together = parts(layer(x, torch.tensor([x.shape[1], size, x.shape[1]])))
    for shared, alone in zip(together, parts(layer(x[1:2, :size])), strict=True):
        width = min(shared.shape[1], alone.shape[1])
        torch.testing.assert_close(shared[1, :width], alone[0, :width], atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("name", EVERYTHING)
def test_runs_on_a_fake_gpu_in_as_many_operations_for_any_batch(name):
    layer, counts = EVERYTHING[name](), []
    with FakeTensorMode(), torch.no_grad():
        on_fake_gpu(layer)
        for size in (2, 37):
            x = torch.empty(size, 1200, device="cuda")
            lengths = torch.empty(size, dtype=torch.long, device="cuda")
            with Counter() as counter:
                outputs = parts(layer(x)) + parts(layer(x, lengths))
            assert all(output.is_cuda and len(output) == size for output in outputs)
            counts.append(counter.count)
            assert counter.reads <= 6  # for each batch, the suspect seconds, the gaps and the beats
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("name", ["default", "transparent"])
@pytest.mark.parametrize(("leads", "whole"), [(1, False), (1, True), (3, True)])
def test_scoring_on_a_gpu_reads_three_values_and_needs_no_float64(name, leads, whole):
    module = folded(afgpu.load(name).at(360))
    with FakeTensorMode(), torch.no_grad():
        on_fake_gpu(module)
        x = torch.empty(4, leads, 21_600, device="cuda")
        lengths = x.new_empty(4, dtype=torch.long)
        with Counter() as counter:
            seen = module.observe(x, lengths, lengths, not whole)
            found = module.model.decoder(seen, DecodeOptions())
    assert (counter.reads, counter.in_float64) == (3, [])
    assert found.beats.times.shape == (4, 32)  # of the 375 slots that a minute has


@pytest.mark.parametrize("name", ["default", "transparent", FORMAT_1])
def test_several_leads_script_and_run_on_a_fake_gpu(name):
    model, x = afgpu.load(name).at(100), batch(2)[:, None] * torch.tensor([[1.0], [-0.5], [2.0]])
    torch.testing.assert_close(torch.jit.script(model)(x), model(x))
    torch.testing.assert_close(model(x), model(x[:, 0]), atol=0.02, rtol=0)
    with FakeTensorMode(), torch.no_grad(), Counter():
        lengths = torch.empty(5, dtype=torch.long, device="cuda")
        assert on_fake_gpu(model)(torch.empty(5, 12, 1000, device="cuda"), lengths).shape == (5, 4)


def test_normal_equations_and_hrv_run_on_a_fake_gpu():
    anfis = afgpu.load("default").anfis()
    width = len(anfis.scaler.centre)
    with FakeTensorMode(), torch.no_grad():
        hybrid = Hybrid(on_fake_gpu(anfis), CrossEntropy(), Ridge())
        x, targets, weights = (torch.empty(s, device="cuda") for s in ([64, width], [64, 5], [64]))
        assert hybrid.observe(x, targets, weights).is_cuda
        assert hybrid.equations.gram.is_cuda
        assert hrv(x, x > 0, 60.0)["lf_hf"].is_cuda


def test_the_fake_gpu_catches_a_value_read_back():
    with FakeTensorMode(), pytest.raises(RuntimeError):
        int(torch.empty(2, device="cuda").sum())


@pytest.mark.parametrize("name", LAYERS)
def test_autocast_changes_nothing(name):
    layer, x = LAYERS[name](), signals(name, 2)
    with torch.autocast("cpu", torch.bfloat16):
        coarse = layer(x)
    torch.testing.assert_close(coarse, layer(x), atol=0, rtol=0)


@pytest.mark.cuda
@pytest.mark.parametrize("name", [name for name in EVERYTHING if name != "sods"])
def test_gpu_equals_cpu(name):
    layer, x = EVERYTHING[name](), signals(name, 4)
    for cpu, gpu in zip(parts(layer(x)), parts(layer.cuda()(x.cuda())), strict=True):
        torch.testing.assert_close(gpu.cpu()[:, : cpu.shape[1]], cpu, atol=5e-3, rtol=5e-3)


@pytest.mark.cuda
@pytest.mark.parametrize("name", EVERYTHING)
def test_lengths_may_stay_on_the_cpu(name):
    layer, x = EVERYTHING[name]().cuda(), signals(name, 2).cuda()
    lengths = torch.tensor([x.shape[1], x.shape[1] * 3 // 4])
    with torch.no_grad():
        torch.testing.assert_close(
            layer(x, lengths), layer(x, lengths.cuda()), atol=1e-4, rtol=1e-3
        )


@pytest.mark.cuda(real=True)
def test_tf32_leaves_filtered_sods_alone():
    x, resample = batch(2, 4, 360).cuda(), dsp.Resample(360, 250).cuda()
    exact, before = dsp.sods(resample(x), 250.0), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cuda"):
            torch.testing.assert_close(dsp.sods(resample(x), 250.0), exact)
    finally:
        torch.set_float32_matmul_precision(before)
