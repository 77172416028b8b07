"""Simulated recordings and small readers that tests share."""

import csv
import gc
import subprocess
import sys
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from afgpu.datasets.simulate import simulate

ROOT = Path(__file__).parents[1]
AFGPU = [sys.executable, "-m", "afgpu"]
ANFIS_MODELS = ("default", "transparent", "rr", "dwt-anfis")
FORMAT_1 = str(ROOT / "tests/stored/format1/default.safetensors")  # it judges windows
MODELS = (*ANFIS_MODELS, "sods-mu", "sods-omega", "fb-teo-trees")
QUIET = {"accelerator": "cpu", "logger": False}  # for a Lightning Trainer
QUIET |= {"enable_checkpointing": False, "enable_progress_bar": False}


class Ran(NamedTuple):
    out: str
    err: str


def ecg(seconds=30, fs=250.0, af=False, **options):
    spans = [(0, seconds)] if af is True else af or ()
    return simulate(seconds, fs, spans, **options).signal_mv


def _bump(time, width_s):
    return np.exp(-0.5 * (time / width_s) ** 2)


def with_pause(seconds, start_s, pause_s, p_waves, fs=250):
    """Sinus rhythm that stops for a while, and the times of the beats either side."""
    x, beats = simulate(seconds, fs)
    time, after = (
        np.arange(len(x)) / fs,
        np.append(beats[beats > start_s + pause_s], seconds + 1)[0],
    )
    before = beats[beats < start_s][-1]
    own = (time > before + 0.45) & (time < after - 0.3)
    x[own] = 0.04 * np.sin(1.3 * time[own]) + np.random.default_rng(0).normal(0, 0.006, own.sum())
    for beat in beats[(beats > before) & (beats < after)] if p_waves else ():
        x += 0.15 * _bump(time - beat + 0.16, 0.022)
    return x, (before, after)


def fluttering(seconds, atrial_bpm, ratio, fs=250):
    """A sawtooth, of which every so many waves are conducted."""
    time, period_s = np.arange(seconds * fs) / fs, 60 / atrial_bpm
    turn, since = 2 * np.pi * time / period_s, (time + 0.03) % (ratio * period_s) - 0.3
    x = 0.11 * (np.sin(turn) + 0.35 * np.sin(2 * turn)) + 0.12 * _bump(since - 0.24, 0.05)
    x += 1.1 * _bump(since, 0.011) - 0.22 * _bump(since - 0.028, 0.009)
    return (x + np.random.default_rng(0).normal(0, 0.006, len(x))).astype(np.float32)


def batch(count, seconds=12, fs=100.0):
    return torch.from_numpy(np.stack([ecg(seconds, fs, bool(i % 2), seed=i) for i in range(count)]))


def record(path, signal=None, fs=250.0):
    """A WFDB record under any name, in steps of a microvolt."""
    digital = np.nan_to_num(1000 * (ecg() if signal is None else signal), nan=-32768).round()
    path.parent.mkdir(parents=True, exist_ok=True)
    digital.astype("<i2").tofile(f"{path}.dat")
    text = f"{path.name} 1 {fs:g} {len(digital)}\n{path.name}.dat 16 1000/mV 16 0 0 0 0 II\n"
    (header := Path(f"{path}.hea")).write_text(text)
    return header


def labelled_folder(folder, count=12, seconds=10):
    """Even records are normal and odd ones AF; each patient has one of each."""
    lines = ["record,label,patient"]
    for i in range(count):
        record(folder / f"r{i:03}", ecg(seconds, af=bool(i % 2), seed=i, bpm=62 + i % 30))
        lines.append(f"r{i:03},{'A' if i % 2 else 'N'},p{i // 2}")
    (folder / "labels.csv").write_text("\n".join(lines))
    return folder


def learnable_folder(folder, model, count=24, seconds=12):
    """A threshold on a waveform cannot tell simulated AF, so for those the AF is also filtered."""
    labelled_folder(folder, count, seconds)
    for i in range(1, count, 2) if model.startswith("sods") else ():
        x = ecg(seconds, af=True, seed=i, bpm=62 + i % 30)
        record(folder / f"r{i:03}", np.convolve(x, np.hanning(21) / 10, "same"))
    return folder


def example_files(folder):
    """What the docs' examples name."""
    from formats import WRITERS  # here, as the cuda tests run without the writers' libraries

    labelled_folder(folder / "recordings", 12)
    WRITERS["a.edf"](folder / "night.edf", ecg(600, af=[(100, 250)]), 250)
    np.savetxt(folder / "samples.txt", 1000 * ecg(30, 300))
    np.savetxt(folder / "intervals.txt", np.random.default_rng(0).normal(800, 20, 300))
    return folder


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def found_share(reference, found, within=0.15):
    return np.mean(np.abs(np.subtract.outer(reference, found)).min(1) <= within)


@contextmanager
def collecting_after_fork():
    """Each process is forked beside a pinned buffer that is garbage, and collects what it can."""
    start, run = BaseProcess.start, BaseProcess.run

    def start_beside_garbage(process):
        cycle, collects = [torch.empty(8, pin_memory=True)], gc.isenabled()
        gc.disable()
        cycle.append(cycle)
        del cycle
        start(process)
        if collects:
            gc.enable()

    def collect_and_run(process):
        gc.collect()
        run(process)

    with mock.patch.multiple(BaseProcess, start=start_beside_garbage, run=collect_and_run):
        yield
