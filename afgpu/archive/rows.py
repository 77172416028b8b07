"""What a results folder keeps of each recording, and its WFDB annotations."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from afgpu.analysis.doubts import nearly_af
from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.atomic import replacing
from afgpu.io.discover import Source
from afgpu.io.formats.wfdb_annotations import encode_beats, encode_rhythms
from afgpu.io.spans import inside, union, without

if TYPE_CHECKING:
    from afgpu.analysis.result import Result

Row = dict[str, Any]
# How beats.bin holds each beat: its time in seconds, its type, and its probability of AF in 255ths.
# A P wave is held in the same way, with the type p.
STORED_BEAT = np.dtype([("time_s", "<f8"), ("type", "S1"), ("p_af", "u1")])
STORED_ARRAYS = "beats", "p_waves"


def row_of(source: Source, outcome: "Result | ReadError", model: str, times: bool = False) -> Row:
    """A row of records.csv, with the recording's AF, events and unanalysable spans.

    Its ``STORED_ARRAYS`` are bytes of ``STORED_BEAT``, for the folder to put beside its journal.
    When it began is kept only with ``times``, as a date can identify a person.
    """
    row: Row = {"record": source.record, "path": source.path, "model": model}
    if isinstance(outcome, ReadError):
        status = "skipped" if isinstance(outcome, NotARecordingError) else "error"
        return row | {"status": status, "message": str(outcome), "af": [], "unanalysable": []}
    burden, beats = outcome.af_burden, np.empty(len(outcome.beats), STORED_BEAT)
    beats["time_s"], beats["type"] = outcome.beats, outcome.beat_types
    beats["p_af"] = np.fmax(255 * outcome.beat_p_af + 0.5, 0)
    if len(outcome.p_waves):
        p_waves = np.zeros(len(outcome.p_waves), STORED_BEAT)
        p_waves["time_s"], p_waves["type"] = outcome.p_waves, b"p"
        row["p_waves"] = p_waves.tobytes()
    if times and outcome.start:
        row["start_time"] = outcome.start.isoformat()
    return row | {
        "model": outcome.model,
        "status": "ok",
        "message": outcome.message,
        "lead": outcome.lead,
        "fs_hz": outcome.fs_hz and round(outcome.fs_hz, 4),
        "duration_s": round(outcome.duration_s, 3),
        "analysed_s": round(outcome.analysed_s, 3),
        "label": outcome.label,
        "p_af": round(outcome.p_af, 4),
        "af_burden": burden and round(burden, 5),
        "episodes": len(outcome.episodes),
        "heart_rate_bpm": outcome.heart_rate_bpm,
        "rate": outcome.rate,
        "af": [[round(a, 3), round(b, 3), round(p, 4)] for a, b, p in outcome.episodes],
        "unanalysable": outcome.unanalysable.round(3).tolist(),
        "brief_runs": outcome.brief_runs,
        **_holter_cells(outcome),
        "flutter_burden": outcome.flutter_burden and round(outcome.flutter_burden, 5),
        "atrial_rate_bpm": outcome.atrial_rate_bpm,
        "events": [[kind, round(a, 3), round(b, 3), bpm] for kind, a, b, bpm in outcome.events],
        "nearly_af": nearly_af(outcome.beats, outcome.beat_p_af, outcome.af_spans)
        if outcome.timeline
        else [],
        "beats": beats.tobytes(),
    }


def _holter_cells(result: "Result") -> Row:
    seconds = {name: getattr(result, name) for name in ("longest_episode_s", "longest_pause_s")}
    counts = "af_heart_rate_bpm", "min_heart_rate_bpm", "max_heart_rate_bpm", "s_beats", "v_beats"
    rounded = {name: value and round(value, 3) for name, value in seconds.items()}
    return rounded | {name: getattr(result, name) for name in counts}


def _rhythm_changes(row: Row) -> list[tuple[float, str]]:
    """``(AFIB``, ``(AFL``, ``(NOISE`` if not analysable, or ``(N``. An episode is unbroken."""
    episodes = np.array([span[:2] for span in row["af"]]).reshape(-1, 2)
    noise = np.reshape(row["unanalysable"], (-1, 2))
    flutter = np.array([event[1:3] for event in row.get("events", ()) if event[0] == "flutter"])
    flutter = without(flutter.reshape(-1, 2), episodes)
    spans = [(a, b, "AFIB") for a, b in episodes.tolist()] + [
        (a, b, "AFL") for a, b in flutter.tolist()
    ]
    spans += [
        (a, b, "NOISE") for a, b in noise[~inside(noise.mean(1), union(episodes, flutter))].tolist()
    ]
    changes = {0.0: "N"} | {b: "N" for _, b, _ in spans} | {a: name for a, _, name in spans}
    return sorted(change for change in changes.items() if change[0] < row["duration_s"])


def write_annotations(
    folder: Path, row: Row, beats: np.ndarray | None, p_waves: np.ndarray | None
) -> None:
    """Write ``RECORD.af`` for the rhythm, ``.qrs`` for beats and ``.pwave`` for P waves."""
    stem, fs = folder / row["record"], row["fs_hz"] or 1000.0
    if not Path(os.path.abspath(f"{stem}.af")).is_relative_to(os.path.abspath(folder)):
        raise ReadError(f"{folder.parent}: a record's name points outside the results folder")
    with replacing(Path(f"{stem}.af")) as partial:
        partial.write_bytes(encode_rhythms(_rhythm_changes(row), fs))
    for suffix, marks in (("qrs", beats), ("pwave", p_waves)):
        if marks is not None:
            with replacing(Path(f"{stem}.{suffix}")) as partial:
                partial.write_bytes(encode_beats(marks["time_s"], marks["type"].astype("U1"), fs))
    if p_waves is None:  # an earlier scoring of a changed file may have had some
        Path(f"{stem}.pwave").unlink(missing_ok=True)
