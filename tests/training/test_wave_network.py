"""The made-up strips are true to their marks, and a new wave network learns from them."""

import numpy as np
import pytest
import torch

from afgpu.datasets.labelled import FOUR
from afgpu.datasets.labels import find_labelled
from afgpu.datasets.marks import Mark
from afgpu.dsp import BeatDetector
from afgpu.dsp.padding import valid_mask
from afgpu.io.recording import ReadOptions
from afgpu.models.wave_detector import WaveDetector
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.corpus import StretchLoader
from afgpu.training.data.strips import StripBatches
from afgpu.training.optimiser import MuonAdamW
from afgpu.training.synthetic import rhythms
from afgpu.training.synthetic.heart import synthetic_strip
from afgpu.training.synthetic.shapes import Templates
from afgpu.training.wave_loss import wave_losses
from helpers import batch, found_share, labelled_folder


@pytest.fixture(scope="module")
def batches(tmp_path_factory):
    items = find_labelled([labelled_folder(tmp_path_factory.mktemp("labelled"), 4)])
    loader = StretchLoader(ReadOptions(), FOUR)
    return StripBatches([one for item in items for one in loader(item)], 32, synthetic=0.7)


def made(batches, seed):
    return batches.make(batches.plan(0)[0], np.random.default_rng(seed))


@pytest.mark.parametrize("kind", rhythms.SHARES, ids=lambda kind: kind.__name__)
def test_each_made_up_rhythm_has_its_marks(monkeypatch, kind):
    monkeypatch.setattr(rhythms, "SHARES", {kind: 1.0})
    for seed in range(12):
        x, marked = synthetic_strip(np.random.default_rng(seed), Templates(()), 2, 2048)
        marks, beats = marked.marks, marked.beats
        assert x.shape == (2, 2048) and np.isfinite(x).all() and (np.diff(beats) > 0.15).all()
        assert (marks[(100 * beats).astype(int)] & Mark.QRS).all()
        assert (marks & Mark.ANY_RHYTHM).all()
        surely_af = marks & Mark.ANY_RHYTHM == Mark.AF
        if marked.label and kind is not rhythms.paced:  # which is AF if enough beats are its own
            assert surely_af.any() == (kind is rhythms.fibrillation)
        assert (marks[surely_af] & Mark.P_WAVE > 0).sum() < 25  # one may reach over a change


def test_wenckebach_lengthens_the_pr_interval_until_a_beat_is_dropped():
    rhythm = rhythms.wenckebach(np.random.default_rng(3), 60)
    last = rhythm.p_waves.searchsorted(rhythm.beats) - 1
    pr, dropped = rhythm.beats - rhythm.p_waves[last], np.diff(last) == 2
    assert 0 < dropped.mean() < 1 and ((np.diff(pr) < 1e-9) == dropped).all()


def test_augmentation_keeps_the_marks_on_their_beats(batches):
    augment, hits = Augmenter(), []
    for seed in range(12):
        strips = augment(made(batches, seed))
        assert strips.x.isfinite().all() and (strips.lengths <= strips.x.shape[-1]).all()
        marks = strips.marks_at(strips.beats, 100)
        hits.append(marks[marks & int(Mark.ANY_WAVE) > 0] & int(Mark.QRS) > 0)
    assert torch.cat(hits).float().mean() > 0.98


def test_padding_does_not_reach_the_loss(batches):
    strips, network = made(batches, 0), WaveDetector().network
    strips = strips._replace(lengths=strips.lengths.clamp_max(700))
    strips = strips._replace(beats=strips.beats.masked_fill(strips.beats > 6.9, torch.inf))
    other = strips._replace(x=strips.x.where(valid_mask(strips.lengths, 1024)[:, None], 9.0))
    losses = [
        wave_losses(network, one, network(one.x[:, 0], one.lengths)) for one in (strips, other)
    ]
    torch.testing.assert_close(*losses)


def test_a_new_network_learns_to_find_beats(batches):
    detector, x = WaveDetector((16, 16, 16)), batch(2)
    optimiser = torch.optim.Adam(detector.parameters(), 0.01)
    for seed in range(80):
        strips = made(batches, seed)
        logits = detector.network(strips.x[:, 0], strips.lengths)
        optimiser.zero_grad()
        sum(wave_losses(detector.network, strips, logits).values()).backward()
        optimiser.step()
    for found, known in zip(detector(x).numpy(), BeatDetector(100)(x).numpy(), strict=True):
        found, known = found[np.isfinite(found)], known[np.isfinite(known)]
        assert min(found_share(known, found), found_share(found, known)) > 0.9


def test_muon_steps_as_torchs_does():
    ours, theirs = (torch.nn.Parameter(torch.eye(12, 20)) for _ in range(2))
    settings = {"lr": 0.01, "weight_decay": 0.05}
    optimisers = (
        MuonAdamW([{"params": [ours], "orthogonal": True}], **settings),
        torch.optim.Muon([theirs], adjust_lr_fn="match_rms_adamw", **settings),
    )
    for _ in range(5):
        ours.grad = torch.randn(12, 20)
        theirs.grad = ours.grad.clone()
        for optimiser in optimisers:
            optimiser.step()
    assert (ours - torch.eye(12, 20)).abs().max() > 0.01
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)  # torch's works in bfloat16
