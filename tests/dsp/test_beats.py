import numpy as np
import pytest
import torch

import afgpu
from afgpu.datasets.simulate import simulate
from afgpu.dsp import BeatDetector, Resample
from afgpu.io.formats.wfdb_annotations import read_annotations
from helpers import found_share

FS = 500


def detect(x, fs):
    beats = BeatDetector(100)(Resample(fs, 100)(torch.tensor(x, dtype=torch.float32)[None]))[0]
    return beats[beats.isfinite()].numpy()


def bumps(beats, delay, width, height):
    since = np.arange(60 * FS)[:, None] / FS - beats - delay
    return height * np.exp(-0.5 * (since / width) ** 2).sum(1)


CHANGES = {
    "plain": lambda x, beats: x,
    "inverted": lambda x, beats: -x,
    "small": lambda x, beats: x / 20,
    "tall T waves": lambda x, beats: x + bumps(beats, 0.24, 0.04, 1.4),
    "ventricular pacing": lambda x, beats: x + bumps(beats, -0.05, 0.0012, 4),
    "atrial pacing": lambda x, beats: x + bumps(beats, -0.2, 0.0012, 4),
    "mains hum": lambda x, beats: x + 0.4 * np.sin(np.arange(len(x)) * 2 * np.pi * 60 / FS),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("af", [(), [(0, 60)]])
def test_each_beat_is_found_once(change, af):
    x, beats = simulate(60, FS, af)
    found = detect(CHANGES[change](x, beats), FS)
    assert abs(len(found) - len(beats)) <= 1
    assert found_share(beats[:-1], found, 0.06) == 1


def test_a_flat_line_has_no_beats():
    assert len(detect(np.full(5000, 2.0), FS)) == 0


@pytest.mark.parametrize("name", ["101", "201", "217"])
def test_real_beats(data, name):
    recording = afgpu.read(data / "mitdb" / name)
    found, truth = (
        detect(recording.signal, 360),
        read_annotations(data / "mitdb" / name, "atr").beats,
    )
    assert min(found_share(truth, found), found_share(found, truth)) > 0.98
