"""What a results folder keeps of each recording, and its WFDB annotations."""

from datetime import datetime, time
from typing import Any

import numpy as np

from afgpu.analysis.doubts import nearly_af
from afgpu.analysis.events import Event
from afgpu.analysis.holter import HOUR_S, burden, period_edges, rates_between
from afgpu.analysis.result import Episode, Result
from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.discover import Source
from afgpu.io.recording import Start
from afgpu.io.spans import lengths, overlaps
from afgpu.io.starts import seconds_after_midnight

Row = dict[str, Any]
# How beats.bin holds each beat: its time in seconds, its type, and its probability of AF in 255ths.
# A P wave is held in the same way, with the type p.
STORED_BEAT = np.dtype([("time_s", "<f8"), ("type", "S1"), ("p_af", "u1")])
STORED_ARRAYS = "beats", "p_waves"
# The cells that are attributes of a result, and the digits to which some are rounded.
_AS_THEY_ARE = (
    "message lead label heart_rate_bpm rate brief_runs af_heart_rate_bpm min_heart_rate_bpm "
    "max_heart_rate_bpm s_beats v_beats atrial_rate_bpm beat_count"
).split()
_DIGITS = dict.fromkeys(("duration_s", "analysed_s", "longest_episode_s", "longest_pause_s"), 3)
_DIGITS |= {"fs_hz": 4, "p_af": 4, "af_burden": 5, "flutter_burden": 5}


def row_of(source: Source, outcome: Result | ReadError, model: str, times: bool = False) -> Row:
    """A row of records.csv, with the recording's AF, events and unanalysable spans.

    Its ``STORED_ARRAYS`` are bytes of ``STORED_BEAT``, for the folder to put beside its journal.
    When it began is kept only with ``times``, as a date can identify a person.
    """
    row: Row = {"record": source.record, "path": source.path, "model": model}
    if isinstance(outcome, ReadError):
        status = "skipped" if isinstance(outcome, NotARecordingError) else "error"
        return row | {"status": status, "message": str(outcome), "af": [], "unanalysable": []}
    beats = np.empty(len(outcome.beats), STORED_BEAT)
    beats["time_s"], beats["type"] = outcome.beats, outcome.marked_types
    beats["p_af"] = np.fmax(255 * outcome.beat_p_af + 0.5, 0)
    if len(outcome.p_waves):
        p_waves = np.zeros(len(outcome.p_waves), STORED_BEAT)
        p_waves["time_s"], p_waves["type"] = outcome.p_waves, b"p"
        row["p_waves"] = p_waves.tobytes()
    if times and outcome.start:
        row["start_time"] = outcome.start.isoformat()
    if outcome.false_pauses:
        row["false_pauses"] = outcome.false_pauses
    row |= {"model": outcome.model, "status": "ok", "nearly_af": [], "beats": beats.tobytes()}
    if not outcome.is_short:
        row["nearly_af"] = nearly_af(outcome.beats, outcome.beat_p_af, outcome.af_spans)
        row["lead_changes"] = outcome.lead_changes
    return row | cells_of(outcome, times)


def cells_of(result: Result, times: bool) -> Row:
    """Return what the tables say of a result. With ``times``, its hours are the clock's."""
    cells = {name: getattr(result, name) for name in _AS_THEY_ARE}
    for name, digits in _DIGITS.items():
        cells[name] = (value := getattr(result, name)) and round(value, digits)
    start_s = seconds_after_midnight(result.start) if times else None
    if (start_s or 0.0) % HOUR_S + result.duration_s > HOUR_S + 1e-3:
        cells["hours"] = _hours(result, period_edges(result.duration_s, HOUR_S, start_s))
    return cells | {
        "episodes": len(result.episodes),
        "af": [[round(a, 3), round(b, 3), round(p, 4)] for a, b, p in result.episodes],
        "unanalysable": result.unanalysable.round(3).tolist(),
        "events": [[kind, round(a, 3), round(b, 3), bpm] for kind, a, b, bpm in result.events],
    }


def _hours(result: Result, edges: np.ndarray) -> list[list[Any]]:
    periods = np.stack([edges[:-1], edges[1:]], -1)
    analysed_s = (lengths(periods) - overlaps(periods, result.unanalysable)).clip(0)
    shares = burden(periods, result.af_spans, result.unanalysable).round(5).tolist()
    rates = rates_between(edges, *result.intervals).tolist()
    times = np.column_stack([periods, analysed_s]).round(3).tolist()
    return [
        [*own, share if share == share else None, round(rate) if rate == rate else None]
        for own, share, rate in zip(times, shares, rates, strict=True)
    ]


def hours_of(row: Row) -> list[list[Any]]:
    """Return each hour's start, end, analysed seconds, burden and heart rate."""
    if row["status"] != "ok":
        return []
    whole = [0.0, *map(row.get, ("duration_s", "analysed_s", "af_burden", "heart_rate_bpm"))]
    return row.get("hours", [whole])


def start_of(row: Row) -> Start:
    """Return when a row's recording began, if that was kept."""
    text = row.get("start_time")
    return (datetime if "T" in text else time).fromisoformat(text) if text else None


def result_of(row: Row, beats: np.ndarray | None, p_waves: np.ndarray | None = None) -> Result:
    """Return a stored row of any format as a result, which has no probabilities."""
    beats, p_waves = (np.empty(0, STORED_BEAT) if own is None else own for own in (beats, p_waves))
    times, events = np.array(beats["time_s"]), tuple(Event(*one) for one in row.get("events", ()))
    rateless = [event[1:3] for event in events if event.kind == "ventricular" and not event[3]]
    too_long = np.diff(times) > (row.get("longest_pause_s") or np.inf) + 1e-3
    false_pauses = row.get("false_pauses") or np.flatnonzero(too_long).tolist()
    return Result(
        row["model"],
        row["label"],
        row["p_af"],
        {},
        tuple(Episode(*one) for one in row["af"]),
        row["duration_s"],
        row["lead"],
        row["fs_hz"],
        (row["message"],) if row["message"] else (),
        np.array(row["unanalysable"], float).reshape(-1, 2),
        times,
        marked_types=np.array(beats["type"]).view("u1").astype("u4").view("U1"),
        beat_p_af=beats["p_af"] / np.float32(255),
        brief_runs=row.get("brief_runs"),
        false_pauses=tuple(false_pauses) if len(times) else (),
        events=events,
        p_flutter=None if row.get("flutter_burden") is None else 0.0,
        atrial_rate_bpm=row.get("atrial_rate_bpm"),
        uncounted=np.array(rateless).reshape(-1, 2),
        start=start_of(row),
        p_waves=np.array(p_waves["time_s"]),
    )
