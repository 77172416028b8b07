"""The numbers behind the report's pictures: ECG strips, the timeline and the Poincaré plot."""

from typing import Any

import numpy as np
import torch

from afgpu.analysis.explanation import Explanation
from afgpu.analysis.result import Result
from afgpu.analysis.segments import mend
from afgpu.analysis.verdicts import af_if_readable
from afgpu.dsp.filters import BandPass
from afgpu.dsp.resample import Resample
from afgpu.io.recording import Channel

STRIP_S = 7.2  # 180 mm, which fits on A4
_MM_PER_S, _MM_PER_MV, _FS = 25, 10, 250.0
_MOST_POINTS, _MOST_STEPS = 3000, 20_000


def _paper_signal(lead: Channel, start_s: float, end_s: float) -> np.ndarray:
    """At 250 Hz, without baseline wander; NaN where samples are missing."""
    first = max(round((start_s - 4) * lead.fs), 0)
    raw = lead.read(first, min(round((end_s + 4) * lead.fs), lead.length))
    x = Resample(lead.fs, _FS)(torch.from_numpy(mend(raw, lead.fs)[0])[None])
    y = BandPass(0.5, 45.0, _FS, tolerance=1e-3)(x)[0].numpy()
    y[~np.isfinite(raw[(np.arange(len(y)) * lead.fs / _FS).astype(int).clip(max=len(raw) - 1)])] = (
        np.nan
    )
    return y[round((start_s - first / lead.fs) * _FS) :][: round((end_s - start_s) * _FS)]


def strip(
    lead: Channel, start_s: float, end_s: float, beats: np.ndarray, why: Explanation | None
) -> dict[str, Any]:
    """One line of ECG paper, in millimetres. Very tall signals are cut off, never rescaled."""
    mm = -_MM_PER_MV * _paper_signal(lead, start_s, end_s)
    known = np.isfinite(mm)
    top, bottom = (min(mm[known].min(), -10), max(mm[known].max(), 3)) if known.any() else (-10, 3)
    zero = 5 * int(np.ceil(min(-top + 3, 30) / 5))
    height = zero + 5 * int(np.ceil(min(bottom + 3, 25) / 5))
    x, y = np.arange(len(mm)) * _MM_PER_S / _FS, (mm + zero).clip(0, height)
    moves = np.where(np.append(False, known[:-1]), "L", "M")
    path = "".join(
        f"{m}{a:.1f} {b:.1f}" for m, a, b in zip(moves[known], x[known], y[known], strict=True)
    )
    inside = beats[(beats >= start_s) & (beats < end_s)]
    evidence = []
    if why is not None and why.saliency.any():
        step = round(0.04 * why.fs)
        shares = (why.saliency[::step] / np.quantile(why.saliency, 0.97).clip(1e-12)).clip(0, 1)
        places = (why.start_s + np.arange(len(shares)) * 0.04 - start_s) * _MM_PER_S
        shown = (shares > 0.25) & (places >= 0) & (places < x[-1])
        evidence = list(
            zip(places[shown].round(1), (0.45 * shares[shown] ** 2).round(2), strict=True)
        )
    marks = ((inside - start_s) * _MM_PER_S).round(1)
    return {
        "start_s": start_s,
        "height": height,
        "path": path,
        "beats": marks,
        "evidence": evidence,
    }


def timeline(result: Result, classes: tuple[str, ...]) -> dict[str, Any]:
    """Heart rate and the probability of AF at even steps, with the AF and unanalysable spans."""
    step = max(result.duration_s / _MOST_STEPS, 2.0 if result.duration_s < 300 else 6.0)
    count, (ends, rr) = int(np.ceil(result.duration_s / step)), result.intervals

    def means(times: np.ndarray, values: np.ndarray) -> np.ndarray:
        index = (times / step).astype(int).clip(0, count - 1)
        members = np.bincount(index, minlength=count)
        return np.bincount(index, values, count) / np.where(members, members, np.nan)

    p_af = np.full(count, result.p_af)
    if result.timeline:
        readable = np.flatnonzero(result.timeline.lead >= 0)
        p_af = means(
            (readable + 0.5) * result.timeline.step_s,
            af_if_readable(result.timeline.probabilities, classes)[readable],
        )
    series = {"rate": 60 / means(ends, rr), "p": 100 * p_af}
    return {
        "duration": result.duration_s,
        "step": step,
        **{
            name: [round(v) if v == v else None for v in values.tolist()]
            for name, values in series.items()
        },
        "af": [[round(episode.start_s, 1), round(episode.end_s, 1)] for episode in result.episodes],
        "noise": result.unanalysable.round(1).tolist(),
    }


def poincare(result: Result) -> dict[str, str]:
    """SVG paths of dots, each RR interval against the next, at 100 units to the second."""
    ends, rr = result.intervals
    joined = np.flatnonzero(np.abs(np.diff(ends) - rr[1:]) < 1e-6)
    joined = joined[(rr[joined] < 2) & (rr[joined + 1] < 2)]
    joined = joined[:: len(joined) // _MOST_POINTS + 1]
    edges = [time for episode in result.episodes for time in episode[:2]]
    in_af = np.searchsorted(edges, ends[joined]) % 2 == 1
    return {
        name: "".join(f"M{100 * rr[at]:.1f} {200 - 100 * rr[at + 1]:.1f}h0" for at in own)
        for name, own in (("af", joined[in_af]), ("rest", joined[~in_af]))
    }
