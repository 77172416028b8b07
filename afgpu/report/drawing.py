"""The numbers behind the report's pictures: strips, burdens, the timeline and the Poincaré plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from afgpu.analysis.explanation import Explanation
from afgpu.analysis.holter import DAY_S, HOUR_S, burden
from afgpu.analysis.result import Result
from afgpu.io.recording import Channel
from afgpu.io.spans import inside, within
from afgpu.report.paper import MM_PER_MV, MM_PER_S, paper_signal, svg_path

STRIP_S = 7.0  # which with the calibration pulse makes 180 mm, and fits on A4
_PULSE_MM, _TOP_MM, _TALLEST_MM = 5, 5, 50
_SHADE_S, _LEAST_SHADE = 0.04, 0.25
_MOST_POINTS, _MOST_STEPS = 3000, 20_000


def trace(lead: Channel, start_s: float, top_mm: int) -> dict[str, Any]:
    """Draw one lead below ``top_mm``. It is never rescaled, and is cut off at ±5 mV."""
    mm = -MM_PER_MV * paper_signal(lead, start_s, start_s + STRIP_S)
    known = np.isfinite(mm)
    highest, lowest = mm[known].min(initial=-MM_PER_MV), mm[known].max(initial=3)
    zero = top_mm + 5 * int(np.ceil(min(1 - highest, _TALLEST_MM) / 5))
    bottom = zero + 5 * int(np.ceil(min(lowest + 2, _TALLEST_MM) / 5))
    path = svg_path((mm + zero).clip(top_mm, bottom), _PULSE_MM)
    return {"name": lead.name, "path": path, "zero": zero, "bottom": bottom}


def along_strip(spans: np.ndarray, start_s: float) -> list[list[float]]:
    """Return the parts of some spans that lie on a strip, in millimetres from its left."""
    return (_PULSE_MM + MM_PER_S * within(spans - start_s, 0, STRIP_S)).round(1).tolist()


def _shading(why: Explanation | None, start_s: float) -> list[tuple[float, float]]:
    """The time of each band where the gradient is great, from the strip's start, and how dark."""
    if why is None or not why.saliency.any():
        return []
    shares = why.saliency[:: round(_SHADE_S * why.fs)] / np.quantile(why.saliency, 0.97).clip(1e-12)
    times = why.start_s + np.arange(len(shares)) * _SHADE_S - start_s
    shown = (shares > _LEAST_SHADE) & (times >= 0) & (times < STRIP_S)
    return list(zip(times[shown], 0.35 * shares[shown].clip(0, 1) ** 2, strict=True))


def strip(
    leads: Sequence[Channel], start_s: float, result: Result, why: Explanation | None = None
) -> dict[str, Any]:
    """ECG paper in millimetres: the leads one below another, under the beats, P waves and AF."""

    def mm(time_s: Any) -> Any:
        return np.round(_PULSE_MM + MM_PER_S * np.asarray(time_s), 1).tolist()

    traces: list[dict[str, Any]] = []
    for lead in leads:
        traces.append(trace(lead, start_s, traces[-1]["bottom"] if traces else _TOP_MM))
    own = slice(*np.searchsorted(result.beats, [start_s, start_s + STRIP_S]))
    p_waves = result.p_waves[slice(*result.p_waves.searchsorted([start_s, start_s + STRIP_S]))]
    beats = zip(mm(result.beats[own] - start_s), result.beat_types[own].tolist(), strict=True)
    return {
        "start_s": start_s,
        "height": traces[-1]["bottom"],
        "traces": traces,
        "beats": list(beats),
        "p_waves": mm(p_waves - start_s),
        "af": along_strip(result.af_spans, start_s),
        "events": [
            (event.kind, *mm(np.clip([event.start_s - start_s, event.end_s - start_s], 0, STRIP_S)))
            for event in result.events
            if event.end_s > start_s and event.start_s < start_s + STRIP_S
        ],
        "shading": [(mm(time), round(float(share), 2)) for time, share in _shading(why, start_s)],
    }


def burden_by_day(result: Result, time_of_day_s: float | None) -> list[dict[str, Any]]:
    """Return the burden of each day and hour, which are the clock's if the file has the time."""
    origin = time_of_day_s or 0.0
    days = int(np.ceil((origin + result.duration_s) / DAY_S))

    def of_periods(period_s: int) -> list[float | None]:
        by_the_clock = np.arange(days * DAY_S // period_s + 1) * period_s
        edges = (by_the_clock - origin).clip(0, result.duration_s)
        shares = burden(np.stack([edges[:-1], edges[1:]], 1), result.af_spans, result.unanalysable)
        return [share if share == share else None for share in shares.tolist()]

    hours = of_periods(HOUR_S)
    return [
        {"burden": share, "hours": hours[24 * at : 24 * at + 24]}
        for at, share in enumerate(of_periods(DAY_S))
    ]


def timeline(result: Result) -> dict[str, Any]:
    """Heart rate and the probability of AF at even steps, with the AF and unanalysable spans."""
    step = max(result.duration_s / _MOST_STEPS, 2.0 if result.duration_s < 300 else 6.0)
    count, (ends, rr) = int(np.ceil(result.duration_s / step)), result.intervals

    def means(times: np.ndarray, values: np.ndarray) -> np.ndarray:
        index = (times / step).astype(int).clip(0, count - 1)
        members = np.bincount(index, minlength=count)
        return np.bincount(index, values, count) / np.where(members, members, np.nan)

    read = ~inside(result.beats, result.unanalysable)
    p_af = means(result.beats[read], result.beat_p_af[read])
    series = {"rate": 60 / means(ends, rr), "p": 100 * p_af}
    return {
        "duration": result.duration_s,
        "step": step,
        **{
            name: [round(v) if v == v else None for v in values.tolist()]
            for name, values in series.items()
        },
        "af": [[round(episode.start_s, 1), round(episode.end_s, 1)] for episode in result.episodes],
        "events": [[round(a, 1), round(b, 1), kind] for kind, a, b, _ in result.events],
        "noise": result.unanalysable.round(1).tolist(),
    }


def poincare(result: Result) -> dict[str, str]:
    """SVG paths of dots, each RR interval against the next, at 100 units to the second."""
    ends, rr = result.intervals
    joined = np.flatnonzero(np.abs(np.diff(ends) - rr[1:]) < 1e-6)
    joined = joined[(rr[joined] < 2) & (rr[joined + 1] < 2)]
    joined = joined[:: len(joined) // _MOST_POINTS + 1]
    in_af = inside(ends[joined], result.af_spans)
    return {
        name: "".join(f"M{100 * rr[at]:.1f} {200 - 100 * rr[at + 1]:.1f}h0" for at in own)
        for name, own in (("af", joined[in_af]), ("rest", joined[~in_af]))
    }
