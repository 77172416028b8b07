"""A model at one sampling rate: the one module from raw samples to spans."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from afgpu.dsp.faults import Faults
from afgpu.dsp.layer import LEADS, Checked
from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import is_tracing, nothing_in, row_lengths
from afgpu.dsp.resample import Resample
from afgpu.dsp.spans import intersection
from afgpu.dsp.ticks import never, occurs, of_samples, seconds
from afgpu.dsp.windows import cut, in_whole_frames
from afgpu.errors import UsageError
from afgpu.models.decoding.decoder import Decoded
from afgpu.models.decoding.episodes import DecodeOptions
from afgpu.models.durations import LONGEST_WHOLE_S, SHORTEST_S
from afgpu.models.flags import EVENT_KINDS
from afgpu.models.observation import BeatSeries, FrameSeries, Observation
from afgpu.models.prepared import Prepared


class Analysis(NamedTuple):
    """All that ``model.at(fs).analyse`` finds in a batch, as tensors on its device.

    Times are seconds in float64. Rows are padded: an unused slot has a time of inf, and comes last.
    Gradients reach the signal and the weights from the probabilities, the marks, the findings, the
    firing and the embedding. Times, types, labels and spans have none.

    Attributes:
        labels: ``(batch,)``, each a place in the module's ``labels``.
        probabilities: ``(batch, classes)``, as the module's ``forward`` gives them.
        second_probabilities: ``(batch, seconds, outcomes)``, those of the nearest beat. The
            ``outcomes`` are the classes, with flutter apart from other.
        beats: ``(batch, beats)``, the times.
        beat_types: ``(batch, beats)``: 0 to 3 for N, S, V, and a beat that is noisy or not typed.
        beat_probabilities: ``(batch, beats, outcomes)``.
        findings: ``(batch, beats, inputs)``, in the order of the model's ``inputs``.
        firing: ``(batch, beats, rules)``, each rule's share. It has no columns without an ANFIS.
        waves: ``(batch, frames, 3)``, the probabilities of P, QRS and T in each 40 ms.
        p_waves: ``(batch, n)``, the times.
        embedding: ``(batch, frames, channels)``, the wave network's last layer for each 0.32 s,
            pooled over the leads. It and ``waves`` have no frames for a model without that network.
        episodes: ``(batch, n, 3)``: each episode's start, end and mean probability of AF.
        events: ``(batch, n, 2)``, the starts and ends.
        event_kinds: ``(batch, n)``, each a place in the module's ``event_kinds``, or -1 if unused.
        unanalysable: ``(batch, n, 2)``.
    """

    labels: Tensor
    probabilities: Tensor
    second_probabilities: Tensor
    beats: Tensor
    beat_types: Tensor
    beat_probabilities: Tensor
    findings: Tensor
    firing: Tensor
    waves: Tensor
    p_waves: Tensor
    embedding: Tensor
    episodes: Tensor
    events: Tensor
    event_kinds: Tensor
    unanalysable: Tensor


class AtRate(Checked, shapes=LEADS):
    """Millivolts at ``fs`` to probabilities ``(batch, classes)``, as ``score`` gives them.

    It takes ``(batch, samples)`` or ``(batch, leads, samples)`` of any float type, with NaN for
    what is missing, and may be given each row's length. :meth:`analyse` gives all else.
    """

    def __init__(self, model: Any, fs: float) -> None:
        super().__init__()
        self.fs, self.classes, self.outcomes = float(fs), list(model.classes), list(model.outcomes)
        self.labels = list(dict.fromkeys([*model.classes, model.design.name_of("noisy")]))
        self.event_kinds = list(EVENT_KINDS)
        self.faults, self.resample, self.model = Faults(fs), Resample(fs, model.fs), model
        # True seconds to one of the model's. It is not quite 1 at rates such as 512.508 Hz.
        self.clock = model.fs / self.resample.output_fs
        self.shortest_s, self.longest_whole_s = SHORTEST_S, LONGEST_WHOLE_S
        self.traced_frame = 240 * model.detector.cell  # it holds whole frames of every layer

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.probabilities(x, lengths)

    def probabilities(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        pooling = self.model.decoder.pooling
        seen = self.observed(self.prepare(x, lengths, None), x, lengths, self._is_long(x), False)
        return pooling(pooling.of_recordings(seen))

    @torch.jit.export
    def analyse(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        min_episode_s: float = 30.0,
        flutter: str = "other",
        threshold: float | None = None,
    ) -> Analysis:
        """Return the marks, beats, findings, probabilities, spans and labels of a batch.

        Args:
            x: Millivolts, ``(batch, samples)`` or ``(batch, leads, samples)``, of any length from
                5 s on. Missing samples are NaN. All leads are read together.
            lengths: ``(batch,)``, the samples that count in each row.
            min_episode_s: The shortest episode, unless half of the analysable time is less.
            flutter: With ``af``, flutter counts into the probability and the episodes of AF.
            threshold: The probability from which AF is called. Without it, the likeliest class is.

        Raises:
            UsageError: If a shape or an option is wrong.

        >>> x = torch.from_numpy(afgpu.read("night.edf").signal)[None]
        >>> found = afgpu.load().at(250).analyse(x)
        >>> found.second_probabilities.shape, int(found.episodes[0, :, 0].isfinite().sum())
        (torch.Size([1, 600, 5]), 1)
        """
        self.check(x, lengths)
        options = self.options(min_episode_s, flutter, threshold)
        batch = self.prepare(x, lengths, None)
        seen = self.observed(batch, x, lengths, self._is_long(x))
        found: Decoded = self.model.decoder(seen, options)
        waves, embedding = self.model.marks(batch)
        return Analysis(
            found.labels,
            found.probabilities,
            self.each_second(seen, x),
            seconds(found.beats.times),
            found.beats.types,
            found.beats.probabilities,
            found.beats.findings,
            self.model.firing(found.beats.findings),
            waves,
            seconds(found.p_waves.sort(1).values),
            embedding,
            torch.cat([seconds(found.episodes), found.episode_p_af[..., None].double()], -1),
            seconds(found.events.spans),
            found.events.kinds,
            seconds(found.unanalysable),
        )

    def check(self, x: Tensor, lengths: Tensor | None) -> None:
        if not isinstance(x, Tensor):
            raise UsageError("the signal must be a Tensor; afgpu.score takes arrays")
        if not x.is_floating_point():
            raise UsageError("the signal must be of a float type, in millivolts; pass x.float()")
        if x.dim() != 2 and x.dim() != 3:
            shapes = "[batch, samples] or [batch, leads, samples]"
            raise UsageError(f"the signal's shape must be {shapes}, not {list(x.shape)}")
        least = self.shortest_s * self.fs - 1e-6
        if x.shape[-1] < least:
            raise UsageError(
                f"the signal has {x.shape[-1]} samples; 5 s is the least that is scored"
            )
        if lengths is not None:
            if lengths.is_floating_point() or list(lengths.shape) != [x.shape[0]]:
                raise UsageError("lengths must have one whole number for each row")
            if bool(((lengths > x.shape[-1]) | (lengths < least)).any()):
                raise UsageError("a length is more than the samples that a row has, or under 5 s")

    def options(self, min_episode_s: float, flutter: str, threshold: float | None) -> DecodeOptions:
        if flutter != "other" and not (flutter == "af" and "flutter" in self.outcomes):
            raise UsageError(
                f"flutter counts as other, or as af if the model knows it; not {flutter}"
            )
        if threshold is not None and not (threshold > 0 and threshold < 1):
            raise UsageError("a threshold is a probability between 0 and 1")
        if not (min_episode_s >= 0 and min_episode_s < 1e9):
            raise UsageError(f"the shortest episode cannot last {min_episode_s} s")
        return DecodeOptions(
            min_episode_s, flutter == "af", 0.0 if threshold is None else threshold, False
        )

    def each_second(self, seen: Observation, x: Tensor) -> Tensor:
        period = int(1000 * self.fs + 0.5)
        count = (1000 * x.shape[-1] + period - 1) // period
        return self.model.decoder.pooling.of_seconds(seen, count)

    def _is_long(self, x: Tensor) -> bool:
        return not is_tracing() and x.shape[-1] > self.longest_whole_s * self.fs

    def observe(
        self, x: Tensor, lengths: Tensor | None, skips: Tensor | None, long: bool
    ) -> Observation:
        """Return what the model sees, in rows that may be blocks of ``long`` recordings.

        A row begins so many ``skips`` of the model's samples after its first sample.
        """
        return self.observed(self.prepare(x, lengths, skips), x, lengths, long)

    def mended(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return ``(batch * leads, samples)`` at the model's rate, and their gaps in its ticks."""
        leads = x.shape[1] if x.dim() == 3 else 1
        counts = None if lengths is None else each_lead(row_lengths(x, lengths), leads)
        y, gaps = self.faults(x.flatten(0, -2).to(self.faults.mains.dtype), counts)
        times = of_samples(gaps * occurs(gaps), gaps.new_zeros([1]), self.fs * self.clock)
        return self.resample(y, counts), times.masked_fill(~occurs(gaps), never())

    def prepare(self, x: Tensor, lengths: Tensor | None, skips: Tensor | None) -> Prepared:
        """Mend the faults, resample, and find the beats."""
        leads = x.shape[1] if x.dim() == 3 else 1
        y, gaps = self.mended(x, lengths)
        counts = None if lengths is None else self.resample.output_lengths(row_lengths(x, lengths))
        if skips is not None:
            counts = row_lengths(y[::leads], counts) - skips
            y = cut(y, each_lead(skips, leads)[:, None], y.shape[1])[:, 0]
            early = each_lead(skips, leads)[:, None, None] * int(1e9 / self.model.fs)
            gaps = torch.where(occurs(gaps), (gaps - early).clamp_min(0), gaps)
        if is_tracing():
            y, counts = in_whole_frames(y, self.traced_frame), row_lengths(y[::leads], counts)
        y, gaps = y.unflatten(0, [-1, leads]), gaps.unflatten(0, [-1, leads])
        windows = self.model.whole_windows(row_lengths(y, counts))
        y = y[:, 0] if leads == 1 else y
        if nothing_in(occurs(gaps)):
            return self.model.prepare(y, counts, windows, None, None)
        return self.model.prepare(y, counts, windows, intersection(gaps), gaps)

    def observed(
        self, batch: Prepared, x: Tensor, lengths: Tensor | None, long: bool, decodable: bool = True
    ) -> Observation:
        """The model's observation of a prepared batch, on the recording's own clock."""
        seen: Observation = self.model.observe(batch, long, decodable)
        samples = row_lengths(x, lengths)
        durations = of_samples(samples, samples.new_zeros([1]), self.fs)
        times, shares, findings, types, heard, noisy, rates, heights, overloads = seen.beats
        starts, swings, ventricular, leads = seen.frames
        gaps = self._true(seen.gaps)
        return Observation(
            BeatSeries(
                self._true(times), shares, findings, types, heard, noisy, rates, heights, overloads
            ),
            FrameSeries(self._true(starts), swings, ventricular, leads),
            self._true(seen.p_waves),
            torch.where(occurs(gaps), gaps.minimum(durations[:, None, None]), gaps),
            durations,
            seen.overall,
        )

    def _true(self, moments: Tensor) -> Tensor:
        if self.clock == 1.0:
            return moments
        return moments + ((moments * occurs(moments)).float() * (self.clock - 1)).long()
