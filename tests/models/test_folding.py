"""Scoring folds a model once, and again whenever the model has changed."""

from copy import deepcopy

import pytest
import torch

import afgpu
from afgpu.models.wave_channels import WaveChannels
from helpers import ecg

SIGNAL = ecg(20, af=[(0, 9)])


@pytest.mark.parametrize("loaded", [False, True])
def test_a_model_is_folded_once_for_many_calls(monkeypatch, loaded):
    model, folds, fold = afgpu.load() if loaded else None, [], WaveChannels.fold
    first = afgpu.score(SIGNAL, 250, model)
    monkeypatch.setattr(WaveChannels, "fold", lambda part: folds.append(fold(part)))
    assert afgpu.score(SIGNAL, 250, model).p_af == first.p_af
    assert folds == []


def channels_of(model):
    return model.detector.network.channels


def norm_of(model):
    return model.features.findings["rhythm"].layers[0].norm


CHANGES = {
    "a weight, through data": lambda model: channels_of(model).wavelets.change.data.normal_(0, 0.1),
    "a running mean": lambda model: norm_of(model).running_mean.add_(1),
    "a new buffer": lambda model: setattr(model.head.scaler, "scale", 2 * model.head.scaler.scale),
    "a setting": lambda model: setattr(channels_of(model), "floor_mv", 5.0),
    "a part": lambda model: setattr(model.head, "scaler", afgpu.anfis.Scaler(*SCALES, False)),
}
SCALES = torch.ones(2, len(afgpu.load().inputs))


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_gives_its_new_answer(change):
    model = afgpu.load()
    before = afgpu.score(SIGNAL, 250, model).probabilities
    CHANGES[change](model)
    after = afgpu.score(SIGNAL, 250, model).probabilities
    assert before != after == afgpu.score(SIGNAL, 250, deepcopy(model)).probabilities
