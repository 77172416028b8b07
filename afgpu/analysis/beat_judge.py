"""The judge of a model that decides for each beat. The edges of its episodes are beats."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.analysis.judge import Decoded, Focus, Judge
from afgpu.analysis.marked_events import ventricular_spans
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Episode
from afgpu.analysis.segments import TILE, Cutting, Segment, mend_across_gaps
from afgpu.analysis.timeline import Timeline
from afgpu.analysis.verdicts import Overall, Verdicts, af_if_readable, is_noisy
from afgpu.dsp.faults import merged
from afgpu.findings.cuts import STEP
from afgpu.io.spans import NO_SPANS, inside, lengths, runs, union, without
from afgpu.models.decoding import LONGEST_STRIDE, NO_BEATS_S, STEP_S, RunDecoder, beats_at
from afgpu.models.model import Model
from afgpu.models.outputs import BeatOutputs

_TYPES = np.array([b"N", b"S", b"V"])
_DECODER = RunDecoder()
# In so long an interval, or beside a gap, another lead may do better.
_LONG_INTERVAL_S, _DOUBT = 2.2, 0.4
_PREMATURE = 0.9  # of the longer of the two intervals before


class BeatJudge(Judge):
    def __init__(self, model: Model, options: ScoreOptions) -> None:
        super().__init__(model, options)
        self.decoder = RunDecoder(self.threshold or 0.5)
        # A margin of about 90 beats.
        self.cutting = Cutting(model.fs, 2 * TILE, mend_across_gaps, LONGEST_STRIDE)
        self.overhang, self.together = 0.5, True
        # Each outcome's part in each class, and last in flutter.
        outcomes, parts = model.outcomes, np.eye(len(model.outcomes), len(model.classes) + 1)
        if self.knows_flutter:
            home = "af" if self.flutter_as_af else "other" if model.has_flutter else "flutter"
            parts[outcomes.index("flutter")] = [name == home for name in model.design.classes] + [
                True
            ]
        self.parts = parts.astype(np.float32)

    def verdicts(self, segment: Segment, outputs: Sequence[np.ndarray]) -> Verdicts:
        """A whole segment has probabilities of its own. A step has those of its nearest beat."""
        said = BeatOutputs(*outputs)
        found = int(np.isfinite(said.times).sum())
        times, shares, real = (
            said.times[:found],
            said.chances[:found] @ self.parts,
            said.types[:found] < len(_TYPES),
        )
        beats = self._calls(
            times[real], shares[real], said.types[:found][real], said.atria[:found][real]
        )
        if self.details:
            chances = shares[:, : len(self.model.outcomes)]
            beats["details"] = np.concatenate([said.inputs[:found], chances], 1)[real]
        gaps, ventricular = (
            said.gaps[np.isfinite(said.gaps[:, 0])],
            said.ventricular[: -(-segment.count // STEP)],
        )
        p_waves = said.p_waves[np.isfinite(said.p_waves)]
        if segment.whole:
            overall = said.overall @ self.parts
            enough = np.array([len(beats) > max(segment.recorded_s / NO_BEATS_S, 2)])
            return Verdicts(
                overall[:, :-1],
                enough,
                beats,
                gaps,
                0.0,
                ventricular,
                overall[0, -1],
                said.lead_quality,
                p_waves,
            )
        if len(beats) < 3:
            nothing = np.zeros((len(segment.steps), len(self.model.classes)))
            return Verdicts(nothing, nothing[:, 0] > 0, beats, gaps, 0.0, ventricular)
        middles, duration_s = segment.step_middles, segment.end_s - segment.start_s
        moments, at, are_real = map(torch.from_numpy, (middles, times, real))
        nearest, beating = beats_at(moments, at, are_real, duration_s, NO_BEATS_S)
        doubts = _DOUBT * _in_doubt(middles, times[real], gaps, duration_s)
        return Verdicts(
            shares[nearest.numpy(), :-1],
            beating.numpy(),
            beats,
            gaps,
            doubts,
            ventricular,
            p_waves=p_waves,
        )

    def _calls(
        self, times: np.ndarray, shares: np.ndarray, types: np.ndarray, atria: np.ndarray
    ) -> np.ndarray:
        classes, calls = self.model.classes, np.empty(len(times), self.beat)
        readable = 1 - shares[:, classes.index("noisy")] if "noisy" in classes else 1.0
        calls["time_s"], calls["p_af"] = times, af_if_readable(shares, classes)
        calls["p_flutter"] = np.minimum(shares[:, -1] / np.maximum(readable, 1e-6), 1)
        calls["type"] = np.where(
            is_noisy(shares[:, :-1], classes) | (types < 0), b"Q", _TYPES[types]
        )
        calls["type"][_not_premature(times, calls["type"] == b"S")] = b"N"
        calls["p_wave"], calls["af_bpm"], calls["flutter_bpm"] = atria.T
        return calls

    def decode_whole(self, overall: Overall, duration_s: float) -> Decoded:
        """It is all one rhythm. If that is not AF, any AF in it is a brief run."""
        label, probabilities, calls, readable, unanalysable = overall[:5]
        decoded = Decoded([], NO_SPANS, unanalysable)
        flutters = self._flutters(overall) and (label != "af" or self.flutter_as_af)
        if label == "af" or flutters:
            spans = merged(torch.from_numpy(readable), _DECODER.brief_gap_s).numpy()
            episodes = [Episode(start, end, probabilities["af"]) for start, end in spans.tolist()]
            flutter = spans if flutters else NO_SPANS
            decoded = Decoded(episodes * (label == "af"), NO_SPANS, unanalysable, flutter)
        elif label != "noisy" and calls["p_af"].max(initial=0) > (self.threshold or 0.5):
            clear = calls[calls["type"] != b"Q"] if self.model.design.needs_signal else calls
            decoded = decode_beats(clear, unanalysable, duration_s, np.inf, self.decoder)
        return decoded._replace(ventricular=overall.ventricular, heard=NO_SPANS)

    def _flutters(self, overall: Overall) -> bool:
        """Whether AF and flutter together are likelier than not, and flutter is the likelier."""
        either = overall.af_or_flutter(self.flutter_as_af)
        return either > 0.5 and overall.p_flutter > either / 2

    def decode(self, timeline: Timeline, duration_s: float, min_episode_s: float) -> Decoded:
        unreadable, calls = timeline.unreadable(duration_s), timeline.calls
        decoded = decode_beats(calls, unreadable, duration_s, min_episode_s, self.decoder)
        flutter = NO_SPANS
        if calls["p_flutter"].max(initial=0) > 0.5:
            flutter = _runs(_DECODER, calls, "p_flutter", unreadable, duration_s)[:, :2]
            af = np.array([episode[:2] for episode in decoded.episodes])
            flutter = flutter if self.flutter_as_af else without(flutter, af)
        return decoded._replace(
            flutter=flutter[lengths(flutter) >= min_episode_s],
            ventricular=ventricular_spans(timeline.ventricular, timeline.step_s, duration_s),
            heard=runs(timeline.heard & (timeline.lead < 0)) * timeline.step_s,
        )

    def episodes_at(
        self, threshold: float, timeline: Timeline, duration_s: float, min_episode_s: float
    ) -> list[Episode]:
        unreadable, decoder = timeline.unreadable(duration_s), RunDecoder(threshold)
        return decode_beats(timeline.calls, unreadable, duration_s, min_episode_s, decoder).episodes

    def settled(self, timeline: Timeline, until_s: float) -> float:
        """That is where the run would begin if the surest AF came next."""
        unreadable = timeline.unreadable(until_s)
        recent = unreadable[unreadable[:, 1] < until_s - 1e-6]
        ongoing = unreadable[len(recent) :]
        if len(ongoing) and lengths(ongoing)[0] > _DECODER.brief_gap_s:
            return until_s
        times, p_af, p_wave = _tensors(timeline.calls, "p_af")
        times = pad(times, [0, 1], value=until_s)
        evidence = pad(self.decoder.evidence(p_af, p_wave), [0, 1], value=4 * _DECODER.break_cost)
        breaks = _DECODER.stretches(torch.from_numpy(recent), until_s)[:-1, 1].contiguous()
        found = _DECODER.runs(evidence, torch.searchsorted(breaks, times, right=True))
        return float(times[found[-1, 0]])

    def label_of_unreadable(self, label: str) -> str:
        return "noisy"

    def focus(self, time_s: float, duration_s: float, window: Focus | None) -> Focus:
        """It starts where a stride does, so that the same beats are read as in scoring."""
        reach_s, stride_s = self.cutting.margin * STEP_S, LONGEST_STRIDE * STEP_S
        start_s = max(time_s - reach_s, 0) // stride_s * stride_s
        return Focus(start_s, min(time_s + reach_s, duration_s), time_s)


def _not_premature(times: np.ndarray, is_s: np.ndarray) -> np.ndarray:
    """The S beats of runs that no early beat begins. Only their shape has changed."""
    if not is_s.any():
        return is_s
    rr = np.diff(times, prepend=np.nan)
    before = np.fmax(np.roll(rr, 1), np.roll(rr, 2))
    firsts = np.where(is_s & ~np.roll(is_s, 1), np.arange(len(times)), 0)
    return is_s & (rr > _PREMATURE * before)[np.maximum.accumulate(firsts)]


def _in_doubt(middles: np.ndarray, beats: np.ndarray, gaps: np.ndarray, end_s: float) -> np.ndarray:
    """Whether each step meets a long interval or a gap."""
    edges = np.concatenate([[0], beats, [end_s]])
    long = np.flatnonzero(np.diff(edges) > _LONG_INTERVAL_S)
    spans = np.concatenate([np.stack([edges[long], edges[long + 1]], -1), gaps + [-STEP_S, STEP_S]])
    return inside(middles, union(spans + [-STEP_S / 2, STEP_S / 2]))


def _tensors(calls: np.ndarray, chance: str) -> list[Tensor]:
    columns = (
        calls["time_s"].copy(),
        calls[chance].astype(np.float32),
        calls["p_wave"].astype(np.float32),
    )
    return list(map(torch.from_numpy, columns))


def _runs(
    decoder: RunDecoder, calls: np.ndarray, chance: str, unreadable: np.ndarray, duration_s: float
) -> np.ndarray:
    spans = torch.from_numpy(unreadable.astype(float))
    return decoder(*_tensors(calls, chance), spans, duration_s).numpy()


def decode_beats(
    calls: np.ndarray,
    unreadable: np.ndarray,
    duration_s: float,
    min_episode_s: float,
    decoder: RunDecoder = _DECODER,
) -> Decoded:
    """``calls`` is an array of ``BEAT``, and ``unreadable`` is spans."""
    found = _runs(decoder, calls, "p_af", unreadable, duration_s)
    long = lengths(found) >= min_episode_s
    return Decoded([Episode(*run) for run in found[long].tolist()], found[~long, :2], unreadable)
