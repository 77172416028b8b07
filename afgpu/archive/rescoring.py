"""Scoring a recording again just as a results folder's run did."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afgpu.analysis.options import ScoreOptions
from afgpu.errors import AfgpuError, UsageError
from afgpu.io.reader import open_recording
from afgpu.io.recording import AnyRecording, Channel, Recording, leads_of

if TYPE_CHECKING:
    from afgpu.batching.analyser import Analyser
    from afgpu.models.model import Model


@dataclass(frozen=True)
class Scoring:
    """How a results folder was scored. ``name`` and ``sha256`` are its model's."""

    options: ScoreOptions
    name: str = ""
    sha256: str = ""
    beats_alone: bool = False

    @classmethod
    def of_run(cls, run: dict[str, Any], options: ScoreOptions) -> "Scoring":
        """``options`` give only the device, and where the model is if it is not a shipped one."""
        name, sha256 = run["model"]["name"], run["model"]["sha256"]
        own = options.with_settings(run["options"])
        return cls(own, name, sha256, run.get("beats_alone", name == "rr"))

    def analyser(self, given: "Model | None" = None) -> "Analyser":
        """With the very model that made the calls, or its reasons would be another's."""
        from afgpu.batching.analyser import Analyser
        from afgpu.models.checkpoint import load, with_hash
        from afgpu.models.designs import DESIGNS

        if not self.sha256:
            return Analyser(self.options)
        if given is None and (self.options.model or self.name in DESIGNS):
            given = load(self.options.model or self.name, self.options.device)
        if given is None or (model := with_hash(self.sha256, given)) is None:
            raise UsageError("these results are of another model; name its file with --model")
        return Analyser(self.options, model)

    def open(self, path: Path) -> AnyRecording:
        """With all its leads, even if --lead chose one."""
        reading = replace(self.options.reading, intervals=self.beats_alone)
        chosen = open_recording(path, reading, self.options.beats)
        if not (reading.lead and isinstance(chosen, Recording)):
            return chosen
        try:
            others = leads_of(open_recording(path, replace(reading, lead=None), None))
        except AfgpuError:
            return chosen
        named = (one for one in others if isinstance(one, Channel) and one.name != chosen.lead)
        return replace(chosen, leads=(*chosen.leads, *named))
