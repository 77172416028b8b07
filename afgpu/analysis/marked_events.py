"""The events that the wave network's marks give: ventricular rhythms, and blocked P waves."""

import numpy as np
import torch

from afgpu.analysis.events import Event
from afgpu.dsp.decoding import viterbi
from afgpu.findings.p_marks import LONGEST_PR_S
from afgpu.io.spans import lengths, overlaps, runs, within

_LONGEST_CALM_S, _HALF_P_S = 1.5, 0.05
# Of the network's log-odds: the most that a step counts, and what an edge costs.
_SUREST, _EDGE_COST, _SUSTAINED_S = 4.0, 3.0, 5.0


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
