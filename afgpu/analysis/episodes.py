"""From each beat's probability of AF to episodes, whose edges are beats."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.io.spans import lengths
from afgpu.models.decoding import RunDecoder

_DECODER = RunDecoder()
BRIEF_GAP_S = _DECODER.brief_gap_s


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


def _tensors(calls: np.ndarray) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(calls["time_s"].copy()), torch.from_numpy(calls["p_af"].copy())


def decode_beats(
    calls: np.ndarray, unreadable: np.ndarray, duration_s: float, min_episode_s: float
) -> Decoded:
    """``calls`` is an array of ``BEAT``, and ``unreadable`` is spans."""
    spans = torch.from_numpy(unreadable.astype(float))
    runs = _DECODER(*_tensors(calls), spans, duration_s).numpy()
    long = lengths(runs) >= min_episode_s
    return Decoded([Episode(*run) for run in runs[long].tolist()], runs[~long, :2], unreadable)


def settled_by_beats(calls: np.ndarray, unreadable: np.ndarray, until_s: float) -> float:
    """The time before which no more beats can change an episode.

    That is where the run would begin if the surest AF came next.
    """
    recent = unreadable[unreadable[:, 1] < until_s - 1e-6]
    ongoing = unreadable[len(recent) :]
    if len(ongoing) and lengths(ongoing)[0] > BRIEF_GAP_S:
        return until_s
    times, p_af = _tensors(calls)
    times = pad(times, [0, 1], value=until_s)
    evidence = pad(_DECODER.evidence(p_af), [0, 1], value=4 * _DECODER.break_cost)
    breaks = _DECODER.stretches(torch.from_numpy(recent), until_s)[:-1, 1].contiguous()
    runs = _DECODER.runs(evidence, torch.searchsorted(breaks, times, right=True))
    return float(times[runs[-1, 0]])
