"""All that differs, on the host, between one kind of model and another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Episode
from afgpu.analysis.segments import Cutting, Segment
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import BEAT, Overall, Verdicts
from afgpu.io.spans import NO_SPANS
from afgpu.models.model import Model


class Decoded(NamedTuple):
    """``brief_runs`` are AF too short for an episode, if the model can see any; both are spans.

    So are the rest. ``heard`` is where beats were found that are too noisy to count, and is None
    for a model that gives no events.
    """

    episodes: list[Episode]
    brief_runs: np.ndarray | None
    unanalysable: np.ndarray
    flutter: np.ndarray = NO_SPANS
    ventricular: np.ndarray = NO_SPANS
    heard: np.ndarray | None = None


class Focus(NamedTuple):
    """A stretch to explain: by the decision on the beat nearest to ``beat_s``, or else whole."""

    start_s: float
    end_s: float
    beat_s: float | None = None


class Judge(ABC):
    """Turns a model's outputs into verdicts, and verdicts into episodes.

    ``cutting`` says how the model's segments are cut. A segment that runs past its last step by
    less than ``overhang`` steps gives that step its beats. The leads of a short recording are
    judged ``together``, or else one after another. ``flutter_as_af`` counts flutter into AF.
    ``threshold`` is the probability from which AF is called; without it, the likeliest class is.
    ``beat`` is ``BEAT``, with one more field if there are ``details`` to keep of each, by name.
    """

    cutting: Cutting
    overhang: float
    together: bool

    def __init__(self, model: Model, options: ScoreOptions) -> None:
        self.model, self.threshold = model, options.threshold
        self.flutter_as_af, self.knows_flutter = (
            options.flutter == "af",
            "flutter" in model.outcomes,
        )
        self.details, self.beat = list[str](), BEAT
        if options.details:
            self.details = [spec.name for spec in model.inputs]
            self.details += [f"p_{model.design.name_of(name)}" for name in model.outcomes]
            self.beat = np.dtype([*BEAT.descr, ("details", "<f4", (len(self.details),))])

    @abstractmethod
    def verdicts(self, segment: Segment, outputs: Sequence[np.ndarray]) -> Verdicts:
        """What the segment's row of ``Model.outputs`` says."""

    @abstractmethod
    def decode_whole(self, overall: Overall, duration_s: float) -> Decoded:
        """The episodes of a short recording."""

    @abstractmethod
    def decode(self, timeline: Timeline, duration_s: float, min_episode_s: float) -> Decoded:
        """The episodes of a long recording."""

    @abstractmethod
    def episodes_at(
        self, threshold: float, timeline: Timeline, duration_s: float, min_episode_s: float
    ) -> list[Episode]:
        """The episodes that :meth:`decode` would give at another threshold."""

    @abstractmethod
    def settled(self, timeline: Timeline, until_s: float) -> float:
        """The time before which no more signal can change an episode."""

    @abstractmethod
    def label_of_unreadable(self, label: str) -> str:
        """What a recording with this label is called when little of it could be read."""

    @abstractmethod
    def focus(self, time_s: float, duration_s: float, window: Focus | None) -> Focus:
        """What explains the call at a time. A ``window`` about it may stand in for its beat."""
