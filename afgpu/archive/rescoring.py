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

WITHOUT_MODEL = "Another model made these calls. To see its rules, give its file as --model."


@dataclass(frozen=True)
class Scoring:
    """How a results folder was scored. ``name`` and ``sha256`` are its model's."""

    options: ScoreOptions
    name: str = ""
    sha256: str = ""
    beats_alone: bool = False

    @classmethod
    def of_run(cls, run: dict[str, Any], options: ScoreOptions) -> "Scoring":
        """Read a run.json. ``options`` give only the device, and any model that was named."""
        name, sha256 = run["model"]["name"], run["model"]["sha256"]
        own = options.with_settings(run["options"])
        return cls(own, name, sha256, run.get("beats_alone", name == "rr"))

    def analyser(self, given: "Model | None" = None) -> "Analyser":
        """Return an analyser with the run's model, or else with the shipped one most like it.

        Raises:
            UsageError: If a model was named, and is not the run's.
        """
        from afgpu.batching.analyser import Analyser
        from afgpu.models.checkpoint import load
        from afgpu.models.designs import DESIGNS

        if not self.sha256:
            return Analyser(self.options)
        name = self.name if self.name in DESIGNS else "rr" if self.beats_alone else "default"
        model = given or load(self.options.model or name, self.options.device)
        if (given or self.options.model) and not self.is_of(model):
            raise UsageError("these results are of another model than the one given as --model")
        return Analyser(self.options, model)

    def is_of(self, model: "Model") -> bool:
        """Return whether this very model made the calls. No other can give their reasons."""
        from afgpu.models.checkpoint import model_hash

        return self.sha256 in ("", model_hash(model))

    def open(self, path: Path) -> AnyRecording:
        """Open a recording as the run did, but with all its leads even if --lead chose one."""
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
