"""Signal processing against SciPy, PyWavelets, torchaudio, NeuroKit2 and closed forms."""

import sys

import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal
import scipy.special
import scipy.stats
import torch
import torchaudio
from hypothesis import given
from hypothesis import strategies as st

from afgpu import AfgpuError, dsp
from afgpu.dsp import entropy, statistics
from afgpu.dsp.medians import running_median
from afgpu.dsp.summaries import STATISTICS
from afgpu.dsp.wavelets import MODES

rng = np.random.default_rng(0)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("zero_phase", [True, False])
@pytest.mark.parametrize(("low", "high", "fs"), [(1, 30, 250), (0.7, 40, 100), (8, 26, 360)])
def test_band_pass_equals_scipy(order, zero_phase, low, high, fs):
    x = rng.normal(size=2000) + 3
    sos = scipy.signal.butter(order, [low, high], "bandpass", fs=fs, output="sos")
    run = scipy.signal.sosfiltfilt if zero_phase else scipy.signal.sosfilt
    expected = run(sos, np.pad(x, 5000, "edge"))[5000:-5000]
    found = dsp.BandPass(low, high, fs, order=order, zero_phase=zero_phase)(torch.tensor(x)[None])
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


def test_cutoffs_learn_a_band():
    x = torch.randn(4, 1000)
    target, layer = dsp.BandPass(3, 15, 100)(x), dsp.BandPass(2, 20, 100, learnable=True)
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(120):
        optimiser.zero_grad()
        (layer(x) - target).square().mean().backward()
        optimiser.step()
    assert layer.cutoffs().tolist() == pytest.approx([3, 15], rel=0.03)


@pytest.mark.parametrize(("fs", "target"), [(360, 100), (128, 250), (300, 100), (500, 250)])
def test_resampling_equals_torchaudio_away_from_the_edges(fs, target):
    x = torch.randn(2, 1501)
    expected = torchaudio.functional.resample(x, fs, target)
    found = dsp.Resample(fs, target)(x)
    assert found.shape == expected.shape
    torch.testing.assert_close(found[:, 20:-20], expected[:, 20:-20], atol=5e-3, rtol=0)


@given(st.floats(50, 20_000))
def test_any_rate_gets_a_small_kernel_and_keeps_a_sine(fs):
    layer = dsp.Resample(fs, 100)
    y = layer(torch.sin(torch.arange(round(4 * fs)).double() * (10 * np.pi / fs))[None])[0]
    expected = np.sin(np.arange(len(y)) * 10 * np.pi / layer.output_fs)
    assert layer.matrix.numel() < 5e7
    assert layer.output_fs == pytest.approx(100, rel=1.01e-4)
    np.testing.assert_allclose(y[20:-20], expected[20:-20], atol=5e-3)


def test_only_the_exact_causal_filter_needs_torchaudio(monkeypatch):
    band, x = dsp.BandPass(1, 30, 100, zero_phase=False), 5 * torch.randn(2, 900).double()
    x[:, 0] = 0
    expected = scipy.signal.sosfilt(
        scipy.signal.butter(2, [1, 30], "bandpass", fs=100, output="sos"), x
    )
    np.testing.assert_allclose(band.recursive(x), expected, atol=1e-9)
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    with pytest.raises(AfgpuError, match="works without it"):
        band.recursive(x)
    np.testing.assert_allclose(band(x), expected, atol=1e-4)


@pytest.mark.parametrize("half", [3, 4])
def test_running_medians_equal_scipy(half):
    x = torch.randint(6, (3, 200)).float() + torch.randn(3, 200) * torch.tensor([[0], [1], [9]])
    expected = scipy.ndimage.median_filter(x, (1, 2 * half + 1), mode="mirror")
    np.testing.assert_array_equal(running_median(x, torch.full((3,), 200), half), expected)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", pywt.wavelist(kind="discrete"))
def test_every_wavelet_equals_pywavelets(wavelet):
    for mode, size in zip(MODES, (101, 64, 333, 57, 200, 1199), strict=True):
        x = rng.normal(size=(2, size))
        found = dsp.DWT(wavelet, level=3, mode=mode)(torch.tensor(x))
        for ours, theirs in zip(found, pywt.wavedec(x, wavelet, mode, 3), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)


@given(st.floats(5, 40), st.floats(0, 0.3), st.floats(-2, 2))
def test_sods_recovers_a_damped_forced_oscillator(omega, zeta, mu):
    t = torch.arange(100).double() / 500
    x = mu + (-zeta * omega * t).exp() * torch.cos(omega * (1 - zeta**2) ** 0.5 * t + 0.3)
    found = [float(part.median()) for part in dsp.sods(x, 500.0, eps=1e-15)]
    assert found == pytest.approx([omega, zeta, mu], rel=0.01, abs=0.01)


def test_teager_energy_of_a_cosine_is_constant():
    energy = dsp.teager_energy(3 * torch.cos(0.4 * torch.arange(50).double()))
    np.testing.assert_allclose(energy, 9 * np.sin(0.4) ** 2)


def test_fourier_bessel_finds_one_order_and_its_energy():
    t, root = (np.arange(200) + 0.5) / 200, scipy.special.jn_zeros(0, 4)[3]
    x = 2 * scipy.special.j0(root * t)
    found = dsp.fourier_bessel(torch.tensor(x)[None])
    np.testing.assert_allclose(found[0, :20], 2 * (np.arange(20) == 3), atol=5e-3)
    assert dsp.bessel_spectrum(found).sum() == pytest.approx(np.mean(t * x**2), rel=0.01)


def test_entropies_equal_their_references():
    import neurokit2

    x = rng.normal(size=150)
    row = torch.tensor(x)[None]
    expected = neurokit2.entropy_sample(x, dimension=2, tolerance=0.4)[0]
    assert entropy.sample_entropy(row, torch.tensor([0.4])) == pytest.approx(expected)
    bits = neurokit2.entropy_permutation(x, dimension=3, corrected=False)[0]
    assert entropy.permutation_entropy(row) == pytest.approx(bits * np.log(2))
    assert entropy.shannon_entropy(row.square()) == pytest.approx(scipy.stats.entropy(x**2))


def test_masked_statistics_equal_scipy():
    x = rng.gamma(2, size=90)
    keep = rng.random(90) < 0.7
    both = torch.tensor(x), torch.tensor(keep)
    assert statistics.masked_std(*both) == pytest.approx(x[keep].std(ddof=1))
    assert statistics.masked_moment(*both, 3) == pytest.approx(scipy.stats.skew(x[keep]))
    assert statistics.masked_quantile(*both, 0.3) == pytest.approx(np.quantile(x[keep], 0.3))
    crowded = torch.tensor([0.0, 5.0, 5.01, 4.99, 5.0, 9.0, 20.0])
    assert statistics.masked_mode(crowded, crowded < 99) == pytest.approx(5, abs=0.02)


def test_a_learned_dwt_is_pywavelets_with_those_filters_and_its_penalty_restores_it():
    dwt, x = dsp.DWT("db4", level=3, learnable=True).double(), torch.randn(2, 200).double()
    torch.nn.init.normal_(dwt.change)
    low, high = dwt.filters().detach().numpy()
    expected = pywt.wavedec(
        x.numpy(), pywt.Wavelet("", [low[::-1], high[::-1], low, high]), level=3
    )
    for ours, theirs in zip(dwt(x), expected, strict=True):
        np.testing.assert_allclose(ours.detach(), theirs, atol=1e-9)
    optimiser = torch.optim.Adam(dwt.parameters(), 0.1)
    for _ in range(300):
        optimiser.zero_grad()
        dwt.penalty().backward()
        optimiser.step()
    low, high = dwt.filters().detach().numpy()
    wavelet = pywt.Wavelet("", [low[::-1], high[::-1], low, high])
    rebuilt = pywt.waverec([band.detach().numpy() for band in dwt(x)], wavelet)
    np.testing.assert_allclose(rebuilt, x, atol=0.02)
    assert dwt.change.abs().max() > 0.1  # it is another wavelet, and not db4 again
    with pytest.raises(ValueError, match="orthogonal"):
        dsp.DWT("bior2.2", learnable=True)


def test_wavelet_features_are_statistics_of_pywavelets_details():
    x = torch.randn(2, 500).double()
    layer = dsp.WaveletFeatures(level=4, bands=[3], statistics=STATISTICS)
    d3 = pywt.wavedec(scipy.stats.zscore(x.numpy(), axis=1), "db4", level=4)[-3]
    energy = np.mean(d3**2, 1)
    expected = [energy, energy**0.5 / np.abs(d3).mean(1), d3.max(1), d3.min(1), d3.mean(1)]
    np.testing.assert_allclose(layer(x), np.stack([*expected, d3.std(1, ddof=1)], 1), atol=1e-5)
    assert layer.names[:2] == ("d3_energy", "d3_sparseness")


def test_sods_features_give_a_damped_oscillators_own_values():
    omega, zeta, time = 25.0, 0.05, torch.arange(300).double() / 100
    x = (-zeta * omega * time).exp() * (omega * (1 - zeta**2) ** 0.5 * time).cos()
    found = dict(
        zip((layer := dsp.SODSFeatures(100)).names, layer(x[None])[0].tolist(), strict=True)
    )
    assert (found["omega"], found["zeta"]) == pytest.approx((omega, zeta), rel=0.05)
    assert found["omega_spread"] < 0.01
