"""Everything that a scoring run can be told."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from afgpu.errors import UsageError
from afgpu.io.recording import ReadOptions

if TYPE_CHECKING:  # the review server has options, and must not wait for torch
    from afgpu.models.devices import Device

_OF_READING = "lead", "fs", "units", "signals", "encoding", "keep_ids"


@dataclass(frozen=True)
class ScoreOptions:
    """The options of a run. ``beats`` is the extension of annotations to score in place of signals.

    Without a ``model``, signals get ``default`` and beats get ``rr``. ``workers`` processes read
    and judge. A long recording is cut into segments of ``block_s`` seconds. ``flutter`` counts
    as ``other`` or as ``af``. AF is called from a probability of ``threshold``, if one is given.
    With ``times``, results keep when each recording began. With ``details``, they keep each beat's
    inputs and probabilities. With ``sweeps``, they can be decoded again at other thresholds.
    """

    model: str | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    beats: str | None = None
    min_episode_s: float = 30.0
    device: "Device" = None
    workers: int | None = None
    compile: bool = False
    block_s: float = 7200.0
    flutter: str = "other"
    threshold: float | None = None
    times: bool = False
    details: bool = False
    sweeps: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "beats", self.beats and self.beats.lstrip("."))
        if self.workers is not None and self.workers < 1:
            raise UsageError(f"there cannot be {self.workers} workers")
        if self.flutter not in ("other", "af"):
            raise UsageError(f"flutter counts as other or as af; not {self.flutter!r}")
        if self.threshold is not None and not 0 < self.threshold < 1:
            raise UsageError(f"a threshold is a probability between 0 and 1; not {self.threshold}")
        if not 0 <= self.min_episode_s < math.inf:
            raise UsageError(f"the shortest episode cannot last {self.min_episode_s} s")

    def with_settings(self, given: dict[str, Any]) -> "ScoreOptions":
        """Return these options with the :meth:`settings` of a stored run, of any release."""
        return replace(
            self,
            reading=ReadOptions(**{name: given[name] for name in _OF_READING if name in given}),
            beats=given.get("beats"),
            min_episode_s=given.get("min_episode", 30.0),
            flutter=given.get("flutter") or "other",
            threshold=given.get("threshold"),
        )

    def settings(self) -> dict[str, Any]:
        """The options, other than the model, that bear on the results."""
        reading = {name: getattr(self.reading, name) for name in _OF_READING}
        flutter = self.flutter if self.flutter == "af" else None  # as in folders of earlier formats
        return {
            **reading,
            "keep_ids": self.reading.keep_ids or None,
            "beats": self.beats,
            "min_episode": self.min_episode_s,
            "flutter": flutter,
            "threshold": self.threshold,
            "times": self.times or None,
        }
