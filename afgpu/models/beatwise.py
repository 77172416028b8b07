"""The model that decides for each beat, from its findings."""

from typing import Any

import torch
from torch import Tensor, nn

from afgpu.anfis import ANFIS
from afgpu.dsp.beats import is_spiky
from afgpu.dsp.padding import row_lengths
from afgpu.findings.measures import Reading
from afgpu.models.deployed import DeployedWithEpisodes
from afgpu.models.model import Model, Prepared


class BeatModel(Model):
    """Its ``features`` are an ``Examination``, and its head is an ANFIS."""

    format_version = 3

    def outputs(self, batch: Prepared, whole: bool) -> list[Tensor]:
        """Each window's probabilities if ``whole``; the beats, theirs, their types; the gaps."""
        readings, nothing, gaps = self.read(batch), batch.windows[:, :0], batch.gaps
        overall = nothing
        if whole:
            overall = self.decide(self.of_windows(readings, batch.beats, batch.windows))
        by_beat, types = self.decide(self.of_beats(readings)), self.beat_types(batch, readings)
        return [overall, batch.beats, by_beat, types, nothing if gaps is None else gaps]

    def read(self, batch: Prepared) -> dict[str, Reading]:
        return self.features.read(batch.x, batch.lengths, batch.beats, batch.gaps, batch.lost)

    def of_beats(self, readings: dict[str, Reading]) -> Tensor:
        """The inputs ``(batch, beats, inputs)``, pooled around each beat."""
        return self.features.pool(readings).index_select(-1, self.columns)

    def of_windows(self, readings: dict[str, Reading], beats: Tensor, windows: Tensor) -> Tensor:
        """The inputs ``(batch, windows, inputs)``, with each window pooled whole."""
        return self.features.pool.over(readings, beats, windows).index_select(-1, self.columns)

    def beat_types(
        self, batch: Prepared, readings: dict[str, Reading], reach_s: float = 15.0
    ) -> Tensor:
        """``(batch, beats)``: 0 to 2 for N, S and V, 3 for no beat, and -1 if none is typed.

        For a model that was never taught noise, what was found in hiss or hum is no beat.
        """
        beats = batch.beats
        types = torch.full_like(beats, -1, dtype=torch.int8)
        if "n_beats" in readings:
            names = ["n_beats", "s_beats", "v_beats", "false_beats"]
            types = torch.stack([readings[name].value for name in names], -1).argmax(-1).to(types)
        if self.knows_noise or batch.x is beats:
            return types
        band = self.detector.band(batch.x, batch.lengths)
        ends = row_lengths(band, batch.lengths)[:, None, None] / self.fs
        around = torch.stack([beats - reach_s, beats + reach_s], -1).clamp_min(0.0).minimum(ends)
        return types.masked_fill(~is_spiky(band, around, self.fs), 3)

    def inputs_at(self, batch: Prepared, beat: int | None) -> tuple[Tensor, dict[str, Reading]]:
        readings = self.read(batch)
        if beat is None:
            return self.of_windows(readings, batch.beats, batch.windows)[:, 0], readings
        return self.of_beats(readings)[:, beat], readings

    def deployed(self, fs: float) -> nn.Module:
        return DeployedWithEpisodes(self, fs)

    def head_options(self) -> dict[str, Any]:
        return self.anfis().options() if self.has_anfis() else {}

    def restore_head(self, options: dict[str, Any], state: dict[str, Tensor]) -> None:
        self.head = ANFIS.restore(options, state)
