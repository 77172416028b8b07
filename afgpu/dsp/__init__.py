"""Batched, differentiable signal processing: functions, and thin modules over them."""

from afgpu.dsp.beats import BeatDetector, rr_intervals
from afgpu.dsp.bessel import bessel_spectrum, fourier_bessel
from afgpu.dsp.filters import BandPass
from afgpu.dsp.normalise import normalise
from afgpu.dsp.resample import Resample
from afgpu.dsp.sods import SODSFit, autocorrelation, sods
from afgpu.dsp.summaries import SODSFeatures, WaveletFeatures
from afgpu.dsp.teager import teager_energy
from afgpu.dsp.wavelets import DWT, SWT
from afgpu.dsp.windows import sliding_windows

__all__ = [
    "DWT",
    "SWT",
    "BandPass",
    "BeatDetector",
    "Resample",
    "SODSFeatures",
    "SODSFit",
    "WaveletFeatures",
    "autocorrelation",
    "bessel_spectrum",
    "fourier_bessel",
    "normalise",
    "rr_intervals",
    "sliding_windows",
    "sods",
    "teager_energy",
]
