"""The model that decides for each beat, from its findings."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.anfis import ANFIS
from afgpu.dsp.beats import is_spiky
from afgpu.dsp.layer import arguments_of
from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import row_lengths
from afgpu.dsp.spans import no_spans
from afgpu.dsp.ticks import in_ticks, occurs, seconds, ticks
from afgpu.findings.beat_type import likeliest_types
from afgpu.findings.cuts import USUAL_BAND, Cuts, no_cuts, without_clipped
from afgpu.findings.finding_set import clue_readings
from afgpu.findings.leads import lead_quality, pooled_over_leads
from afgpu.findings.measures import Reading
from afgpu.findings.timing import Timing, timing_of
from afgpu.models.durations import LONGEST_WHOLE_S
from afgpu.models.model import Model, Prepared
from afgpu.models.observation import Calls


class BeatModel(Model):
    """A model whose findings are measured on each beat, and whose ANFIS decides for each."""

    takes_ticks = True

    def feature_options(self) -> dict[str, Any]:
        """List the findings, and the filter only if it is unusual, so that no hash changes."""
        band = arguments_of(self.features.cutter.band)
        return self.features.options | ({} if band == USUAL_BAND else {"band": band})

    def whole_windows(self, lengths: Tensor) -> Tensor:
        return pad(lengths[:, None, None] * in_ticks(1 / self.fs), [1, 0])

    def calls(self, batch: Prepared, long: bool) -> Calls:
        """Decide for each beat and each row. In ``long`` rows, slow findings are read sparsely."""
        readings = self.read(batch, long)
        inputs = self.features.pool.both(readings, batch.beats, batch.windows)
        inputs = inputs.movedim(-1, 0).index_select(0, self.columns).movedim(0, -1)
        probabilities = self.outcome_probabilities(inputs)
        lead = torch.zeros_like(ticks(batch.beats)[:, 0])
        if "lead_quality" in readings:  # the first, in order of merit, that is half as good as any
            quality = readings["lead_quality"].value
            lead = (2 * quality >= quality.amax(1, keepdim=True)).int().argmax(1)
        return Calls(
            probabilities[:, -1],
            probabilities[:, :-1],
            inputs[:, :-1],
            self.beat_types(batch, readings),
            self.heard(batch),
            self.atrial_rates(readings, batch.beats),
            self.p_waves(batch),
            self.ventricular(batch),
            lead,
        )

    def measure(self, batch: Prepared) -> Tensor:
        return self.of_windows(self.read(batch), batch.beats, batch.windows)

    def atrial_rates(
        self,
        readings: dict[str, Reading],
        beats: Tensor,
        least_mv: float = 0.01,
        least_fit: float = 0.8,
    ) -> Tensor:
        """Return the atrial rates, which are 0 where the waves are small or fit no SODS.

        Flutter's is that of the more organised of the two atrial signals.
        """
        if "atrial_mv" not in readings:
            return torch.zeros(list(beats.shape) + [2], device=beats.device)
        fits: list[Tensor] = []
        for name in ["_rate", "_mv", "_fit"]:
            fits += [readings[one + name].value for one in ["atrial", "locked", "fibrillation"]]
        rates, size_mv, fit = torch.stack(fits).chunk(3)
        rates = rates * ((size_mv > least_mv) & (fit > least_fit))
        steadier = readings["locked_damping"].value < readings["atrial_damping"].value
        return torch.stack([rates[2], torch.where(steadier, rates[1], rates[0])], -1)

    def ventricular(self, batch: Prepared) -> Tensor:
        """A detector gives one value for each three frames."""
        detected = batch.detected
        if detected is None:
            return batch.windows[:, :0, 0]
        return detected.ventricular[..., None].expand(-1, -1, 3).flatten(1)

    def p_waves(self, batch: Prepared) -> Tensor:
        return no_spans(batch.beats)[..., 0]

    def first_lead(self, batch: Prepared) -> tuple[Timing, Cuts, dict[str, Reading]]:
        """What the first finding is given, for rows of one lead."""
        x, detected, lost = batch.x.flatten(1), batch.detected, batch.lost
        timing, cuts = self.features.prepare(x, batch.lengths, batch.beats, batch.gaps)
        if lost is not None and self.features.sees_signal:
            cuts = without_clipped(cuts, timing, lost)
        return timing, cuts, clue_readings(timing, None if detected is None else detected.clues)

    def read(
        self, batch: Prepared, sparse: bool = False, apart: bool = False
    ) -> dict[str, Reading]:
        """Every beat's readings. ``sparse`` and ``apart`` are as for ``FindingSet.some``."""
        detected = batch.detected
        if batch.x.dim() == 2 or batch.x.shape[1] == 1:
            timing, cuts, found = self.first_lead(batch)
            return self.features.some(0, self.features.count, timing, cuts, found, sparse, apart)
        assert detected is not None
        return self._read_leads(batch, detected.clues, detected.trust, sparse, apart)

    def cut_leads(self, batch: Prepared, leads: int) -> tuple[Timing, Cuts]:
        """Return each lead as a row of its own, cut at the beats that the leads share."""
        gaps, lengths, lost = batch.gaps, batch.lengths, batch.lead_gaps
        lengths = None if lengths is None else each_lead(lengths, leads)
        lost = None if lost is None else lost.flatten(0, 1)
        timing = timing_of(
            each_lead(batch.beats, leads), None if gaps is None else each_lead(gaps, leads)
        )
        cuts = self.features.cutter(batch.x.flatten(0, -2), lengths, timing, lost)
        return timing, cuts if lost is None else without_clipped(cuts, timing, lost)

    def _read_leads(
        self, batch: Prepared, clues: Tensor, trust: Tensor, sparse: bool, apart: bool
    ) -> dict[str, Reading]:
        """Each lead is read at the shared beats. ``lead_quality`` is ``(batch, leads)``."""
        timing, cuts = self.cut_leads(batch, trust.shape[1])
        split = self.features.by_lead
        found = self.features.some(
            0, split, timing, cuts, clue_readings(timing, clues), sparse, apart
        )
        quality, present = lead_quality(cuts, found, trust), occurs(batch.beats)[:, None]
        pooled = pooled_over_leads(found, quality, self.features.lowest_lead.split())
        shared = timing_of(batch.beats, batch.gaps)
        pooled = self.features.some(
            split, self.features.count, shared, no_cuts(batch.beats), pooled, False, apart
        )
        mean = (quality * present).sum(-1) / present.sum(-1).clamp_min(1)
        pooled["lead_quality"] = Reading(mean, trust)
        return pooled

    def of_beats(self, readings: dict[str, Reading]) -> Tensor:
        """The inputs ``(batch, beats, inputs)``, pooled around each beat."""
        return (
            self.features.pool(readings).movedim(-1, 0).index_select(0, self.columns).movedim(0, -1)
        )

    def of_windows(self, readings: dict[str, Reading], beats: Tensor, windows: Tensor) -> Tensor:
        """The inputs ``(batch, windows, inputs)``, with each window pooled whole."""
        return self.features.pool.over(readings, beats, windows).index_select(-1, self.columns)

    def beat_types(self, batch: Prepared, readings: dict[str, Reading]) -> Tensor:
        """Return each beat's type, ``(batch, beats)``, numbered as in :class:`Calls`."""
        if "n_beats" not in readings:
            return torch.full_like(batch.beats, 3, dtype=torch.int8)
        types = likeliest_types(readings).to(torch.int8)
        return (types + (types == 3)).masked_fill(types < 0, 3)

    def heard(self, batch: Prepared, reach_s: float = 15.0) -> Tensor:
        """Return which beats are a heart's. A model that was never taught noise also finds hum."""
        if self.knows_noise or batch.x is batch.beats:
            return occurs(batch.beats)
        first = batch.x[:, 0] if batch.x.dim() == 3 else batch.x
        band, at = self.detector.qrs_band(first, batch.lengths), seconds(batch.beats)
        ends = row_lengths(band, batch.lengths)[:, None, None] / self.fs
        around = torch.stack([at - reach_s, at + reach_s], -1).clamp_min(0.0).minimum(ends)
        return is_spiky(band, around, self.fs)

    def inputs_at(self, batch: Prepared, beat: int | None) -> tuple[Tensor, dict[str, Reading]]:
        readings = self.read(batch, batch.x.shape[-1] > LONGEST_WHOLE_S * self.fs)
        if beat is None:
            return self.of_windows(readings, batch.beats, batch.windows)[:, 0], readings
        return self.of_beats(readings)[:, beat], readings

    def head_options(self) -> dict[str, Any]:
        return self.anfis().options() if self.has_anfis() else {}

    def restore_head(self, options: dict[str, Any], state: dict[str, Tensor]) -> None:
        self.head = ANFIS.restore(options, state)
