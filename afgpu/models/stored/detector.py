"""A detector that weighs each peak of the QRS energy with a network, and the model that has it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d

from afgpu.dsp.candidates import Candidates
from afgpu.dsp.leads import each_lead, joint_gains
from afgpu.dsp.padding import ceil_div, compact, occupied_width, row_lengths
from afgpu.dsp.ticks import in_ticks, never, seconds
from afgpu.findings.cuts import FS
from afgpu.findings.timing import earlier, later, near_gap
from afgpu.models.beatwise import BeatModel
from afgpu.models.detectors import Detected, only_beats
from afgpu.models.model import Design
from afgpu.models.stored.qrs import QRSNetwork
from afgpu.models.stored.ventricles import VentricularNetwork


class Weighed(NamedTuple):
    """Every candidate's ticks, ``(batch, slots)``; and what each of ``batch * leads`` makes of it.

    ``sizes`` are heights over the beats' level, and are 0 in unused slots and in a lead's gaps.
    """

    times: Tensor
    log_odds: Tensor
    sizes: Tensor
    trust: Tensor
    ventricular: Tensor


class LearnedDetector(nn.Module):
    """Millivolts ``(batch, time)`` or ``(batch, leads, time)`` at 100 Hz to beats, as
    :class:`BeatDetector` gives them.

    The leads' envelopes make one list of candidates. Each lead weighs every candidate by itself,
    and the leads then vote. The options are those of :class:`QRSNetwork`.
    """

    def __init__(self, width: int = 24, wavelet: str = "sym4", learnable: bool = True) -> None:
        super().__init__()
        self.candidates = Candidates(FS)
        self.cell = self.candidates.cell
        self.qrs, self.ventricles = QRSNetwork(width, wavelet, learnable), VentricularNetwork()
        # A QRS may be too small to see in one lead, so a lead's no counts for less than its yes.
        self.least_vote, self.most_vote = -5.0, 8.0
        self.refractory = in_ticks(0.19)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return seconds(self.detect(x, lengths).beats)

    @torch.jit.export
    def weigh(self, x: Tensor, lengths: Tensor | None) -> Weighed:
        """Return the candidate beats of ``(batch, leads, time)``, with the network's verdicts."""
        leads, find = x.shape[1], self.candidates
        rows, counts = x.flatten(0, 1), None if lengths is None else each_lead(lengths, leads)
        joint = energy = find.envelope(rows, counts)
        trust = x.new_ones([x.shape[0], leads])
        if leads > 1:
            by_lead = energy.unflatten(0, [-1, leads])
            gains, trust = joint_gains(
                by_lead, ceil_div(row_lengths(x, lengths), self.cell), find.floor_mv
            )
            joint = (gains * by_lead).sum(1)
        cells = find.summits(joint)
        times, heights = find.times_and_heights(joint, cells)
        own_times, used = times, each_lead(cells >= 0, leads)
        if leads > 1:
            cells = find.nearest_summits(energy, each_lead(cells, leads))
            own_times, heights = find.times_and_heights(energy, cells)
            used = used & (heights > find.dead_mv)
        frame = (cells // find.frame).clamp_min(0).expand(3, -1, -1)
        levels = find.levels(energy, row_lengths(rows, counts), leads > 1).gather(2, frame)
        log_odds = self.qrs(rows, counts, own_times, heights * used, levels)
        sizes = (heights / levels[:2].amax(0).clamp_min(1e-6)).clamp(1e-6, 2.0) * used
        return Weighed(times, log_odds, sizes, trust, self.ventricles(rows, counts, energy))

    @torch.jit.export
    def detect(self, x: Tensor, lengths: Tensor | None) -> Detected:
        with torch.no_grad():
            x = x[:, None] if x.dim() == 2 else x
            times, log_odds, sizes, trust, ventricular = self.weigh(x, lengths)
            leads, votes = x.shape[1], log_odds
            used = (sizes.unflatten(0, [-1, leads]) > 0).any(1)
            if leads > 1:
                recorded = (sizes > 0).unflatten(0, [-1, leads])
                votes = self._voted(log_odds.unflatten(0, [-1, leads]), recorded, trust)
                by_lead = ventricular.unflatten(0, [-1, leads]) * trust[..., None]
                ventricular = by_lead.sum(1) / trust.sum(1, True).clamp_min(1e-3)
            is_beat = self._chosen(times, votes * used)
            slots = torch.arange(times.shape[1], device=x.device).expand_as(times)
            slot = compact(slots, is_beat, -1.0, occupied_width(is_beat))
            unused, slot = slot < 0, slot.clamp_min(0)
            beats = times.gather(1, slot).masked_fill(unused, never())
            following = torch.where(used & ~is_beat, is_beat.cumsum(1), times.shape[1])
            clues = _clues(log_odds, sizes, each_lead(following, leads), each_lead(slot, leads))
            return Detected(beats, clues, trust, ventricular)

    @torch.jit.export
    def qrs_band(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return self.candidates.in_band(x, lengths, 0, x.shape[-1])

    def _chosen(self, times: Tensor, votes: Tensor) -> Tensor:
        """Of two that are too close for any heart, such as the ends of a broad QRS, the surer."""
        close, surer = times - earlier(times) < self.refractory, votes > earlier(votes)
        outdone = (close & ~surer) | later(close & surer)
        return (votes > 0) & ~outdone

    def _voted(self, log_odds: Tensor, recorded: Tensor, trust: Tensor) -> Tensor:
        """A lead has a say where it sees some QRS nearby, and so none where it has come off."""
        probabilities = (log_odds.sigmoid() * recorded)[:, :, None]
        sees = max_pool2d(probabilities, [1, 5], [1, 1], [0, 2])[:, :, 0].add(0.02) * recorded
        return (log_odds.clamp(self.least_vote, self.most_vote) * sees * trust[..., None]).sum(1)


def without_lone_p_waves(detected: Detected, lost: Tensor, longest_pr_s: float = 0.25) -> Detected:
    """A P wave whose QRS was lost can pass for a beat, but not for a sure one in any lead."""
    beats, leads = detected.beats, detected.trust.shape[1]
    unsure = detected.clues[..., 0].unflatten(0, [-1, leads]).amin(1) > 0.5  # log-odds under 6
    return only_beats(detected, ~(unsure & near_gap(beats, 0.0, longest_pr_s, lost)))


def _clues(log_odds: Tensor, sizes: Tensor, following: Tensor, slot: Tensor) -> Tensor:
    """For each beat: how sure it is, and what was passed over since the one before.

    For a candidate that was passed over, ``following`` is the next beat; for the rest, past all.
    """
    amounts = torch.stack([log_odds.sigmoid(), sizes.square()])
    sums = amounts.new_zeros([2, amounts.shape[1], amounts.shape[2] + 1])
    sums = sums.scatter_add(2, following.expand(2, -1, -1), amounts)[..., : slot.shape[1]]
    unsure = 2 - log_odds.gather(1, slot).clamp(-8.0, 8.0) / 4
    return torch.cat([unsure[None], (sums * 50 + 1).log() / 2]).movedim(0, -1)


class CandidateModel(BeatModel):
    """The ``default`` of format 3, whose beats a :class:`LearnedDetector` finds."""

    def new_detector(self, design: Design) -> nn.Module:
        return LearnedDetector(**design.detector or {}).requires_grad_(False)

    def detected(self, x: Tensor, lengths: Tensor | None, lost: Tensor | None) -> Detected:
        detected = self.detector.detect(x, lengths)
        return detected if lost is None else without_lone_p_waves(detected, lost)
