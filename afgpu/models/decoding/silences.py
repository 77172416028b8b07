"""Telling what a stretch without beats is: a pause, a ventricular rhythm, or hidden beats."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.decoding import viterbi
from afgpu.dsp.medians import running_median
from afgpu.dsp.padding import nothing_in
from afgpu.dsp.spans import (
    inside,
    no_spans,
    places,
    runs,
    selected,
    span_lengths,
    totals_in,
    union,
    without,
)
from afgpu.dsp.ticks import in_ticks, never, occurs
from afgpu.models.durations import FRAME_S, PAUSE_S, SHORTEST_S
from afgpu.models.observation import BeatSeries, Observation, intervals, kept_beats
from afgpu.models.swings import usual_heights


class Silences(NamedTuple):
    """The ``beats`` without those that were only the waves of a pause; and then spans.

    Beats may be ``hidden`` in any silence that is no gap. A pause has ``waves`` if P waves go on in
    it, and is ``sure`` unless it is more likely a lead that came off; those two are masks. So is
    ``false_pauses``, of each beat that ends an interval with an overload or a wave a third of a
    beat's size.
    """

    beats: BeatSeries
    hidden: Tensor
    ventricular: Tensor
    pauses: Tensor
    waves: Tensor
    sure: Tensor
    false_pauses: Tensor


class SilenceFinder(nn.Module):
    """An :class:`Observation` to its :class:`Silences`."""

    costs: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.frame, self.pause, self.sustained = map(in_ticks, (FRAME_S, PAUSE_S, SHORTEST_S))
        self.loud, self.faint = 0.45, 0.3  # of a usual beat's height; a P wave is seldom a third
        self.usual_mv = 0.5  # that height, in a recording without a clear beat
        self.beside = in_ticks(0.2)  # of a beat, which stays analysed when its silence is not
        self.longest_blank = in_ticks(60.0)
        self.surest = 4.0  # the most that a frame's log-odds of a ventricular rhythm count
        self.register_buffer("costs", 9 - 9 * torch.eye(2), persistent=False)

    def forward(self, seen: Observation) -> Silences:
        beats, frames = seen.beats, seen.frames
        ventricular = self._ventricular(seen)
        hidden = no_spans(beats.times)
        pauses = no_spans(beats.times)
        between = intervals(beats.times, seen.durations)
        has_silence = not nothing_in(span_lengths(between) >= self.pause)
        if has_silence:
            beats = kept_beats(beats, ~self._in_a_standstill(beats, between))
            between = intervals(beats.times, seen.durations)
        usual = usual_heights(beats.heights, beats.times, ~beats.noisy, frames.times)
        swings = frames.swings / torch.where(usual > 0, usual, self.usual_mv) * occurs(frames.times)
        if has_silence:
            silent = selected(between, span_lengths(between) >= self.pause)
            noisy = runs(swings > self.loud, frames.times, frames.times + self.frame)
            # The network is late to see that a ventricular rhythm has ended.
            starts, ends = ventricular.unbind(-1)
            surely = torch.stack([starts, ends - 3 * self.frame * occurs(ends)], -1)
            pauses = without(silent, union([seen.gaps, noisy, surely]))
            pauses = selected(pauses, span_lengths(pauses) >= self.pause)
            ventricular, hidden = without(ventricular, pauses), self._hidden(silent, seen)
        # Before the first beat, only waves tell a pause from a late start.
        first = beats.times.masked_fill(beats.noisy, never()).amin(1, keepdim=True)
        pauses = selected(pauses, self._has_waves(pauses, seen) | (pauses[..., 0] >= first))
        waves = self._has_waves(pauses, seen)
        sure = (waves | (span_lengths(pauses) <= self.longest_blank)) & occurs(pauses[..., 0])
        false = (
            totals_in(swings > self.faint, places(between[:, :-1], frames.times + self.frame // 2))
            > 0
        )
        return Silences(beats, hidden, ventricular, pauses, waves, sure, false | beats.overloads)

    def _has_waves(self, pauses: Tensor, seen: Observation) -> Tensor:
        """Whether each has a P wave for each 6 s, besides one by either end."""
        count = span_lengths(places(pauses, seen.p_waves)) - 2
        return count * (2 * self.pause) > span_lengths(pauses)

    def _ventricular(self, seen: Observation) -> Tensor:
        """The spans in which the network's mark of such a rhythm is sustained."""
        times, log_odds = seen.frames.times, seen.frames.ventricular
        recorded = occurs(times) & ~inside(times + self.frame // 2, seen.gaps)
        if nothing_in((log_odds > 0) & recorded):
            return no_spans(times)
        log_odds = torch.where(recorded, log_odds.clamp(-self.surest, self.surest), -1.0)
        evidence = torch.stack([torch.zeros_like(log_odds), log_odds], -1)
        path = viterbi(evidence, self.costs, occurs(times).to(log_odds.dtype))
        ends = (times + self.frame).minimum(seen.durations[:, None])
        spans = runs((path > 0) & occurs(times), times, ends)
        spans = without(spans, selected(seen.gaps, span_lengths(seen.gaps) > self.sustained))
        return selected(spans, span_lengths(spans) >= self.sustained)

    def _in_a_standstill(self, beats: BeatSeries, between: Tensor) -> Tensor:
        """Whether each beat is one of a faint few between two silences.

        A model knows the size of a QRS from the last half minute. Deep in a longer pause it has
        forgotten, and may take P waves or hiss for beats.
        """
        present, long = occurs(beats.times), span_lengths(between) >= self.pause
        usual = running_median(beats.heights, present.sum(1), 3)
        group = long[:, :-1].cumsum(1)
        lowest = torch.zeros_like(long, dtype=usual.dtype)
        tallest = lowest.scatter_reduce(1, group, usual * present, "amax")
        # The groups just before may be faint too, so each is measured against the last eight.
        before = nn.functional.max_pool1d(pad(tallest[:, None], [8, 0]), 8, 1)[:, 0]
        faint = beats.heights < self.faint * before.gather(1, group)
        loud_ones = lowest.scatter_reduce(1, group, (present & ~faint).to(usual.dtype), "amax")
        return (loud_ones.gather(1, group) == 0) & (group < long.sum(1, keepdim=True))

    def _hidden(self, silent: Tensor, seen: Observation) -> Tensor:
        starts, ends = silent.unbind(-1)
        starts = starts + self.beside * ((starts > 0) & occurs(starts))
        ends = ends - self.beside * (ends < seen.durations[:, None])
        unexplained = without(torch.stack([starts, ends], -1), seen.gaps)
        return selected(unexplained, span_lengths(unexplained) >= self.pause - 2 * self.beside)
