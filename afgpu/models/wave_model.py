"""The default model: one network marks the waves, findings measure the marks, and rules decide."""

import torch
from torch import Tensor, nn

from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import compact, row_lengths
from afgpu.dsp.ticks import never, occurs, seconds
from afgpu.findings.cuts import Cuts, intact_beats, without_clipped
from afgpu.findings.leads import lead_quality, pooled_over_leads
from afgpu.findings.marks import Marks, for_each_lead
from afgpu.findings.measures import Reading
from afgpu.findings.timing import Timing, gaps_that_matter, near_gap, timing_of
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Design, Prepared
from afgpu.models.wave_detector import MarkedLeads, WaveDetector, over_leads


def _marked(batch: Prepared) -> MarkedLeads:
    marked = batch.marked
    assert marked is not None
    return marked


def _with_marks(cuts: Cuts, marks: Marks) -> Cuts:
    """For users' findings, whose times are in seconds."""
    signal, own, template, scale, likeness, intact, _ = cuts
    waves, p_waves, signals, weights = marks
    in_seconds = Marks(waves, seconds(p_waves), signals, weights)
    return Cuts(signal, own, template, scale, likeness, intact, in_seconds)


class WaveModel(BeatModel):
    """A model whose :class:`WaveDetector` reads the signal once, for all the findings.

    Beats are cut out of the signal only for a finding that needs that, such as a user's.
    """

    def new_detector(self, design: Design) -> nn.Module:
        return WaveDetector(**design.detector or {})

    def prepare(
        self,
        x: Tensor,
        lengths: Tensor | None,
        windows: Tensor,
        lost: Tensor | None,
        lead_gaps: Tensor | None = None,
    ) -> Prepared:
        batch = Prepared(x, lengths, windows, windows, None, lost, None, lead_gaps)
        return self.with_beats(batch, self.detector.mark(x, lengths, lead_gaps))

    def with_beats(self, batch: Prepared, marked: MarkedLeads) -> Prepared:
        """Pick the beats from the marks, and leave out those that a gap cuts."""
        x, lengths, _, windows, _, lost, _, lead_gaps, _ = batch
        beats = self.detector.beats(marked)
        gaps: Tensor | None = None
        if lost is not None:
            breaks = gaps_that_matter(beats, lost)
            beats = compact(beats, ~near_gap(beats, 0.04, 0.04, breaks), float(never()))
            gaps = seconds(breaks) if windows.is_floating_point() else breaks
        beats = seconds(beats) if windows.is_floating_point() else beats
        return Prepared(x, lengths, beats, windows, gaps, lost, None, lead_gaps, marked)

    def first_lead(self, batch: Prepared) -> tuple[Timing, Cuts, dict[str, Reading]]:
        marked, lost = _marked(batch), batch.lost
        timing, cuts = self.features.prepare(
            batch.x.flatten(1), batch.lengths, batch.beats, batch.gaps
        )
        cuts = cuts if lost is None else without_clipped(cuts, timing, lost)
        return timing, _with_marks(cuts, marked.marks), self.detector.readings(marked, timing)

    def with_marks_alone(self, batch: Prepared) -> tuple[Timing, Cuts]:
        """What the shipped findings are given: no beat is cut out."""
        timing, x = timing_of(batch.beats, batch.gaps), batch.x
        intact = intact_beats(timing, row_lengths(x, batch.lengths), batch.gaps)
        return timing, Cuts(x, x, x, x, x, intact, _marked(batch).marks)

    def read(
        self, batch: Prepared, sparse: bool = False, apart: bool = False
    ) -> dict[str, Reading]:
        marked, uncut = _marked(batch), self.features.uncut
        timing, cuts = self.with_marks_alone(batch)
        weights = marked.marks.lead_weights
        found = self.detector.readings(marked, timing)
        found = self.features.some(0, uncut, timing, cuts, found, False, apart)
        if uncut < self.features.count:
            found.update(self._read_cut_beats(batch, found, sparse, apart))
        if weights.shape[1] > 1:
            shares = (weights * marked.logits.coarse_present[:: weights.shape[1], None]).sum(-1)
            found["lead_quality"] = Reading(shares, shares)
        return found

    def _read_cut_beats(
        self, batch: Prepared, found: dict[str, Reading], sparse: bool, apart: bool
    ) -> dict[str, Reading]:
        """The readings of the findings that see one lead at a time, pooled over the leads."""
        marks = _marked(batch).marks
        leads, first, last = marks.signals.shape[1], self.features.uncut, self.features.count
        if leads == 1:
            timing, cuts, _ = self.first_lead(batch)
            return self.features.some(first, last, timing, cuts, found, sparse, apart)
        timing, cuts = self.cut_leads(batch, leads)
        cuts = _with_marks(cuts, for_each_lead(marks, leads))
        by_lead = {
            name: Reading(each_lead(one.value, leads), each_lead(one.weight, leads))
            for name, one in found.items()
        }
        by_lead = self.features.some(first, last, timing, cuts, by_lead, sparse, apart)
        quality = lead_quality(cuts, by_lead, marks.lead_weights.mean(-1))
        return pooled_over_leads(by_lead, quality, self.features.lowest_lead.split())

    def beat_types(self, batch: Prepared, readings: dict[str, Reading]) -> Tensor:
        types = [readings[name].value for name in ["n_beats", "s_beats", "v_beats"]]
        return torch.stack(types).max(0).indices.to(torch.int8)

    def heard(self, batch: Prepared, reach_s: float = 15.0) -> Tensor:
        return occurs(batch.beats)

    def atrial_rates(
        self,
        readings: dict[str, Reading],
        beats: Tensor,
        least_mv: float = 0.0,
        least_fit: float = 0.0,
    ) -> Tensor:
        rate = torch.zeros_like(readings["noise"].value)
        if "shown_atrial_rate" in readings:
            rate = readings["shown_atrial_rate"].value
        return torch.stack([rate, rate], -1)

    def ventricular(self, batch: Prepared) -> Tensor:
        return _marked(batch).rhythms[..., 3]

    def marks(self, batch: Prepared) -> tuple[Tensor, Tensor]:
        marked = _marked(batch)
        return marked.marks.waves, over_leads(marked.logits.context, marked.marks.lead_weights)

    def p_waves(self, batch: Prepared) -> Tensor:
        return _marked(batch).marks.p_waves

    def inputs_at(self, batch: Prepared, beat: int | None) -> tuple[Tensor, dict[str, Reading]]:
        """Return one decision's inputs. The signal is marked again, so that gradients reach it."""
        marked = self.detector.mark(batch.x, batch.lengths, batch.lead_gaps)
        return super().inputs_at(batch._replace(marked=marked), beat)
