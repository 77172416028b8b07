"""What happened in a recording besides AF: flutter, pauses, block, runs, ventricular rhythms."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from afgpu.dsp.decoding import viterbi
from afgpu.findings.p_marks import LONGEST_PR_S
from afgpu.io.spans import inside, lengths, overlaps, runs, within

NAMES = {
    "flutter": "Atrial flutter",
    "pause": "Pause",
    "s_run": "Supraventricular run",
    "v_run": "Ventricular run",
    "ventricular": "Suspected ventricular tachycardia, flutter or fibrillation",
    "blocked_p": "P wave without a QRS",
}
KINDS = tuple(NAMES)
_RUN_BEATS, _RUN_BPM, _LONGEST_CALM_S = 3, 100, 1.5
_HALF_P_S = 0.05
# Of the ventricular network's log-odds: the most that a step counts, and what an edge costs.
_SUREST, _EDGE_COST, _SUSTAINED_S = 4.0, 3.0, 5.0


class Event(NamedTuple):
    """``kind`` is flutter, pause, blocked_p, s_run, v_run or ventricular. Times are in seconds.

    ``heart_rate_bpm`` is None for pauses and blocked P waves, and where no beats were counted.
    """

    kind: str
    start_s: float
    end_s: float
    heart_rate_bpm: int | None = None


def spans_of(events: Sequence[Event], kind: str) -> np.ndarray:
    return np.array([event[1:3] for event in events if event.kind == kind]).reshape(-1, 2)


def ventricular_spans(log_odds: np.ndarray, step_s: float, end_s: float) -> np.ndarray:
    """From each step's log-odds, the stretches in which such a rhythm is sustained."""
    if not log_odds.max(initial=0) > 0:
        return np.empty((0, 2))
    evidence = torch.from_numpy(log_odds).clamp(-_SUREST, _SUREST)
    path = viterbi(evidence, torch.full_like(evidence, _EDGE_COST))
    spans = within(runs(path.numpy()) * step_s, 0, end_s)
    return spans[lengths(spans) >= _SUSTAINED_S - 1e-6]


def without_calm_ends(spans: np.ndarray, calls: np.ndarray, shortest_s: float) -> np.ndarray:
    """The network sees far, and so begins early and ends late. Conducted beats give the edges.

    An end is cut off where they go on at intervals of over ``shortest_s``.
    """
    if not len(spans):
        return spans
    beats, conducted = calls["time_s"], np.isin(calls["type"], [b"N", b"S"])
    rr = np.diff(beats)
    calm = beats[runs(conducted[1:] & conducted[:-1] & (rr > shortest_s) & (rr < _LONGEST_CALM_S))]
    spans = spans.copy()
    for span in spans:
        near = (calm[:, :1] - _LONGEST_CALM_S / 2 < span) & (
            span < calm[:, 1:] + _LONGEST_CALM_S / 2
        )
        span[:] = calm[near[:, 0], 1].max(initial=span[0]), calm[near[:, 1], 0].min(initial=span[1])
    return spans[lengths(spans) >= _SUSTAINED_S - 1e-6]


def with_rates(kind: str, spans: np.ndarray, beats: np.ndarray, longest_s: float) -> list[Event]:
    """The rate is that of the intervals up to ``longest_s``, if they fill half of the span."""
    events = []
    for start_s, end_s in spans.tolist():
        rr = np.diff(beats[slice(*beats.searchsorted([start_s, end_s + 1e-6]))])
        rr = rr[rr <= longest_s]
        rate = round(60 / float(rr.mean())) if 2 * rr.sum() > end_s - start_s else None
        events.append(Event(kind, start_s, end_s, rate))
    return events


def fast_runs(
    kind: str, beats: np.ndarray, chosen: np.ndarray, joined: np.ndarray
) -> Iterator[Event]:
    """Three ``chosen`` beats or more in a row, at over 100 a minute, from the first to the last.

    ``joined`` says of each interval whether it was analysed.
    """
    links = chosen[1:] & chosen[:-1] & joined
    if not (links[1:] & links[:-1]).any():
        return
    for first, last in runs(links).tolist():
        rate = 60 * (last - first) / (beats[last] - beats[first])
        if last - first + 1 >= _RUN_BEATS and rate > _RUN_BPM:
            yield Event(kind, float(beats[first]), float(beats[last]), round(rate))


def ectopic_runs(
    calls: np.ndarray, joined: np.ndarray, atrial: np.ndarray, ventricular: np.ndarray
) -> list[Event]:
    """S beats count outside the ``atrial`` spans of AF and flutter; V, outside ``ventricular``."""
    beats, types = calls["time_s"], calls["type"]
    early = (types == b"S") & ~inside(beats, atrial)
    broad = (types == b"V") & ~inside(beats, ventricular)
    return [*fast_runs("s_run", beats, early, joined), *fast_runs("v_run", beats, broad, joined)]


def blocked_p_waves(
    p_waves: np.ndarray, calls: np.ndarray, excluded: np.ndarray, duration_s: float
) -> list[Event]:
    """P waves that no QRS follows, outside the ``excluded`` spans. Those in a row are one event.

    Beside a ventricular beat a P wave finds the ventricles refractory, which is no block.
    """
    if not len(p_waves):
        return []
    beats = np.concatenate([[-np.inf], calls["time_s"], [np.inf]])
    in_doubt = np.pad(np.isin(calls["type"], [b"V", b"Q"]), 1)
    after = beats.searchsorted(p_waves)
    due = np.minimum(p_waves + LONGEST_PR_S, np.append(p_waves[1:], np.inf))
    hindered = in_doubt[after - 1] & (p_waves - beats[after - 1] < LONGEST_PR_S)
    watched = np.stack([p_waves, p_waves + LONGEST_PR_S], -1)
    blocked = (beats[after] > due) & ~hindered & (overlaps(watched, excluded) == 0)
    blocked &= watched[:, 1] < duration_s
    found = runs(blocked) - [0, 1]
    spans = within(p_waves[found] + [-_HALF_P_S, _HALF_P_S], 0, duration_s)
    return [Event("blocked_p", start_s, end_s) for start_s, end_s in spans.tolist()]
