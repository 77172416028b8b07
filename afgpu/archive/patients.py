"""A patient's endpoints, summed over their recordings."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

from afgpu.archive.rows import Row, start_of
from afgpu.datasets.cohort import PATIENT, Cohort
from afgpu.io.starts import clock_time

PATIENT_COLUMNS: dict[str, type] = {
    PATIENT: str,
    **dict.fromkeys(("recordings", "analysed_recordings", "af_recordings"), int),
    "analysed_s": float,
    "any_af": int,
    "af_burden": float,
    "longest_episode_s": float,
    "episodes": int,
    "af_s": float,
    "first_episode_record": str,
    "first_episode_s": float,
    "af_heart_rate_bpm": int,
    "pauses": int,
    "s_beat_share": float,
    "v_beat_share": float,
}
RECURRENCE_COLUMNS: dict[str, type] = {
    "recurrence": int,
    "recurrence_day": int,
    "recurrence_record": str,
    "recurrence_s": float,
    "last_analysed_day": int,
}


class _Recording(NamedTuple):
    """What is kept of an analysed recording. ``began`` is None if its date is not known."""

    began: datetime | None
    record: str
    start_time: str | None
    episodes: list[list[float]]
    duration_s: float


def _began(row: Row, cohort: Cohort) -> datetime | None:
    """The table's date overrules the file's, which is often anonymised, but keeps its time."""
    own, stated = start_of(row), cohort.recorded.get(row["record"])
    if stated is None:
        return own.replace(tzinfo=None) if isinstance(own, datetime) else None
    if own is None or stated.time() != time():
        return stated
    return stated.replace(hour=own.hour, minute=own.minute, second=own.second)


@dataclass
class Patient:
    """One patient's endpoints, over the recordings that neither failed nor were noisy."""

    name: str
    cohort: Cohort
    recordings: int = 0
    analysed: list[_Recording] = field(default_factory=list)
    sums: dict[str, float] = field(default_factory=lambda: defaultdict(int))

    def add(self, row: Row) -> None:
        self.recordings += 1
        self.sums["duration_s"] += row.get("duration_s", 0)
        self.sums["reviewed_s"] += row.get("duration_s", 0) * row.get("reviewed_share", 0)
        if row.get("af_burden") is None:
            return
        about = row["record"], row.get("start_time"), row["af"], row["duration_s"]
        self.analysed.append(_Recording(_began(row, self.cohort), *about))
        af_s = row["af_burden"] * row["analysed_s"]
        parts = {"analysed_s": row["analysed_s"], "af_s": af_s}
        if rate := row.get("af_heart_rate_bpm"):
            parts |= {"af_beats": rate * af_s, "rated_af_s": af_s}
        if row.get("s_beats") is not None and row.get("beat_count"):
            parts |= {name: row[name] for name in ("s_beats", "v_beats", "beat_count")}
        if "events" in row and row["brief_runs"] is not None:  # or the model gives no events
            parts["pauses"] = sum(event[0] == "pause" for event in row["events"])
        for name, value in parts.items():
            self.sums[name] += value

    def _share(self, part: str, whole: str) -> float | None:
        return round(self.sums[part] / self.sums[whole], 5) if self.sums[whole] else None

    def cells(self) -> dict[str, Any]:
        """Return the patient's row by column. What is not known is missing."""
        with_af = [one for one in self.analysed if one.episodes]
        cells = {
            PATIENT: self.name,
            "recordings": self.recordings,
            "analysed_recordings": len(self.analysed),
            "af_recordings": len(with_af),
            "analysed_s": round(float(self.sums["analysed_s"]), 3),
            "reviewed_share": self._share("reviewed_s", "duration_s"),
        }
        if not self.sums["analysed_s"]:
            return cells
        lengths = [end - start for one in with_af for start, end, _ in one.episodes]
        rate = self._share("af_beats", "rated_af_s")
        cells |= {
            "any_af": int(bool(with_af)),
            "af_burden": self._share("af_s", "analysed_s"),
            "longest_episode_s": round(max(lengths, default=0.0), 3),
            "episodes": len(lengths),
            "af_s": round(float(self.sums["af_s"]), 3),
            "af_heart_rate_bpm": rate and round(rate),
            "pauses": self.sums.get("pauses"),
            "s_beat_share": self._share("s_beats", "beat_count"),
            "v_beat_share": self._share("v_beats", "beat_count"),
        }
        if with_af:
            first = min(with_af, key=lambda one: (one.began or datetime.max, one.record))
            cells["first_episode_record"] = first.record
            cells["first_episode_s"] = first.episodes[0][0]
            cells["first_episode_time"] = clock_time(first.start_time, first.episodes[0][0])
        if self.cohort.blanking_days is not None:
            cells |= self._recurrence(
                self.cohort.followed_from.get(self.name), self.cohort.blanking_days
            )
        return cells

    def _recurrence(self, start: date | None, blanking_days: int) -> dict[str, Any]:
        """Days count from ``start``, which is day 0. Blanking covers the whole of its last day."""
        if start is None or any(one.episodes and not one.began for one in self.analysed):
            warnings.warn(
                "a patient, or a recording with AF, has no date, so that patient's recurrence is "
                "left empty",
                stacklevel=1,
            )
            return {}
        origin, day = datetime.combine(start, time()), timedelta(days=1)
        blanked_until, ends, onsets = origin + (blanking_days + 1) * day, [], []
        for one in self.analysed:
            if one.began:
                ends.append(one.began + timedelta(seconds=one.duration_s))
                blanked_s = (blanked_until - one.began).total_seconds()
                after = (max(a, blanked_s) for a, b, _ in one.episodes if b > blanked_s)
                onsets += [(one.began + timedelta(seconds=at), one.record, at) for at in after]
        cells: dict[str, Any] = {"last_analysed_day": (max(ends) - origin) // day} if ends else {}
        if onsets:
            when, record, at_s = min(onsets)
            cells |= {"recurrence_day": (when - origin) // day, "recurrence_record": record}
            return cells | {"recurrence": 1, "recurrence_s": round(at_s, 3)}
        return cells | ({"recurrence": 0} if ends and max(ends) > blanked_until else {})
