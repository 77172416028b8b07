"""Corrections applied to a result that is made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afgpu import Episode, Event, Result
from afgpu.analysis.corrected import corrected_result
from afgpu.analysis.options import ScoreOptions
from afgpu.datasets.corrections import Correction, painted


def called(af=(), events=(), noise=(), seconds=600, label=None, types=None):
    """A beat on each half second past the second, but for those in pauses."""
    beats, marked = np.arange(seconds) + 0.5, np.full(seconds, "N")
    for at, kind in (types or {}).items():
        marked[at] = kind
    kept = np.ones(seconds, bool)
    for _, start, end in (event for event in events if event[0] == "pause"):
        kept &= (beats <= start) | (beats >= end)
    return Result(
        *("default", label or ("af" if af else "other"), 0.9, {}),
        *(tuple(Episode(*span, 0.9) for span in af), seconds, "II", 250.0, ()),
        *(np.array(noise, float).reshape(-1, 2), beats[kept]),
        marked_types=marked[kept],
        beat_p_af=np.zeros(kept.sum()),
        brief_runs=0,
        events=tuple(Event(*event) for event in events),
        p_flutter=0.0,
    )


def after(result, *corrections, **options):
    own = ()
    for correction in corrections:
        own = painted(own, Correction(*correction))
    return corrected_result(result, own, ScoreOptions(**options))


def kinds(result):
    return [event.kind for event in result.events]


LABELS = ["af", "not_af", "noisy", "flutter", "normal", ""]
STROKES = st.tuples(st.integers(0, 39), st.integers(1, 20), st.sampled_from(LABELS))


@given(st.lists(STROKES, max_size=6), st.sampled_from(["af", "other"]))
def test_burdens_are_what_painting_each_second_gives(strokes, flutter):
    seconds = np.full(100, "", "U7")
    for start, length, label in strokes:
        seconds[start : start + length] = label
    model = np.repeat(["flutter", "af", "noisy", "not_af"], [10, 20, 10, 60])
    final = np.where(seconds == "", model, seconds)
    result = called([(0 if flutter == "af" else 10, 30)], [("flutter", 0, 10)], [(30, 40)], 100)
    own = ((start, start + length, label) for start, length, label in strokes)
    now = after(result, *own, flutter=flutter, min_episode_s=0)
    counted, analysed = np.isin(final, ["af", "flutter"][: 1 + (flutter == "af")]), final != "noisy"
    assert now.af_burden == pytest.approx(counted.sum() / analysed.sum())
    assert now.flutter_burden == pytest.approx((final == "flutter").sum() / analysed.sum())


def test_flutter_and_af_take_each_other_s_place():
    flutter = called(events=[("flutter", 0, 10)], seconds=10)
    now = after(flutter, (0, 10, "af"))
    assert (now.label, now.af_burden, now.flutter_burden, now.events) == ("af", 1, 0, ())
    now = after(called([(0, 10)], seconds=10), (0, 10, "flutter"))
    assert (now.label, now.af_burden, now.flutter_burden) == ("other", 0, 1)
    assert now.events == (Event("flutter", 0, 10, 60),)
    assert after(flutter, (0, 10, "not_af")).label == "not_af"
    assert after(flutter, (0, 10, "normal")).label == "normal"


def test_what_a_rejection_leaves_must_last_as_an_episode_does():
    now = after(called([(0, 10)], seconds=10), (0.5, 9.5, "not_af"))
    assert (now.label, now.episodes, now.af_burden) == ("not_af", (), 0)
    result = called([(100, 200)])
    now = after(result, (100, 180, "not_af"))
    assert (now.episodes, now.brief_runs) == ((), 1)
    assert after(result, (100, 180, "not_af"), min_episode_s=10).af_spans.tolist() == [[180, 200]]
    assert after(result, (100, 180, "not_af"), (180, 200, "af")).af_spans.tolist() == [[180, 200]]


def test_an_episode_carries_on_across_brief_noise():
    now = after(called([(100, 140)]), (117, 123, "noisy"))
    assert now.episodes == (Episode(100, 140, 0.9),) and now.af_burden == pytest.approx(34 / 594)


@pytest.mark.parametrize("label", [("rejected", "pause"), ("noisy",), ("not_af",), ("normal",)])
def test_a_pause_goes(label):
    result = called(events=[("pause", 100.5, 105.5)])
    now = after(result, (100.5, 105.5, *label))
    assert (result.longest_pause_s, now.longest_pause_s, now.events) == (5, 1, ())
    assert now.min_heart_rate_bpm == 60 > result.min_heart_rate_bpm


def test_a_pause_and_the_af_around_it_are_judged_apart():
    result = called([(50, 200)], [("pause", 100.5, 105.5)])
    assert after(result, (100.5, 105.5, "rejected", "pause")).episodes == result.episodes
    assert kinds(after(result, (50, 200, "not_af"))) == ["pause"]
    whole = called(events=[("ventricular", 0, 10)], seconds=10)
    assert kinds(after(whole, (0, 10, "not_af"))) == ["ventricular"]


def test_beats_are_retyped_and_removed():
    result = called([(100, 200)], types={50: "S", 150: "S", 300: "V"}, noise=[(299, 302)])
    assert (result.s_beats, result.v_beats, result.beat_count) == (1, 0, 597)
    assert after(result, (100, 200, "not_af")).s_beats == 2
    now = after(result, (50.45, 50.55, "V", "beat"))
    assert (now.s_beats, now.v_beats) == (0, 1)
    now = after(result, *((at + 0.45, at + 0.55, "none", "beat") for at in (20, 21, 22)))
    assert (now.beat_count, now.events) == (594, (Event("pause", 19.5, 23.5),))


def test_accepting_af_across_a_gap_makes_no_pause_of_it():
    result = called([(100, 200)], noise=[(150, 158)])
    kept = (result.beats < 150) | (result.beats > 158)
    parts = {name: getattr(result, name)[kept] for name in ("beats", "marked_types", "beat_p_af")}
    now = after(replace(result, **parts), (100, 200, "af"))
    assert (now.longest_pause_s, now.af_heart_rate_bpm) == (1, 60)
