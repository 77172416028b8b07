"""The one module that training, scoring and export all run."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from afgpu.anfis import ANFIS
from afgpu.dsp.beats import BeatDetector
from afgpu.dsp.padding import row_lengths
from afgpu.dsp.resample import Resample
from afgpu.dsp.windows import whole_rows
from afgpu.errors import UsageError
from afgpu.features.findings.measures import Reading
from afgpu.models.designs import DESIGNS, Design


class Model(nn.Module):
    """Millivolts ``(batch, time)`` at ``self.fs`` to probabilities ``(batch, classes)``.

    Beats are found, ``features`` measures the window, and ``head`` turns the named
    ``inputs`` into logits. :meth:`at` gives the same for another sampling rate.
    """

    columns: Tensor

    def __init__(
        self,
        name: str,
        features: Any,
        head: nn.Module,
        inputs: Sequence[str] | None = None,
        design: Design | None = None,
    ) -> None:
        super().__init__()
        self.name, self.design = name, design or DESIGNS[name]
        self.classes = self.design.classes
        self.fs = float(features.fs)
        self.detector, self.features, self.head = BeatDetector(self.fs), features, head
        known = [spec.name for spec in features.inputs]
        columns = [known.index(column) for column in inputs or known]
        self.inputs = tuple(features.inputs[column] for column in columns)
        self.register_buffer("columns", torch.tensor(columns), persistent=False)
        self.provenance: dict[str, Any] = {}

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.decide(self.measure_rows(x, lengths))

    def measure(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        """``(batch, windows, inputs)`` for windows ``(batch, windows, 2)`` in seconds."""
        return self.features(x, lengths, beats, windows).index_select(-1, self.columns)

    def measure_rows(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The inputs ``(batch, inputs)`` of each row taken whole."""
        windows = whole_rows(row_lengths(x, lengths), self.fs)
        return self.measure(x, lengths, self.detector(x, lengths), windows)[:, 0]

    def of_beats(self, readings: dict[str, Reading]) -> Tensor:
        """The inputs ``(batch, beats, inputs)`` of a beat-by-beat model, around each beat."""
        return self.features.pool(readings).index_select(-1, self.columns)

    def of_windows(self, readings: dict[str, Reading], beats: Tensor, windows: Tensor) -> Tensor:
        """Its inputs ``(batch, windows, inputs)``, with each window pooled whole."""
        return self.features.pool.over(readings, beats, windows).index_select(-1, self.columns)

    def decide(self, inputs: Tensor) -> Tensor:
        """``(..., inputs)`` to probabilities ``(..., classes)``."""
        logits = self.head(inputs.flatten(0, -2))
        return logits.T.softmax(0).T.reshape(list(inputs.shape[:-1]) + [logits.shape[-1]])

    def at(self, fs: float) -> "Pipeline":
        return Pipeline(self, fs).to(self.columns.device).train(self.training)

    def anfis(self) -> ANFIS:
        """The fuzzy network that makes the decision."""
        for module in self.head.modules():
            if isinstance(module, ANFIS):
                return module
        raise UsageError(f"the {self.name} model has no fuzzy rules")

    def has_anfis(self) -> bool:
        return any(isinstance(module, ANFIS) for module in self.head.modules())


class Pipeline(nn.Module):
    """A model behind a resampler: millivolts ``(batch, time)`` at ``fs`` to probabilities."""

    def __init__(self, model: Model, fs: float) -> None:
        super().__init__()
        self.fs, self.classes = float(fs), list(model.classes)
        self.resample, self.model = Resample(fs, model.fs), model

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.probabilities(x, lengths)

    def probabilities(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        y = self.resample(x, lengths)
        return self.model(y, None if lengths is None else self.resample.output_lengths(lengths))
