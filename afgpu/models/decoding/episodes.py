"""From each beat's state to the spans of AF, of flutter and of what cannot be analysed."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.padding import next_marked, nothing_in, previous_marked
from afgpu.dsp.spans import (
    is_used,
    no_spans,
    overlaps,
    places,
    runs,
    selected,
    span_lengths,
    union,
    without,
)
from afgpu.dsp.ticks import in_ticks, never, occurs
from afgpu.findings.timing import earlier
from afgpu.models.decoding.rhythms import RhythmDecoder
from afgpu.models.decoding.silences import Silences
from afgpu.models.durations import BRIEF_GAP_S, LONGEST_WHOLE_S, PAUSE_S
from afgpu.models.observation import Observation, intervals, is_readable


class DecodeOptions(NamedTuple):
    """The options that bear on decoding. A ``threshold`` of 0 is none.

    If a row ``is_part`` of a recording, filling half of it does not make a run an episode.
    """

    min_episode_s: float = 30.0
    flutter_as_af: bool = False
    threshold: float = 0.0
    is_part: bool = False


class Rhythms(NamedTuple):
    """Spans. ``af_runs`` are too short for ``episodes``, and so is any flutter that is left out.

    No rhythm is known in what is ``unread``; less its pauses and ventricular rhythms, that is
    ``unanalysable``. A row ``is_one_strip``, ``(batch, 1)``, if it is short and has a single state.
    """

    episodes: Tensor
    af_runs: Tensor
    flutter: Tensor
    noise: Tensor
    unread: Tensor
    unanalysable: Tensor
    is_one_strip: Tensor


class EpisodeFinder(nn.Module):
    """Decodes rhythms into spans. A short recording without a change is decided whole."""

    def __init__(self, rhythms: RhythmDecoder) -> None:
        super().__init__()
        self.rhythms = rhythms
        self.pause, self.brief_gap, self.longest_whole = map(
            in_ticks, (PAUSE_S, BRIEF_GAP_S, LONGEST_WHOLE_S)
        )

    def forward(
        self,
        seen: Observation,
        silent: Silences,
        outcomes: Tensor,
        options: DecodeOptions,
        thresholds: Tensor,
    ) -> Rhythms:
        """Return the spans.

        ``outcomes`` are of each whole row; ``thresholds`` is ``(batch, 1)``.
        """
        times, durations, as_af = seen.beats.times, seen.durations, options.flutter_as_af
        beatless = union([seen.gaps, silent.hidden])
        evidence = self.rhythms.evidence(seen.beats, as_af, thresholds)
        states = self.rhythms(evidence, self._cost_scales(times, beatless))
        unchanged = ((states == states[:, :1]) | ~occurs(times)).all(1, keepdim=True)
        is_one_strip = unchanged & (durations[:, None] <= self.longest_whole)
        overall = self.rhythms.log_likelihoods(outcomes[:, None], as_af, thresholds, True)
        states = torch.where(is_one_strip, overall.argmax(-1), states)

        owned = self._owned_by_beats(seen, beatless)
        noise = runs((states == 3) & occurs(times), owned[..., 0], owned[..., 1])
        noise = without(noise, beatless)
        whole = torch.stack([torch.zeros_like(durations), durations], -1)[:, None]
        unread = union([beatless, noise, selected(whole, ~is_readable(seen)[:, None])])
        heard = union([selected(silent.pauses, silent.sure), silent.ventricular])
        unanalysable = without(unread, heard)

        least = torch.full_like(durations, in_ticks(options.min_episode_s))
        if not options.is_part:
            least = least.minimum((durations - span_lengths(unanalysable).sum(1)) // 2)
        af, flutter = self._runs(states, owned, unread, durations, as_af)
        lasts = span_lengths(af) >= least[:, None]
        flutter = selected(flutter, span_lengths(flutter) >= least[:, None])
        return Rhythms(
            selected(af, lasts),
            selected(af, ~lasts),
            flutter,
            noise,
            unread,
            unanalysable,
            is_one_strip,
        )

    def settled(self, seen: Observation, silent: Silences, options: DecodeOptions) -> Tensor:
        """Return the tick of the first beat whose state depends on which state comes next."""
        times, duration = seen.beats.times, seen.durations[0]
        thresholds = torch.full([1, 1], options.threshold, device=times.device)
        evidence = self.rhythms.evidence(seen.beats, options.flutter_as_af, thresholds)
        futures = 1e3 * torch.eye(4, device=times.device)[:, None]
        scales = pad(self._cost_scales(times, union([seen.gaps, silent.hidden])), [0, 1], value=1.0)
        states = self.rhythms(
            torch.cat([evidence.expand(4, -1, -1), futures], 1), scales.expand(4, -1)
        )
        agreed, last = (states == states[:1]).all(0)[:-1], (times * occurs(times)).max()
        is_over = duration - last > self.brief_gap  # what comes after so long cannot reach back
        return torch.where(
            is_over, duration, times[0].masked_fill(agreed, never()).min().minimum(last)
        )

    def _cost_scales(self, times: Tensor, beatless: Tensor) -> Tensor:
        """A change of rhythm is likelier across a silence, and is free across a long one."""
        silent = overlaps(torch.stack([earlier(times), times], -1), beatless) * occurs(times)
        paused = (silent > 0) & (times - earlier(times) >= self.pause)
        return torch.where(paused, self.rhythms.across_pause, 1.0) * (silent <= self.brief_gap)

    def _owned_by_beats(self, seen: Observation, beatless: Tensor) -> Tensor:
        """A beat's state lasts to the next beat or silence. After a silence, it begins at once."""
        times = seen.beats.times
        ended = torch.searchsorted(beatless[..., 1].contiguous(), times.contiguous(), right=True)
        resumed = pad(beatless[..., 1], [1, 0]).gather(1, ended)
        is_first = (resumed > earlier(times)) | ~earlier(occurs(times))
        starts = torch.where(is_first & occurs(times), resumed, times)
        silenced = pad(beatless[..., 0], [0, 1], value=float(never())).gather(1, ended)
        ends = intervals(starts, seen.durations)[:, 1:, 1]
        return torch.stack([starts, ends.minimum(silenced.maximum(times))], -1)

    def _runs(
        self, states: Tensor, owned: Tensor, unread: Tensor, durations: Tensor, as_af: bool
    ) -> tuple[Tensor, Tensor]:
        """The runs of AF and of flutter. They carry on across brief noise in their midst."""
        present, readable = is_used(owned), (states != 3) & is_used(owned)
        if nothing_in(readable & (states > 0)):
            return no_spans(states), no_spans(states)
        kinds = torch.cat([(states == 1) | ((states == 2) & as_af), states == 2]).long()
        readable, present = torch.cat([readable, readable]), torch.cat([present, present])
        around = previous_marked(kinds, readable, 0.0) * next_marked(kinds, readable, 0.0)
        owned, at_an_end = torch.cat([owned, owned]), unread[..., 0] <= 0
        spans = runs(
            (torch.where(readable, kinds, around) > 0) & present, owned[..., 0], owned[..., 1]
        )
        at_an_end = at_an_end | (unread[..., 1] >= durations[:, None])
        breaks = selected(unread, (span_lengths(unread) > self.brief_gap) | at_an_end)
        spans = without(spans, torch.cat([breaks, breaks]))
        has_beats = span_lengths(places(spans, owned[..., 0])) > 0
        af, flutter = selected(spans, has_beats).chunk(2)
        return af, flutter
