"""From each beat's probability of AF to episodes, whose edges are beats."""

from typing import NamedTuple

import numpy as np
import torch

from afgpu.dsp.decoding import viterbi
from afgpu.io.spans import lengths, runs

BRIEF_GAP_S = 10.0  # AF on both sides of a gap or a burst of noise this short is one episode
_SHORTEST_RUN = 5  # beats, as in CPSC 2021
# In nats: what a change of rhythm costs, to start a run and to break one, and the most that one
# beat can count. They were chosen on ltafdb and VitalDB patients that were held out of training.
# A dearer break scored better still, but would bridge 24 s of slow sinus rhythm.
_START, _BREAK, _SUREST = 7.0, 40.0, 5.0


class Episode(NamedTuple):
    """Seconds from the start of the recording, and the mean probability of AF between them."""

    start_s: float
    end_s: float
    p_af: float


class Decoded(NamedTuple):
    """``brief_runs`` are AF too short for an episode. They and ``unanalysable`` are ``(n, 2)``."""

    episodes: list[Episode]
    brief_runs: np.ndarray
    unanalysable: np.ndarray


def _evidence(calls: np.ndarray) -> np.ndarray:
    p_af = calls["p_af"].clip(1e-6, 1 - 1e-6)
    return np.log(p_af / (1 - p_af)).clip(-_SUREST, _SUREST)


def _runs_of_af(evidence: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The ``[first, last)`` beats of each run. None reaches from one stretch into the next."""
    afresh = np.diff(stretch, prepend=-1) > 0
    # A run needs less evidence than a break in one, so a beat is AF if it is at either cost.
    costs = torch.from_numpy(~afresh) * torch.tensor([[_START], [_BREAK]])
    af = viterbi(torch.from_numpy(evidence).expand(2, -1), costs).any(0).numpy()
    found, cuts = runs(af), np.flatnonzero(afresh & af & np.append(False, af[:-1]))
    return np.sort(np.append(found, cuts.repeat(2))).reshape(-1, 2)


def _stretches(
    calls: np.ndarray, unreadable: np.ndarray, duration_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The stretches between long breaks, and the one that each beat is in."""
    at_an_end = (unreadable[:, 0] <= 0) | (unreadable[:, 1] >= duration_s)
    breaks = unreadable[(lengths(unreadable) > BRIEF_GAP_S) | at_an_end]
    stretches = np.concatenate([[0], breaks.ravel(), [duration_s]]).reshape(-1, 2)
    return stretches, np.searchsorted(breaks[:, 0], calls["time_s"], "right")


def decode_beats(
    calls: np.ndarray, unreadable: np.ndarray, duration_s: float, min_episode_s: float
) -> Decoded:
    """An episode runs from its first beat to the first beat after it.

    If it reaches the end of what can be read, it runs up to that end.
    """
    stretches, stretch = _stretches(calls, unreadable, duration_s)
    found = _runs_of_af(_evidence(calls), stretch)
    first, last = found[lengths(found) >= _SHORTEST_RUN].T
    beside, times = np.pad(stretch, 1, constant_values=-1), np.append(calls["time_s"], duration_s)
    own = stretch[first]
    starts = np.where(beside[first] == own, times[first], stretches[own, 0])
    ends = np.where(beside[last + 1] == own, times[last], stretches[own, 1])
    spans, long = np.stack([starts, ends], -1), ends - starts >= min_episode_s
    episodes = [
        Episode(start, end, float(calls["p_af"][a:b].mean()))
        for (start, end), a, b in zip(spans[long].tolist(), first[long], last[long], strict=True)
    ]
    return Decoded(episodes, spans[~long], unreadable)


def settled_by_beats(calls: np.ndarray, unreadable: np.ndarray, until_s: float) -> float:
    """The time before which no more beats can change an episode.

    That is where the run would begin if the surest AF came next.
    """
    recent = unreadable[unreadable[:, 1] < until_s - 1e-6]
    ongoing = unreadable[len(recent) :]
    if len(ongoing) and lengths(ongoing)[0] > BRIEF_GAP_S:
        return until_s
    _, stretch = _stretches(calls, recent, until_s)
    evidence = np.append(_evidence(calls), np.float32(4 * _BREAK))
    first = _runs_of_af(evidence, np.append(stretch, stretch.max(initial=0)))[-1, 0]
    return float(np.append(calls["time_s"], until_s)[first])
