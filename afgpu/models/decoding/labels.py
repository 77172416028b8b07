"""The one function that gives a recording its label, and the flags that go with it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from afgpu.dsp.spans import is_used, span_lengths
from afgpu.dsp.ticks import in_ticks, occurs
from afgpu.findings.timing import earlier
from afgpu.models.decoding.events import Events
from afgpu.models.decoding.silences import Silences
from afgpu.models.durations import LEAST_ANALYSED
from afgpu.models.flags import EVENT_KINDS, Flag


class Grounds(NamedTuple):
    """What a label rests on. ``joined`` says of each beat whether its interval was analysed.

    ``weighed`` is the time that the probabilities speak for: the ``analysed`` time, and in a short
    recording its noise too.
    """

    probabilities: Tensor
    af_or_flutter: Tensor
    episodes: Tensor
    events: Events
    silences: Silences
    analysed: Tensor
    weighed: Tensor
    durations: Tensor
    joined: Tensor


class Labeller(nn.Module):
    """:class:`Grounds` to each row's place in ``labels``, and to its bits of :class:`Flag`.

    A recording is ``af`` if it has an episode. Otherwise it has its likeliest other class, but is
    not ``normal`` or ``noisy`` beside a grave event, and is not ``normal`` if it is mostly unread.
    """

    bits: Tensor

    def __init__(self, classes: tuple[str, ...]) -> None:
        super().__init__()
        self.labels = list(dict.fromkeys([*classes, "noisy"]))
        self.af, self.noisy = self.labels.index("af"), self.labels.index("noisy")
        self.normal, self.other = (
            self.labels.index(name) if name in classes else -1 for name in ("normal", "other")
        )
        self.ventricular, self.flutter, self.af_run = map(
            EVENT_KINDS.index, ("ventricular", "flutter", "af_run")
        )
        self.least_analysed, self.least_joined, self.much_af = LEAST_ANALYSED, 0.3, 0.1
        self.shortest, self.longest = in_ticks(60 / 190), in_ticks(60 / 35)
        self.register_buffer("bits", torch.tensor(list(map(int, Flag))), persistent=False)

    def forward(self, grounds: Grounds) -> tuple[Tensor, Tensor]:
        events, silences, times = grounds.events, grounds.silences, grounds.silences.beats.times
        share, count = grounds.analysed / grounds.durations, occurs(times).sum(1)
        has_episode, has_pause = is_used(grounds.episodes)[:, 0], is_used(silences.pauses)[:, 0]
        ventricular, flutter = [
            (events.kinds == at).any(1) for at in [self.ventricular, self.flutter]
        ]
        brief_af = (span_lengths(events.spans) * (events.kinds == self.af_run)).sum(1)
        partly = (share > 0) & (share < 0.5)
        broken = (share >= 0.5) & (share < 1) & (grounds.joined.sum(1) < self.least_joined * count)

        classes = torch.arange(grounds.probabilities.shape[1], device=times.device)
        labels = grounds.probabilities.masked_fill(classes == self.af, -1.0).argmax(1)
        unweighed = (2 * grounds.weighed < grounds.durations) & (labels == self.normal)
        unread = (share < self.least_analysed) | broken | unweighed
        labels = labels.masked_fill(unread, self.noisy)
        if self.other >= 0:
            grave = ventricular | flutter | silences.sure.any(1)
            much_af = brief_af > self.much_af * grounds.analysed
            abnormal = ((labels == self.normal) & (grave | much_af)) | (
                (labels == self.noisy) & grave
            )
            labels = labels.masked_fill(abnormal, self.other)

        rr = times - earlier(times)
        plausible = ((rr >= self.shortest) & (rr <= self.longest) & occurs(times)).sum(1)
        longest_pause = span_lengths(silences.pauses).argmax(1, keepdim=True)
        flags = [  # in the order of Flag
            ventricular,
            has_pause,
            has_pause & ~silences.waves.gather(1, longest_pause)[:, 0],
            flutter,
            (grounds.af_or_flutter > 0.5) & ~(has_episode | flutter) & (brief_af == 0),
            (count < 2) & (events.kinds[:, 0] < 0),
            (count > 3) & (2 * plausible < count - 1),
            partly,
            broken,
            (brief_af > 0) & ~has_episode,
        ]
        return labels.masked_fill(has_episode, self.af), (torch.stack(flags, 1) * self.bits).sum(1)
