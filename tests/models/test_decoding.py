"""The decoder, on beats whose probabilities are given."""

import numpy as np
import pytest
import torch

import afgpu
from afgpu.analysis.outputs import Outputs, to_numpy
from afgpu.dsp.ticks import ticks
from afgpu.models.decoding.episodes import DecodeOptions
from afgpu.models.flags import Flag
from afgpu.models.model import _premature_only
from afgpu.models.observation import BeatSeries, FrameSeries, Observation

SURE = {name: 0.002 + 0.99 * torch.eye(5)[at] for at, name in enumerate("naoxf")}
SURE["?"] = torch.tensor([0.5, 0.3, 0.2, 0, 0])


def decoded(*stretches, gaps=(), ventricular=(0.0,), **options):
    """Beats a second apart: normal, AF, other, noisy (x), flutter, doubtful (?), or none (-)."""
    letters = "".join(count * letter for count, letter in stretches)
    kept = [at for at, letter in enumerate(letters) if letter != "-"]
    times, outcomes = (
        ticks(torch.tensor([kept]) + 0.5),
        torch.stack([SURE[letters[at]] for at in kept])[None],
    )
    ones = torch.ones(times.shape)
    beats = BeatSeries(
        times,
        outcomes,
        outcomes,
        (0 * ones).char(),
        ones > 0,
        outcomes.argmax(-1) == 3,
        outcomes[..., :2],
        ones,
        ones < 0,
    )
    log_odds = torch.tensor([ventricular], dtype=torch.float32)
    starts = ticks(0.64 * torch.arange(log_odds.shape[1], dtype=torch.float64))[None]
    frames = FrameSeries(starts, 0 * log_odds, log_odds, 0 * starts)
    lost, duration = (
        ticks(torch.tensor([[*gaps, (np.inf, np.inf)]])),
        torch.tensor([len(letters) * 10**9]),
    )
    seen = Observation(beats, frames, lost[:, -1], lost, duration, outcomes.mean(1))
    decoder = afgpu.load().decoder
    row = Outputs(to_numpy(decoder(seen, DecodeOptions(**options)))).rows[0]
    return row._replace(label=decoder.labeller.labels[row.label])


def spans(row, kind=None):
    return (
        [one[1:3] for one in row.events if one.kind == kind]
        if kind
        else [one[:2] for one in row.episodes]
    )


def test_a_brief_run_has_its_times_and_a_few_beats_are_none():
    row = decoded((50, "n"), (12, "a"), (50, "n"), (2, "a"), (50, "n"), (40, "a"))
    assert (spans(row), spans(row, "af_run")) == ([(164.5, 204)], [(50.5, 62.5)])
    assert (row.label, row.episodes[0].p_af) == ("af", pytest.approx(0.994, abs=1e-3))


def test_a_doubt_is_bridged_and_a_sinus_break_is_not():
    row = decoded((40, "a"), (8, "?"), (40, "a"), (12, "n"), (40, "a"))
    assert spans(row) == [(0, 88.5), (100.5, 140)]


@pytest.mark.parametrize(("lost_s", "expected"), [(8, [(0, 108)]), (20, [(0, 50), (70, 120)])])
@pytest.mark.parametrize("kind", "-x")
def test_an_episode_crosses_only_a_brief_gap_or_noise(kind, lost_s, expected):
    row = decoded((50, "a"), (lost_s, kind), (50, "a"), gaps=[(50, 50 + lost_s)] * (kind == "-"))
    np.testing.assert_allclose(spans(row), expected, atol=0.5)
    np.testing.assert_allclose(row.unanalysable, [(50, 50 + lost_s)], atol=0.5)


@pytest.mark.parametrize("seconds", [60, 64, 65, 90])
def test_no_length_is_special(seconds):
    brief, long = decoded((seconds - 20, "n"), (20, "a")), decoded((seconds - 40, "n"), (40, "a"))
    assert (brief.label, spans(brief), spans(brief, "af_run")) == (
        "other",
        [],
        [(seconds - 19.5, seconds)],
    )
    assert (long.label, spans(long), Flag(brief.flags)) == (
        "af",
        [(seconds - 39.5, seconds)],
        Flag.BRIEF_AF,
    )


def test_half_of_the_analysable_time_is_enough_for_an_episode():
    assert spans(decoded((9, "n"), (11, "a"))) == [(9.5, 20)]
    assert spans(decoded((11, "n"), (9, "a"))) == []
    assert spans(decoded((100, "x"), (9, "n"), (11, "a"))) == [(109.5, 120)]


def test_flutter_ends_where_it_ends_and_may_count_as_af():
    stretches = (40, "n"), (12, "f"), (26, "o"), (40, "f"), (25, "a"), (40, "n")
    apart, together = decoded(*stretches), decoded(*stretches, flutter_as_af=True)
    assert (spans(apart), spans(apart, "flutter"), apart.label) == ([], [(78.5, 118.5)], "other")
    assert (spans(together), spans(together, "flutter")) == ([(78.5, 143.5)], [(78.5, 118.5)])


def test_a_threshold_is_the_probability_from_which_af_is_called():
    assert [decoded((200, "?"), threshold=one).label for one in (0.28, 0.32)] == ["af", "normal"]


def test_a_ventricular_rhythm_must_be_sustained():
    log_odds = [-9] * 5 + [9] * 6 + [-9] * 9 + [5] * 6 + [-1] + [5] * 5 + [-9] * 8
    row = decoded((26, "n"), ventricular=log_odds)
    assert (spans(row, "ventricular"), row.label) == ([(12.8, 20.48)], "other")


def test_a_run_of_s_beats_must_begin_early():
    times = ticks(torch.tensor([[1, 1, 1, 0.97, 0.97, 1, 1, 0.7, 0.7, 0.7, 1.2]]).cumsum(1))
    types = torch.tensor([[0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 0]])
    assert _premature_only(times, types)[0].nonzero()[:, 0].tolist() == [7, 8, 9]
