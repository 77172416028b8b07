"""The challenge's score, against sums by hand and against its rules worked sample by sample."""

import numpy as np
import pytest
import wfdb

from afgpu.evaluation.cpsc2021 import cpsc_points
from afgpu.io.formats.wfdb_annotations import read_annotations

FS, LENGTH = 200, 40_000
BEATS = np.arange(100, LENGTH, 200)


def annotated(folder, episodes, stated="", beats=BEATS):
    """As in the challenge's files, each edge of an episode is a mark of its own."""
    marks = [(at, "N", "") for at in beats]
    marks += [
        (at, "+", text) for own in episodes for at, text in zip(own, ("(AFIB", "(N"), strict=True)
    ]
    samples, symbols, texts = map(list, zip(*sorted(marks), strict=True))
    wfdb.wrann("r", "atr", np.array(samples), symbols, aux_note=texts, write_dir=str(folder))
    comment = f"# {stated} atrial fibrillation\n" * bool(stated)
    (folder / "r.hea").write_text(f"r 0 {FS} {LENGTH}\n{comment}")
    return read_annotations(folder / "r", "atr"), samples, texts


def points(notes, called):
    return cpsc_points(notes, np.reshape(called, (-1, 2)) / FS, notes.beats)


WHOLE, PART = (0, LENGTH - 1), (10_070, 20_130)  # the beats at 10,100 to 20,100


@pytest.mark.parametrize(
    ("truth", "called", "expected"),
    [
        ([], [], 1),
        ([], [WHOLE], -1),
        ([], [(0, LENGTH - 2)], -0.5),
        ([WHOLE], [], -2),
        ([WHOLE], [(0, LENGTH)], 1 + 2),
        ([WHOLE], [(1, LENGTH)], 0 + 2),  # persistent means every sample
        ([PART], [], -1),
        ([PART], [PART], 1 + 2),
        ([PART], [(10_100 + 250, 20_100 + 250)], 1 + 0.5 + 0.5),  # both 1.25 beats late
        ([PART], [(9_900, 19_900)], 1 + 2),
        ([PART], [(9_899, 19_899)], 1 + 1),
        ([PART], [(10_500, 20_500)], 1),
        ([PART], [PART, (30_000, 32_000)], 1 + 2 / 2),
    ],
)
def test_by_hand(tmp_path, truth, called, expected):
    assert points(annotated(tmp_path, truth)[0], called) == expected


def test_the_class_that_a_header_states_is_the_true_one(tmp_path):
    assert points(annotated(tmp_path, [(150, LENGTH - 1)], "persistent")[0], [WHOLE]) == 3
    assert points(annotated(tmp_path, [(150, LENGTH - 1)], "paroxysmal")[0], [WHOLE]) == 2


def by_the_sample(samples, texts, called):
    """For a paroxysmal record: what an onset and an offset would earn at every sample."""
    onset, offset, last = np.zeros(LENGTH), np.zeros(LENGTH), len(samples) - 1
    for at, text in enumerate(texts):
        if text == "(AFIB":
            near = samples[at - 1] if at > 1 else 0
            onset[near : samples[at + 2]] += 1
            onset[samples[at - 2] if at > 2 else 0 : near] += 0.5
            onset[samples[at + 2] : samples[at + 3]] += 0.5
        elif text == "(N":
            near = samples[at + 1] if at < last - 1 else LENGTH
            offset[samples[at - 2] : near] += 1
            offset[near : samples[at + 2] if at < last - 2 else LENGTH] += 0.5
            offset[samples[at - 3] : samples[at - 2]] += 0.5
    true = texts.count("(AFIB")
    return 1 + sum(onset[a] + offset[b] for a, b in called) * true / max(true, len(called))


@pytest.mark.parametrize("seed", range(30))
def test_random_episodes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    beats = BEATS + rng.integers(-50, 50, len(BEATS))
    firsts = [rng.integers(4), 60, 66 + rng.integers(3), 150]
    lasts = [40, 65, 100, len(beats) - 1 - rng.integers(4)]
    truth = np.column_stack([beats[firsts] - 30, beats[lasts] + 30])
    notes, samples, texts = annotated(tmp_path, truth, "paroxysmal", beats)
    edges = (truth + rng.integers(-600, 600, truth.shape))[rng.integers(2) :]
    called = np.sort(edges.clip(0, LENGTH - 1), None).reshape(-1, 2)
    assert points(notes, called) == pytest.approx(by_the_sample(samples, texts, called))
