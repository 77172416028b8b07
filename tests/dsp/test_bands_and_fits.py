"""The undecimated wavelets against PyWavelets, and the fitted SODS against closed forms."""

import math

import numpy as np
import pytest
import pywt
import torch
from scipy import signal

from afgpu import AfgpuError, dsp
from afgpu.dsp.candidates import Candidates
from afgpu.dsp.spectra import StepSpectra
from afgpu.dsp.ticks import seconds


@pytest.mark.parametrize("wavelet", ["haar", "db3", "sym4", "coif2", "bior2.2", "rbio3.5"])
@pytest.mark.parametrize("learnable", [False, True])
def test_the_undecimated_transform_is_pywavelets(wavelet, learnable):
    x = torch.randn(2, 96, dtype=torch.float64)
    theirs = pywt.swt(x.numpy(), wavelet, 4, trim_approx=True)
    ours = dsp.SWT(wavelet, level=4, learnable=learnable)(x)
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own.detach(), other, atol=1e-9)


def test_learned_wavelets_fit_another_wavelet_and_still_ignore_an_offset():
    layer, x = dsp.SWT("db4", level=1, learnable=True), torch.randn(8, 64)
    wanted, optimiser = dsp.SWT("sym4", level=1)(x)[1], torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(200):
        optimiser.zero_grad()
        (loss := (layer(x)[1] - wanted).square().mean()).backward()
        optimiser.step()
    assert loss < 1e-4
    assert layer(torch.full((1, 64), 7.0))[1].abs().max() < 1e-5


@pytest.mark.parametrize("hertz", [3.6, 4.93, 6.25, 8.8])
@pytest.mark.parametrize("zeta", [0.03, 0.1, 0.3])
def test_the_fit_recovers_a_free_decay_of_any_size(hertz, zeta):
    turn = 2 * math.pi * hertz * torch.arange(40) / 50
    decay = (-zeta * turn).exp() * (turn * math.sqrt(1 - zeta**2)).cos()
    omegas, zetas, fits = dsp.SODSFit(50, 40)(torch.stack([decay, 1e-4 * decay]))
    assert omegas.tolist() == pytest.approx([2 * math.pi * hertz] * 2, rel=0.01)
    assert zetas.tolist() == pytest.approx([zeta] * 2, abs=0.012)
    assert fits.min() > 0.99


@pytest.mark.parametrize(("hertz", "zeta"), [(4.5, 0.04), (7.0, 0.15)])
def test_a_system_that_noise_drives_gives_its_own_frequency_and_damping(hertz, zeta):
    omega, fs = 2 * math.pi * hertz, 100
    pole = np.exp(omega * (-zeta + 1j * math.sqrt(1 - zeta**2)) / fs)
    x = signal.lfilter(
        [1], np.poly([pole, pole.conj()]), np.random.default_rng(0).normal(size=60_000)
    )
    found, damping, _ = dsp.SODSFit(fs, 80)(dsp.autocorrelation(torch.from_numpy(x), 80))
    # The exact autocorrelation also has a sine term of size ζ, which the fit leaves out.
    assert float(found) == pytest.approx(omega, rel=0.01 + 1.5 * zeta**2)
    assert float(damping) == pytest.approx(zeta, rel=0.25)


def test_autocorrelation_is_numpys():
    x = torch.randn(200, dtype=torch.float64)
    theirs = np.correlate(x, x, "full")[199:229] / (200 - np.arange(30))
    np.testing.assert_allclose(dsp.autocorrelation(x, 30), theirs, atol=1e-12)


def test_step_spectra_are_scipys():
    x, spectra = torch.randn(1, 960, dtype=torch.float64), StepSpectra(50, 96, 128, 2, 12)
    window = np.sin(np.pi * (np.arange(128) + 0.5) / 128) ** 2
    hertz, _, density = signal.spectrogram(np.pad(x[0], 16), 50, window, noverlap=32, detrend=False)
    theirs = density[np.isin(hertz, spectra.hertz)].T * 50 / 128
    np.testing.assert_allclose(spectra(x)[0], theirs, rtol=1e-6)


def test_candidates_are_placed_within_a_millisecond_up_to_300_a_minute():
    times = torch.tensor([0.513, 0.717, 0.931, 1.878, 2.904], dtype=torch.float64)
    x = (-(((torch.arange(400) / 100 - times[:, None]) / 0.015) ** 2)).exp().sum(0)[None].float()
    energy = (find := Candidates(100)).envelope(x, None)
    cells = find.summits(energy)
    found = seconds(find.times_and_heights(energy, cells)[0][cells >= 0])
    torch.testing.assert_close(found, times, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "make", [lambda: dsp.SWT("morl"), lambda: dsp.SWT(level=0), lambda: dsp.SODSFit(10, 8)]
)
def test_wrong_arguments_are_refused(make):
    with pytest.raises(AfgpuError):
        make()
