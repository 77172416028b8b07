"""What is said about one recording."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from afgpu.analysis.events import Event, spans_of
from afgpu.analysis.holter import HolterSummary, Moment, counted_types, intervals, summarise
from afgpu.io.recording import Start
from afgpu.io.spans import NO_SPANS, lengths, overlaps, union
from afgpu.models.durations import LONGEST_WHOLE_S
from afgpu.models.flags import Flag

if TYPE_CHECKING:
    from pandas import DataFrame


class Episode(NamedTuple):
    """An episode of AF, in seconds from the recording's start, and its mean probability."""

    start_s: float
    end_s: float
    p_af: float


@dataclass(frozen=True)
class Result:
    """What was found in one recording. Times are in seconds, and what is unknown is None.

    ``unanalysable`` holds ``(start, end)`` rows. ``flags`` are the reasons for the
    model's ``notes``. For each of ``beats``, ``marked_types`` has the type that the model marked,
    ``beat_types`` the type that is counted, and ``beat_p_af`` its probability of AF. ``brief_runs``
    counts the runs of AF that are too short for an episode.
    ``false_pauses`` numbers the long intervals in
    which a beat seems to have been missed. ``p_waves`` has the middle of each P wave in the
    analysable time; only ``default`` and models trained from it mark them.

    ``events`` are what happened besides AF, in order. ``p_flutter`` is the part of the probability
    of ``other`` that is flutter; it is None for a model that does not know flutter.
    ``atrial_rate_bpm`` is that in AF or flutter, if the waves are large enough to say.
    ``start`` is the recording's own. The Holter figures are those of ``records.csv``, and
    ``summary`` also says when each extreme was.
    """

    model: str
    label: str
    p_af: float
    probabilities: dict[str, float]
    episodes: tuple[Episode, ...]
    duration_s: float
    lead: str
    fs_hz: float | None
    notes: tuple[str, ...]
    unanalysable: np.ndarray = field(repr=False)
    beats: np.ndarray = field(repr=False)
    marked_types: np.ndarray = field(default_factory=lambda: np.empty(0, "U1"), repr=False)
    beat_p_af: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    brief_runs: int | None = None
    false_pauses: tuple[int, ...] = field(default=(), repr=False)
    events: tuple[Event, ...] = ()
    p_flutter: float | None = None
    atrial_rate_bpm: int | None = None
    uncounted: np.ndarray = field(default_factory=NO_SPANS.copy, repr=False)  # beats unknown
    start: Start = field(default=None, repr=False)
    beat_details: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    p_waves: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    flags: Flag = field(default=Flag(0), repr=False)
    # From when the calls were made on which lead.
    lead_changes: tuple[tuple[float, int], ...] = field(default=(), repr=False)
    # For a sweep: the highest that calls a short recording AF; and what a long one is decoded from.
    highest_threshold: float = field(default=0.0, repr=False)
    observation: Any = field(default=None, repr=False)

    @cached_property
    def beat_types(self) -> np.ndarray:
        """Each beat's type: N, S (only outside AF), V, or Q if it is in noise or is not typed."""
        return counted_types(self.beats, self.marked_types, self.af_spans, self.beatless)

    @property
    def beat_count(self) -> int | None:
        """The number of beats in the analysable time."""
        return self.summary.beat_count

    @property
    def is_short(self) -> bool:
        """Whether it lasts up to 64 s, so that all its leads and beats were judged together."""
        return self.duration_s <= LONGEST_WHOLE_S

    def beat_columns(self) -> dict[str, np.ndarray]:
        """The columns of ``findings``, as arrays."""
        return {"time_s": self.beats, "type": self.beat_types, **self.beat_details}

    @cached_property
    def findings(self) -> "DataFrame":
        """A row for each beat: ``time_s``, ``type``, the rules' inputs, and ``p_`` each class.

        They are what :func:`explain` gives for that beat. With a model that judges windows, a beat
        has the values of the window about it.
        """
        from pandas import DataFrame

        return DataFrame(self.beat_columns())

    @property
    def message(self) -> str:
        return "; ".join(self.notes)

    @cached_property
    def analysed_s(self) -> float:
        lost_s = float(lengths(self.unanalysable).sum()) if len(self.unanalysable) else 0.0
        return max(self.duration_s - lost_s, 0.0)

    @property
    def af_burden(self) -> float | None:
        """The share of the analysable time that is AF."""
        return self._burden(self.af_spans if self.episodes else NO_SPANS)

    @property
    def flutter_burden(self) -> float | None:
        """The share of the analysable time that is flutter."""
        spans = spans_of(self.events, "flutter") if self.events else NO_SPANS
        return None if self.p_flutter is None else self._burden(spans)

    def _burden(self, spans: np.ndarray) -> float | None:
        if self.label == "noisy":
            return None
        seconds = (
            lengths(spans).sum() - overlaps(spans, self.unanalysable).sum() if len(spans) else 0
        )
        return min(float(seconds) / max(self.analysed_s, 1e-9), 1.0)

    @cached_property
    def beatless(self) -> np.ndarray:
        """The spans in which no interval counts: what is not analysable, and VF."""
        return (
            union(self.unanalysable, self.uncounted) if len(self.uncounted) else self.unanalysable
        )

    @cached_property
    def af_spans(self) -> np.ndarray:
        """The episodes as ``(start, end)`` rows."""
        return np.array([episode[:2] for episode in self.episodes]).reshape(-1, 2)

    @cached_property
    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The end and the length of each RR interval of the analysable time."""
        return intervals(self.beats, self.beatless)

    @cached_property
    def sums(self) -> HolterSummary:
        """What the beats alone give of the ``summary``."""
        return summarise(
            self.beats, self.marked_types, self.af_spans, self.beatless, self.false_pauses
        )

    @cached_property
    def summary(self) -> HolterSummary:
        """Rates, the longest episode and pause, and counts of beats; none if it is too noisy."""
        if self.label == "noisy":
            return HolterSummary(None, None, None, None, None, 0.0, None, None, None, None)
        if not (self.episodes or self.events):
            return self.sums
        pauses = (Moment(b - a, (a + b) / 2) for kind, a, b, _ in self.events if kind == "pause")
        return self.sums._replace(
            longest_episode_s=max((b - a for a, b, _ in self.episodes), default=0.0),
            longest_pause=max(pauses, default=self.sums.longest_pause),
        )

    @property
    def heart_rate_bpm(self) -> int | None:
        """The mean, in whole beats a minute as an ECG machine prints it."""
        return _whole(self.summary.mean_rate)

    @property
    def af_heart_rate_bpm(self) -> int | None:
        return _whole(self.summary.rate_in_af)

    @property
    def min_heart_rate_bpm(self) -> int | None:
        return _whole(_value(self.summary.lowest_rate))

    @property
    def max_heart_rate_bpm(self) -> int | None:
        return _whole(_value(self.summary.highest_rate))

    @property
    def longest_episode_s(self) -> float | None:
        return None if self.label == "noisy" else self.summary.longest_episode_s

    @property
    def longest_pause_s(self) -> float | None:
        return _value(self.summary.longest_pause)

    @property
    def s_beats(self) -> int | None:
        return self.summary.s_beats

    @property
    def v_beats(self) -> int | None:
        return self.summary.v_beats

    @property
    def rate(self) -> str | None:
        if (bpm := self.heart_rate_bpm) is None:
            return None
        return "bradycardia" if bpm < 60 else "tachycardia" if bpm > 100 else "normal"


def _value(moment: Moment | None) -> float | None:
    return None if moment is None else moment.value


def _whole(rate: float | None) -> int | None:
    return None if rate is None else round(rate)
