"""Why a window or a beat got its probabilities: by rule, by input, and by place in the signal."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.analysis.reasons import reasons
from afgpu.analysis.segments import MARGIN_S, clock, segment_of
from afgpu.anfis.network import Breakdown
from afgpu.dsp.spans import no_spans, span_lengths, without
from afgpu.dsp.ticks import in_ticks, seconds, ticks
from afgpu.dsp.windows import moving_sum
from afgpu.errors import ReadError, UsageError
from afgpu.findings.atrial import Canceller
from afgpu.findings.measures import WIDE_REACH, Reading
from afgpu.findings.timing import timing_of
from afgpu.io.recording import Channel, LeadOrBeats
from afgpu.io.spans import inside, lengths
from afgpu.models.description import meaning_of, rules_of
from afgpu.models.durations import LONGEST_WHOLE_S, NO_BEATS_S, SHORTEST_S, TILE_S
from afgpu.models.model import Model, Prepared

_TEMPLATE_S = 20.0  # either side of a strip, for the beats that its templates are made of


class FiredRule(NamedTuple):
    """A rule's part in a decision.

    ``number`` counts from 1, and all rules' ``firing`` sums to 1.
    """

    number: int
    text: str
    firing: float
    contribution: np.ndarray


class MeasuredInput(NamedTuple):
    """An input's value in a decision, and its contribution to each output."""

    name: str
    value: float
    unit: str
    learned: bool
    meaning: str
    contribution: np.ndarray


@dataclass(frozen=True)
class Explanation:
    """Why a decision was made. ``outputs`` has a logit for each class, or dwt-anfis's one number.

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


class Focus(NamedTuple):
    """A stretch to explain: by the decision on the beat nearest to ``beat_s``, or else whole."""

    start_s: float
    end_s: float
    beat_s: float | None = None


def focus_on(model: Model, time_s: float, window: Focus | None) -> Focus:
    """Return what explains the call at a time. A model of windows needs a ``window`` about it.

    The stretch about a beat starts where a tile does, so that it is read as in scoring.
    """
    if not model.judges_windows:
        return Focus(max(time_s - MARGIN_S, 0) // TILE_S * TILE_S, time_s + MARGIN_S, time_s)
    if window is None:
        raise UsageError(f"the {model.name} model judges windows, not beats; give start_s")
    return window


def _with_float64(model: Model) -> Model:
    """Gradients are taken with respect to beat times, which Apple's GPUs cannot hold."""
    return deepcopy(model).cpu() if model.columns.is_mps else model


def _prepared(model: Model, leads: Sequence[LeadOrBeats], start_s: float, end_s: float) -> Prepared:
    """A stretch on the model's device, with its beats in seconds from ``start_s``."""
    device, scale = model.columns.device, clock(leads[0], model.fs)
    segment = segment_of(leads, model.fs, start_s / scale, end_s / scale, True, integers=False)
    x, spans = (torch.tensor(part, device=device)[None] for part in (segment.values, segment.spans))
    if segment.fs is None:
        beats = pad(x[:, 0], [0, 2], value=torch.inf)
        gaps = pad(spans[:, 1:], [0, 0, 0, 1], value=torch.inf)
        batch = Prepared(beats, None, beats, spans[:, :1], gaps, gaps)
    else:
        with torch.no_grad():
            skips = torch.tensor([segment.skip], device=device) if segment.skip else None
            batch = model.at(segment.fs).prepare(x, None, skips)
    gaps = no_spans(batch.beats) if batch.gaps is None else ticks(batch.gaps)
    windows = ticks(batch.windows)
    free = without(windows, gaps)
    if span_lengths(free).sum() < in_ticks(SHORTEST_S - 1e-3):
        raise ReadError(
            f"from {start_s:g} to {end_s:g} s there are not 5 s without a gap or flat line"
        )
    if model.judges_windows:
        windows = free[:, span_lengths(free)[0].argmax(), None]
    return batch._replace(beats=seconds(batch.beats), windows=seconds(windows), gaps=seconds(gaps))


@torch.inference_mode()
def atrial_signal(model: Model, lead: Channel, start_s: float, end_s: float) -> np.ndarray:
    """What is left when QRST is cancelled, in mV at the model's rate; NaN where there is none."""
    model, first_s = _with_float64(model), max(start_s - _TEMPLATE_S, 0)
    out = np.full(round((end_s - start_s) * model.fs), np.nan, np.float32)
    typing = {"beat_type", "prematurity", "network_marks"}
    if not typing & set(getattr(model.features, "findings", ())):
        return out
    batch = _prepared(model, [lead], first_s, end_s + _TEMPLATE_S)
    timing, cuts = model.features.prepare(batch.x, batch.lengths, batch.beats, batch.gaps)
    atrial = Canceller()(timing, cuts, model.inputs_at(batch, None)[1])[0].cpu().numpy()
    own = atrial[round((start_s - first_s) * model.fs) :][: len(out)]
    out[: len(own)] = own
    assert batch.gaps is not None
    out[inside(start_s - first_s + np.arange(len(out)) / model.fs, batch.gaps[0].cpu().numpy())] = (
        np.nan
    )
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
    model: Model,
    lead: LeadOrBeats,
    focus: Focus,
    every: Sequence[LeadOrBeats] = (),
    by_outcome: bool = False,
) -> Explanation:
    """Explain the decision on a beat amid its neighbours, or on a window that is judged whole.

    A short recording is judged on ``every`` lead, as scoring does, and ``lead`` is the one shown.
    With ``by_outcome``, flutter has a probability and an output of its own, apart from other.
    """
    start_s, end_s, time_s = focus
    together = every and not model.judges_windows and lead.duration_s <= LONGEST_WHOLE_S
    leads, model = every if together else [lead], _with_float64(model)
    batch = _prepared(model, leads, start_s, end_s)
    assert batch.gaps is not None
    gaps = batch.gaps[0, batch.gaps[0, :, 0].isfinite()].cpu().numpy() + start_s
    if time_s is not None and inside(np.array(time_s), gaps[lengths(gaps) > NO_BEATS_S]):
        raise ReadError(f"{time_s:g} s is in a gap or a flat line")
    shown = next((row for row, one in enumerate(leads) if one is lead), 0)
    return _explained(model, batch, start_s, time_s, shown, by_outcome)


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
    batch: Prepared,
    origin_s: float,
    time_s: float | None,
    row: int,
    by_outcome: bool,
) -> Explanation:
    anfis, times = model.anfis(), batch.beats[0].cpu().numpy()
    (first_s, last_s), beat = batch.windows[0, 0].tolist(), None
    if time_s is not None and np.isfinite(times[0]):
        beat = int(np.abs(origin_s + times - time_s).argmin())
        first_s = round(max(times[max(beat - WIDE_REACH, 0)] - 0.5, 0), 2)
        last_s = min(times[min(beat + WIDE_REACH, len(times) - 1)] + 0.5, last_s)
    with torch.enable_grad():
        x, beats = batch.x.clone().requires_grad_(), batch.beats.clone().requires_grad_()
        values, readings = model.inputs_at(batch._replace(x=x, beats=beats), beat)
        by_sample, by_beat = _gradients(model, values, [x, beats])
    with torch.no_grad():
        parts = anfis.explain(values)
        names = model.outcomes
        decided = model.outcome_probabilities(values)
        if not by_outcome:
            parts, names, decided = _by_class(model, parts), model.classes, model.decide(values)
        outputs, firing, by_rule, baseline, by_input = (part[0].cpu().numpy() for part in parts)
        probabilities, half = decided[0].tolist(), round(0.03 * model.fs)
        saliency = moving_sum(by_sample.flatten(0, -2)[..., None], half)[row, :, 0] / (2 * half + 1)
    stop = 0 if batch.x is batch.beats else round(last_s * model.fs)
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
