"""Events as a result has them, and those that follow from corrected or annotated beats."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from afgpu.io.spans import inside, runs

NAMES = {
    "ventricular": "Suspected ventricular tachycardia, flutter or fibrillation",
    "pause": "Pause",
    "blocked_p": "P wave without a QRS",
    "flutter": "Atrial flutter",
    "af_run": "Brief run of AF",
    "v_run": "Ventricular run",
    "s_run": "Supraventricular run",
}
SHORT_NAMES = dict(
    zip(
        NAMES,
        ("VT or VF?", "Pause", "Blocked P", "Flutter", "AF run", "V run", "S run"),
        strict=True,
    )
)
_RUN_BEATS, _RUN_BPM = 3, 100


class Event(NamedTuple):
    """An event, of the ``kind`` af_run, blocked_p, flutter, pause, s_run, v_run or ventricular.

    Times are in seconds. ``heart_rate_bpm`` is None for pauses and blocked P waves, and where no
    beats were counted.
    """

    kind: str
    start_s: float
    end_s: float
    heart_rate_bpm: int | None = None


def spans_of(events: Sequence[Event], kind: str) -> np.ndarray:
    """Return the events of one kind as ``(start, end)`` rows."""
    return np.array([event[1:3] for event in events if event.kind == kind]).reshape(-1, 2)


def with_rates(kind: str, spans: np.ndarray, beats: np.ndarray, longest_s: float) -> list[Event]:
    """Make events of spans, each with its rate if intervals up to ``longest_s`` fill half of it."""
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
    beats: np.ndarray,
    types: np.ndarray,
    joined: np.ndarray,
    atrial: np.ndarray,
    ventricular: np.ndarray,
) -> list[Event]:
    """Return the runs of S beats outside ``atrial`` spans, and of V outside ``ventricular``."""
    early = (types == "S") & ~inside(beats, atrial)
    broad = (types == "V") & ~inside(beats, ventricular)
    return [*fast_runs("s_run", beats, early, joined), *fast_runs("v_run", beats, broad, joined)]
