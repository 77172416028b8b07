"""One way from observations to episodes, events and labels, for recordings of any length."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.padding import nothing_in
from afgpu.dsp.spans import (
    inside,
    is_used,
    places,
    selected,
    span_lengths,
    totals_in,
    union,
    without,
)
from afgpu.dsp.ticks import never
from afgpu.models.decoding.classes import ClassPooling
from afgpu.models.decoding.episodes import DecodeOptions, EpisodeFinder, Rhythms
from afgpu.models.decoding.events import Events, blocked_p_waves, fast_runs, in_one_table, rates_in
from afgpu.models.decoding.labels import Grounds, Labeller
from afgpu.models.decoding.rhythms import RhythmDecoder
from afgpu.models.decoding.silences import SilenceFinder, Silences
from afgpu.models.decoding.sums import Sums, analysed_intervals, summarise
from afgpu.models.durations import PAUSE_S
from afgpu.models.observation import BeatSeries, Observation


class Decoded(NamedTuple):
    """A batch of recordings, with times in ticks.

    ``labels`` are places in the decoder's ``labels``, and ``flags`` are bits of ``Flag``.
    ``probabilities`` is ``(batch, classes)``; ``p_flutter`` is a part of one of them. ``episodes``,
    ``unanalysable`` and ``beatless`` are spans. The last are also those ventricular rhythms in
    which no beats could be counted. ``atrial_rates`` are NaN where unknown. The
    ``highest_thresholds`` that give an episode are taken to be ``p_af``; the method of that name
    finds them.
    """

    labels: Tensor
    flags: Tensor
    probabilities: Tensor
    p_af: Tensor
    p_flutter: Tensor
    atrial_rates: Tensor
    episodes: Tensor
    episode_p_af: Tensor
    events: Events
    unanalysable: Tensor
    beatless: Tensor
    sums: Sums
    beats: BeatSeries
    beat_p_af: Tensor
    false_pauses: Tensor
    p_waves: Tensor
    leads: Tensor
    highest_thresholds: Tensor


def _median(values: Tensor, counted: Tensor) -> Tensor:
    """Of each row's counted values, if over half of those are known, which is above zero."""
    known = counted & (values > 0)
    count = known.sum(1, keepdim=True)
    middle = (
        values.masked_fill(~known, torch.inf).sort(1).values.gather(1, count // 2 % values.shape[1])
    )
    return torch.where(2 * count > counted.sum(1, keepdim=True), middle, torch.nan)[:, 0]


class Decoder(nn.Module):
    """An :class:`Observation` of whole recordings to what is :class:`Decoded` of them."""

    def __init__(self, classes: tuple[str, ...], outcomes: tuple[str, ...], cost: float) -> None:
        super().__init__()
        self.silences, self.pooling = SilenceFinder(), ClassPooling(classes, outcomes)
        self.episodes = EpisodeFinder(RhythmDecoder(outcomes, len(outcomes) > len(classes), cost))
        self.flutter, self.noisy = self.episodes.rhythms.flutter, self.episodes.rhythms.noisy
        self.labeller = Labeller(classes)
        self.af, self.pause_s = classes.index("af"), PAUSE_S

    def forward(self, seen: Observation, options: DecodeOptions) -> Decoded:
        silent = self.silences(seen)
        seen, outcomes = self._without_false_beats(seen, silent)
        beats, times, durations = seen.beats, seen.beats.times, seen.durations
        thresholds = torch.full_like(outcomes[:, :1], options.threshold)
        found = self.episodes(seen, silent, outcomes, options, thresholds)
        episodes, flutter, unanalysable = found.episodes, found.flutter, found.unanalysable
        events = self._events(seen, silent, found)
        rateless = (events.kinds == 0) & events.rates.isnan()
        beatless = union([unanalysable, selected(events.spans, rateless)])
        probabilities = self.pooling(outcomes, options.flutter_as_af)
        beat_p_af = self._af_if_readable(beats.probabilities, options.flutter_as_af)
        episode_p_af, p_af = self._surest(found, times, beat_p_af, probabilities[:, self.af])
        p_flutter = pad(outcomes, [0, 1])[:, self.flutter]
        either = outcomes[:, self.af] + p_flutter
        joined = analysed_intervals(times, beatless)
        analysed = durations - span_lengths(unanalysable).sum(1)
        is_short = durations <= self.episodes.longest_whole
        weighed = analysed + span_lengths(found.noise).sum(1) * is_short
        grounds = Grounds(
            probabilities, either, episodes, events, silent, analysed, weighed, durations, joined
        )
        labels, flags = self.labeller(grounds)
        most = seen.gaps.shape[1] + times.shape[1]  # which bounds what a GPU sends back
        return Decoded(
            labels,
            flags,
            probabilities,
            p_af,
            p_flutter,
            self._atrial_rates(beats, episodes, flutter),
            episodes[:, :most],
            episode_p_af[:, :most],
            events,
            unanalysable[:, :most],
            beatless[:, :most],
            summarise(times, beats.types, episodes, beatless, silent.false_pauses),
            beats,
            beat_p_af,
            silent.false_pauses,
            seen.p_waves.masked_fill(inside(seen.p_waves, unanalysable), never()),
            seen.frames.leads[:, 0],
            p_af,
        )

    def highest_thresholds(self, seen: Observation, options: DecodeOptions) -> Tensor:
        """Return the highest threshold at which each row has an episode, to 0.1%; or else 0."""
        silent = self.silences(seen)
        seen, outcomes = self._without_false_beats(seen, silent)
        log_odds, step = torch.full_like(outcomes[:, :1], -12.0), 12.0
        while step > 5e-4:
            found = self.episodes(seen, silent, outcomes, options, (log_odds + step).sigmoid())
            log_odds, step = log_odds + step * is_used(found.episodes)[:, :1], step / 2
        return (log_odds.sigmoid() * (log_odds > -12))[:, 0]

    def settled(self, seen: Observation, options: DecodeOptions) -> Tensor:
        """Return the tick of one recording before which no later beat can change a state."""
        silent = self.silences(seen)
        return self.episodes.settled(self._without_false_beats(seen, silent)[0], silent, options)

    def _without_false_beats(
        self, seen: Observation, silent: Silences
    ) -> tuple[Observation, Tensor]:
        """With the probabilities of each whole recording, which are none if it cannot be read."""
        _, frames, p_waves, gaps, durations, overall = seen
        seen = Observation(silent.beats, frames, p_waves, gaps, durations, overall)
        return seen, self.pooling.of_recordings(seen)

    def _events(self, seen: Observation, silent: Silences, found: Rhythms) -> Events:
        """S beats count outside AF and flutter, and V beats outside ventricular rhythms."""
        times, types, ventricular = seen.beats.times, seen.beats.types, silent.ventricular
        flutter, af_runs = found.flutter, found.af_runs
        atrial = union([found.episodes, af_runs, flutter])
        unread = without(found.unread, selected(silent.pauses, silent.sure))
        joined, excluded = analysed_intervals(times, unread), union([atrial, ventricular, unread])
        blocked = blocked_p_waves(seen.p_waves, seen.beats, excluded, seen.durations)
        v_runs = fast_runs(times, (types == 2) & ~inside(times, ventricular), joined)
        s_runs = fast_runs(times, (types == 1) & ~inside(times, atrial), joined)
        kinds = [ventricular, silent.pauses, blocked, flutter, af_runs, v_runs, s_runs]
        rates = [rates_in(ventricular, times, 0.6)]
        rates += [
            torch.full_like(own[..., 0], torch.nan, dtype=torch.float32) for own in kinds[1:3]
        ]
        rates.append(rates_in(torch.cat(kinds[3:], 1), times, self.pause_s))
        return in_one_table(kinds, rates, times.shape[1] + seen.frames.times.shape[1])

    def _af_if_readable(self, outcomes: Tensor, flutter_as_af: bool) -> Tensor:
        columns = pad(outcomes, [0, 1])
        af = columns[..., self.af]
        af = af + columns[..., self.flutter] if flutter_as_af else af
        return (af / (1 - columns[..., self.noisy]).clamp_min(1e-6)).clamp_max(1.0)

    def _surest(
        self, found: Rhythms, times: Tensor, beat_p_af: Tensor, overall: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each episode's mean probability; and the highest, or else the ``overall`` one."""
        ranges, used = places(found.episodes, times), is_used(found.episodes)
        totals = totals_in((1e6 * beat_p_af.detach().nan_to_num()).long(), ranges)
        means = totals / (1e6 * span_lengths(ranges).clamp_min(1))
        overall = overall.detach().float()
        means = torch.where(found.is_one_strip, overall[:, None], means) * used
        return means, torch.where(used[:, 0], means.amax(1), overall)

    def _atrial_rates(self, beats: BeatSeries, episodes: Tensor, flutter: Tensor) -> Tensor:
        """The median over the beats in AF or flutter, if half have waves that give a rate."""
        in_flutter = inside(beats.times, flutter)
        counted = in_flutter | inside(beats.times, episodes)
        if nothing_in(counted):
            return torch.full_like(beats.heights[:, 0], torch.nan)
        in_af, if_flutter = beats.atrial_rates.detach().unbind(-1)
        return _median(torch.where(in_flutter, if_flutter, in_af), counted)
