"""Why a window or a beat got its probabilities: by rule, by input, and by place in the signal."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.analysis.judge import Focus, Judge
from afgpu.analysis.reasons import reasons
from afgpu.analysis.segments import Segment, whole_segments
from afgpu.anfis.network import Breakdown
from afgpu.dsp.resample import Resample
from afgpu.dsp.windows import moving_sum
from afgpu.errors import ReadError
from afgpu.findings.atrial import Canceller
from afgpu.findings.measures import WIDE_REACH, Reading
from afgpu.findings.timing import timing_of
from afgpu.io.recording import Beats, Channel, LeadOrBeats
from afgpu.models.decoding import LONGEST_WHOLE_S
from afgpu.models.description import meaning_of, rules_of
from afgpu.models.model import Model, Prepared

_TEMPLATE_S = 20.0  # either side of a strip, for the beats that its templates are made of


class FiredRule(NamedTuple):
    """``number`` counts from 1, as ``afgpu rules`` does. The rules' ``firing`` sums to 1."""

    number: int
    text: str
    firing: float
    contribution: np.ndarray


class MeasuredInput(NamedTuple):
    name: str
    value: float
    unit: str
    learned: bool
    meaning: str
    contribution: np.ndarray


@dataclass(frozen=True)
class Explanation:
    """``outputs`` are the ANFIS's: one logit for each class, or dwt-anfis's one number.

    The rules' contributions sum to ``outputs``; so do ``baseline`` and the inputs' contributions.
    ``saliency`` is the smoothed size of the gradient of the log-odds of AF at each sample of
    ``signal``, whose rate is ``fs``. ``beat_saliency`` is that for the time of each of ``beats``.
    If one beat is explained, ``beat_s`` is its time, and the window holds the beats that it pools.
    ``reasons`` say in plain words what was found among those beats.
    """

    start_s: float
    end_s: float
    probabilities: dict[str, float]
    outputs: np.ndarray
    baseline: np.ndarray
    rules: tuple[FiredRule, ...]
    inputs: tuple[MeasuredInput, ...]
    fs: float
    signal: np.ndarray = field(repr=False)
    saliency: np.ndarray = field(repr=False)
    beats: np.ndarray = field(repr=False)
    beat_saliency: np.ndarray = field(repr=False)
    beat_s: float | None = None
    reasons: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return max(self.probabilities, key=self.probabilities.__getitem__)

    def __str__(self) -> str:
        p_af = self.probabilities["af"]
        window = f"{self.start_s:.1f} to {self.end_s:.1f}"
        place = window if self.beat_s is None else f"The beat at {self.beat_s:.2f}"
        head = f"{place} s: {self.label} (p_af {p_af:.2f})"
        fired = (f"{rule.firing:5.0%}  {rule.text}" for rule in self.rules if rule.firing >= 0.05)
        return "\n".join([head, *fired])


def _part(lead: LeadOrBeats, start_s: float, end_s: float) -> LeadOrBeats:
    if isinstance(lead, Beats):
        times = lead.times[(lead.times >= start_s) & (lead.times <= end_s)] - start_s
        return Beats(lead.path, times, end_s - start_s, gaps=lead.gaps - start_s)
    return Channel.of(lead.read(round(start_s * lead.fs), round(end_s * lead.fs)), lead.fs)


def _segments(
    judge: Judge, leads: Sequence[LeadOrBeats], start_s: float, end_s: float
) -> list[Segment]:
    """Their times count from ``start_s``."""
    if not (
        segments := whole_segments([_part(one, start_s, end_s) for one in leads], judge.cutting)
    ):
        raise ReadError(
            f"from {start_s:g} to {end_s:g} s there are not 5 s without a gap or flat line"
        )
    return segments


def _with_float64(model: Model) -> Model:
    """Gradients are taken with respect to beat times, which Apple's GPUs cannot hold."""
    return deepcopy(model).cpu() if model.columns.is_mps else model


def _prepared(model: Model, segment: Segment) -> Prepared:
    """One whole segment on the model's device, with its beats."""
    lead_gaps = np.full(
        (len(segment.leads), max(map(len, segment.lead_gaps), default=0), 2), np.inf
    )
    for row, own in zip(lead_gaps, segment.lead_gaps, strict=False):
        row[: len(own)] = own
    parts = segment.values, segment.windows, segment.gaps, lead_gaps
    x, windows, *lost = (torch.tensor(part, device=model.columns.device)[None] for part in parts)
    if segment.fs is None:
        beats = pad(x, [0, 2], value=torch.inf)
        return Prepared(beats, None, beats, windows, None, None)
    x = Resample(segment.fs, model.fs).to(x.device)(x)
    return model.prepare(x, None, windows, *(own if own.numel() else None for own in lost))


@torch.inference_mode()
def atrial_signal(judge: Judge, lead: Channel, start_s: float, end_s: float) -> np.ndarray:
    """What is left when QRST is cancelled, in mV at the model's rate; NaN where there is none."""
    model, first_s = _with_float64(judge.model), max(start_s - _TEMPLATE_S, 0)
    out = np.full(round((end_s - start_s) * model.fs), np.nan, np.float32)
    if not {"beat_type", "prematurity", "network_marks"} & set(
        getattr(model.features, "findings", ())
    ):
        return out
    for segment in _segments(judge, [lead], first_s, min(end_s + _TEMPLATE_S, lead.duration_s)):
        batch = _prepared(model, segment)
        timing, cuts = model.features.prepare(batch.x, batch.lengths, batch.beats, batch.gaps)
        atrial = Canceller()(timing, cuts, model.inputs_at(batch, None)[1])
        at = np.arange(segment.count) + round((first_s + segment.start_s - start_s) * model.fs)
        inside = (at >= 0) & (at < len(out))
        out[at[inside]] = atrial[0, : segment.count].cpu().numpy()[inside]
    return out


def _gradients(model: Model, values: Tensor, wanted: list[Tensor]) -> list[Tensor]:
    # SODS has poles, where its gradient is huge and says nothing about the heart.
    steady = values.new_tensor([not spec.name.startswith("sods") for spec in model.inputs]) > 0
    logits = model.decide(torch.where(steady, values, values.detach()))[0].clamp_min(1e-30).log()
    af = model.classes.index("af")
    log_odds = logits[af] - torch.cat([logits[:af], logits[af + 1 :]]).logsumexp(0)
    found = torch.autograd.grad(log_odds, wanted, allow_unused=True, materialize_grads=True)
    return [gradient.abs() for gradient in found]


def _reasons(batch: Prepared, readings: dict[str, Reading], shown: np.ndarray) -> tuple[str, ...]:
    def own(values: Tensor) -> np.ndarray:
        return values[0].detach().cpu().numpy()[shown]

    timing = timing_of(batch.beats, batch.gaps)
    rr = own(timing.log.exp())[own(timing.known)]
    by_beat = ((name, one) for name, one in readings.items() if name != "lead_quality")
    return reasons(rr, {name: (own(r.value), own(r.weight) > 0.5) for name, r in by_beat})


def explanation_of(
    judge: Judge,
    lead: LeadOrBeats,
    focus: Focus,
    every: Sequence[LeadOrBeats] = (),
    by_outcome: bool = False,
) -> Explanation:
    """The decision on a beat amid the beats around it, or on a window that is judged whole.

    A short recording is judged on ``every`` lead, as scoring does, and ``lead`` is the one shown.
    With ``by_outcome``, flutter has a probability and an output of its own, apart from other.
    """
    start_s, end_s, time_s = focus
    leads = every if every and judge.together and lead.duration_s <= LONGEST_WHOLE_S else [lead]
    segments = _segments(judge, leads, start_s, end_s)
    if time_s is not None:
        segments = [one for one in segments if one.start_s <= time_s - start_s <= one.end_s]
    if not segments:
        raise ReadError(f"{time_s:g} s is in a gap or a flat line")
    segment = max(segments, key=lambda one: one.recorded_s)
    shown = next((row for row, number in enumerate(segment.leads) if leads[number] is lead), 0)
    model = _with_float64(judge.model)
    return _explained(model, segment, start_s + segment.start_s, time_s, shown, by_outcome)


def _by_class(model: Model, parts: Breakdown) -> Breakdown:
    """Flutter's logit joins that of other, and each part of it by its share, so the sums hold."""
    if not model.has_flutter:
        return parts
    pair, count = [model.other, -1], len(model.classes)
    shares = parts.outputs[0, pair].softmax(0)
    blend = torch.eye(count + 1, count).to(shares)
    blend[pair, model.other] = shares
    rest = torch.zeros(count).to(shares)
    rest[model.other] = parts.outputs[0, pair].logsumexp(0) - shares @ parts.outputs[0, pair]
    by_rule = parts.by_rule @ blend + parts.firing[..., None] * rest
    outputs, baseline = parts.outputs @ blend + rest, parts.baseline @ blend + rest
    return Breakdown(outputs, parts.firing, by_rule, baseline, parts.by_input @ blend)


def _explained(
    model: Model,
    segment: Segment,
    origin_s: float,
    time_s: float | None,
    row: int,
    by_outcome: bool,
) -> Explanation:
    anfis, batch = model.anfis(), _prepared(model, segment)
    times = batch.beats[0].cpu().numpy()
    first_s, last_s, beat = 0.0, segment.end_s - segment.start_s, None
    if time_s is not None and np.isfinite(times[0]):
        beat = int(np.abs(origin_s + times - time_s).argmin())
        first_s = round(max(times[max(beat - WIDE_REACH, 0)] - 0.5, 0), 2)
        last_s = min(times[min(beat + WIDE_REACH, len(times) - 1)] + 0.5, last_s)
    with torch.enable_grad():
        x, beats = batch.x.clone().requires_grad_(), batch.beats.clone().requires_grad_()
        values, readings = model.inputs_at(batch._replace(x=x, beats=beats), beat)
        by_sample, by_beat = _gradients(model, values, [x, beats])
    with torch.no_grad():
        parts, names, decided = anfis.explain(values), model.outcomes, model.chances(values)
        if not by_outcome:
            parts, names, decided = _by_class(model, parts), model.classes, model.decide(values)
        outputs, firing, by_rule, baseline, by_input = (part[0].cpu().numpy() for part in parts)
        probabilities, half = decided[0].tolist(), round(0.03 * model.fs)
        saliency = moving_sum(by_sample.flatten(0, -2)[..., None], half)[row, :, 0] / (2 * half + 1)
    stop = min(round(last_s * model.fs), segment.count) if segment.fs else 0
    samples = slice(round(first_s * model.fs), stop)
    shown = (times >= first_s) & (times <= last_s + 1e-3)
    rules = [
        FiredRule(at + 1, str(rule), float(firing[at]), by_rule[at])
        for at, rule in enumerate(rules_of(model))
    ]
    inputs = [
        MeasuredInput(spec.name, value, spec.unit, spec.learned, meaning_of(model, spec), own)
        for spec, value, own in zip(model.inputs, values[0].tolist(), by_input, strict=True)
    ]
    return Explanation(
        origin_s + first_s,
        origin_s + last_s,
        dict(zip(model.classes + names[len(model.classes) :], probabilities, strict=True)),
        outputs,
        baseline,
        tuple(sorted(rules, key=lambda rule: -rule.firing)),
        tuple(inputs),
        model.fs,
        x.flatten(0, -2)[row, samples].detach().cpu().numpy(),
        saliency[samples].cpu().numpy(),
        origin_s + times[shown],
        by_beat[0].cpu().numpy()[shown],
        None if beat is None else origin_s + float(times[beat]),
        _reasons(batch, readings, shown),
    )
