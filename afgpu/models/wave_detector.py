"""From the wave network's logits for each lead to one recording's marks, beats and P waves."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad

from afgpu.dsp.leads import agreement, each_lead
from afgpu.dsp.padding import compact, occupied_width
from afgpu.dsp.spans import overlaps, span_lengths
from afgpu.dsp.ticks import in_ticks, nearest_samples, never, of_samples, seconds, ticks
from afgpu.dsp.windows import chosen_steps, cut
from afgpu.findings.beat_type import type_readings
from afgpu.findings.cuts import FS
from afgpu.findings.marks import COARSE_FRAME, FRAME, Marks
from afgpu.findings.measures import Reading
from afgpu.findings.timing import Timing
from afgpu.models.wave_network import LeadLogits, WaveNetwork


class MarkedLeads(NamedTuple):
    """The ``logits`` of ``batch * leads`` rows, and the marks pooled over each recording's leads.

    ``beat_logits`` is ``(batch, frames, 2)``: the log-odds of a beat, and the frames from there to
    it. ``rhythms`` is ``(batch, coarse frames, 4)``: the log-odds of flutter, of noise, of an
    abnormality and of a ventricular rhythm.
    """

    logits: LeadLogits
    marks: Marks
    beat_logits: Tensor
    rhythms: Tensor


def _peaks(score: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """For each four frames: the highest, and its score if none within ``reach`` is higher."""
    highest = max_pool1d(score[:, None], 2 * reach + 1, 1, reach)[:, 0]
    score, place = score.masked_fill(score < highest, -99.0).unflatten(1, [-1, 4]).max(-1)
    return place + torch.arange(0, 4 * place.shape[1], 4, device=place.device), score


def over_leads(values: Tensor, weights: Tensor) -> Tensor:
    """Sum ``(batch * leads, n, k)`` over leads, by weights ``(batch, leads, m)`` of n / m steps."""
    if weights.shape[1] == 1:
        return values
    by_lead = values.reshape(list(weights.shape) + [-1]) * weights[..., None]
    return by_lead.sum(1).view(weights.shape[0], -1, values.shape[-1])


class WaveDetector(nn.Module):
    """Millivolts ``(batch, time)`` or ``(batch, leads, time)`` at 100 Hz to beats, as
    :class:`BeatDetector` gives them. The options are those of :class:`WaveNetwork`.

    The network reads each lead by itself. A lead then counts where it was recorded, is not noisy
    and shows some QRS nearby, if its beats are those of the others.
    """

    around: Tensor

    def __init__(self, widths: tuple[int, int, int] = (32, 48, 64), wavelet: str = "db2") -> None:
        super().__init__()
        self.network = WaveNetwork(widths, wavelet)
        self.fs, self.cell, self.coarse_frame = FS, FRAME, COARSE_FRAME
        self.register_buffer("around", torch.arange(-2.0, 3.0), persistent=False)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return seconds(self.beats(self.mark(x, lengths, None)))

    @torch.jit.export
    def mark(self, x: Tensor, lengths: Tensor | None, lead_gaps: Tensor | None) -> MarkedLeads:
        leads = x.shape[1] if x.dim() == 3 else 1
        counts = None if lengths is None else each_lead(lengths, leads)
        recorded: Tensor | None = None
        if lead_gaps is not None:
            # A lead may be one column of a print, and so be missing for most of the time.
            count = (x.shape[-1] + self.coarse_frame - 1) // self.coarse_frame
            recorded = (self._share_lost(lead_gaps, count, 1) < 1).float()
        return self.pool(self.network(x.flatten(0, -2), counts, recorded), leads, lead_gaps)

    def _share_lost(self, lead_gaps: Tensor, count: int, reach: int) -> Tensor:
        """``(batch * leads, count)``: of each coarse frame, with ``reach`` more either side."""
        gaps, frame = ticks(lead_gaps).flatten(0, 1), in_ticks(self.coarse_frame / self.fs)
        starts = frame * torch.arange(count, device=gaps.device).expand(gaps.shape[0], -1)
        around = torch.stack(
            [(starts - reach * frame).clamp_min(0), starts + (reach + 1) * frame], -1
        )
        return overlaps(around, gaps) / span_lengths(around)

    def pool(self, logits: LeadLogits, leads: int, lead_gaps: Tensor | None) -> MarkedLeads:
        by_lead, weights = logits.waves, logits.coarse_present[:, None]
        if leads > 1:
            weights = self._lead_weights(logits, leads, lead_gaps)
            # A QRS may be too small to see in a lead, so its no counts for less than its yes.
            votes = by_lead[..., 4:5].clamp_min(-4.0)
            by_lead = torch.cat([by_lead[..., :4], votes, by_lead[..., 5:]], -1)
        pooled = over_leads(by_lead, weights).mT.contiguous()
        present = logits.present[::leads, None]
        waves = pooled[:, :4].softmax(1)[:, 1:] * present
        signals = logits.signal.unflatten(0, [-1, leads])
        rhythms = self._rhythms(logits.rhythms, weights)
        marks = Marks(waves.mT, self._p_waves(waves[:, 0], rhythms[..., 1]), signals, weights)
        beat_logits = pooled[:, 4:].masked_fill(present == 0, -9.0).mT
        return MarkedLeads(logits, marks, beat_logits, rhythms)

    def _rhythms(self, by_lead: Tensor, weights: Tensor) -> Tensor:
        """Flutter shows in a few leads, so their mean would hide it. The clearest count most."""
        flutter = by_lead[..., 2:3] - torch.logaddexp(by_lead[..., :1], by_lead[..., 1:2])
        if weights.shape[1] > 1:
            flutter = over_leads(flutter.clamp(-20.0, 20.0).exp(), weights).log()
        return torch.cat([flutter, over_leads(by_lead[..., 3:], weights)], -1)

    def _lead_weights(self, logits: LeadLogits, leads: int, gaps: Tensor | None) -> Tensor:
        beats = (logits.waves[..., 4].sigmoid() * logits.present)[:, None]
        sees_beats = max_pool1d(beats, 80, 16, 32)[:, 0] + 0.02
        quality = sees_beats * (torch.sigmoid(-logits.rhythms[..., 3] - 2) + 1e-4)
        recorded = logits.coarse_present
        if gaps is not None:
            missing = (self._share_lost(gaps, quality.shape[1], 0) > 0).float()
            quality, recorded = quality * (1.001 - missing), recorded * (1 - missing)
        # A file may hold a signal that is not of this heart, such as a second patient's.
        by_frame = (
            (recorded * (sees_beats > 0.5)).repeat_interleave(16, 1).unflatten(0, [-1, leads])
        )
        quality, peaks = quality.unflatten(0, [-1, leads]), max_pool1d(beats, 3, 1, 1)[:, 0]
        agrees = agreement(peaks.view_as(by_frame), quality.mean(-1), by_frame)
        quality = (quality * (agrees[..., None] + 1e-4)).detach()
        return quality / quality.sum(1, keepdim=True)

    def _ticks(self, frames: Tensor, offsets: Tensor) -> Tensor:
        middle = (self.cell - 1) / 2
        return of_samples(self.cell * frames, self.cell * offsets + middle, self.fs).clamp_min(0)

    def _p_waves(self, marks: Tensor, noise: Tensor) -> Tensor:
        """Each is the centre of a mark that is likelier than not in two frames, and is readable."""
        readable = (-max_pool1d(noise[:, None], 3, 1, 1)).sigmoid().mT
        probabilities = (marks.unflatten(1, [noise.shape[1], -1]) * readable).flatten(1).detach()
        wide = pad(probabilities, [0, 1])
        frames, score = _peaks(wide[:, 1:] + wide[:, :-1], 4)
        found = score > 1.0
        frames = compact(frames, found, -9.0, occupied_width(found))
        near = cut(probabilities, frames - 2, 5)
        offsets = (near * self.around).sum(-1) / (near.sum(-1) + 1e-6)
        return self._ticks(frames, offsets).masked_fill(frames < 0, never())

    @torch.jit.export
    def beats(self, marked: MarkedLeads) -> Tensor:
        """Return the beats, ``(batch, slots)`` in ticks. No two are within about 160 ms."""
        log_odds, offsets = marked.beat_logits.detach().unbind(-1)
        frames, score = _peaks(log_odds, 3)
        times = self._ticks(frames, offsets.gather(1, frames).clamp(-1.5, 1.5))
        return compact(times, score > 0, float(never()), occupied_width(score > 0, True))

    @torch.jit.export
    def readings(self, marked: MarkedLeads, timing: Timing) -> dict[str, Reading]:
        """The beats' types, and the marks of noise, flutter and abnormality at each beat."""
        weights, present = marked.marks.lead_weights, timing.present.float()
        samples = nearest_samples(timing.times, self.fs).clamp(0, marked.marks.signals.shape[2] - 1)
        coarse, leads = samples // self.coarse_frame, weights.shape[1]
        times, shown, counts, known, log, usual = [each_lead(part, leads) for part in timing]
        types = self.network.typer(marked.logits, Timing(times, shown, counts, known, log, usual))
        if leads > 1:
            types = over_leads(types, weights.gather(2, coarse[:, None].expand(-1, leads, -1)))
        false = (-marked.beat_logits[..., 0].gather(1, samples // self.cell)).sigmoid()
        found = type_readings(torch.cat([types.softmax(-1), false[..., None]], -1), timing.present)
        at_beats = chosen_steps(marked.rhythms, coarse).unbind(-1)
        for at, name in enumerate(["flutter_waves", "noise", "abnormal"]):
            found[name] = Reading(at_beats[at], present)
        return found
