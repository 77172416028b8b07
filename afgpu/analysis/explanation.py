"""Why a window or a beat got its probabilities: by rule, by input, and by place in the signal."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from afgpu.analysis.api import ModelGiven, analyser_for, opened
from afgpu.analysis.batches import Batch
from afgpu.analysis.inference import DeviceBatch, ModelRunner
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.reasons import reasons
from afgpu.analysis.segments import (
    LONGEST_WHOLE_S,
    STEP_S,
    WINDOW_S,
    Segment,
    margin_steps,
    whole_segments,
)
from afgpu.dsp.windows import moving_sum
from afgpu.errors import ReadError, UsageError
from afgpu.features.findings.atrial import Canceller
from afgpu.features.findings.measures import WIDE_REACH, Reading
from afgpu.features.findings.timing import timing_of
from afgpu.io.recording import Beats, Channel, LeadOrBeats, ReadOptions, leads_of
from afgpu.models.description import meaning_of, rules_of
from afgpu.models.model import Model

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
        place = (
            f"{self.start_s:.1f} to {self.end_s:.1f}"
            if self.beat_s is None
            else f"The beat at {self.beat_s:.2f}"
        )
        head = f"{place} s: {self.label} (p_af {p_af:.2f})"
        fired = (f"{rule.firing:5.0%}  {rule.text}" for rule in self.rules if rule.firing >= 0.05)
        return "\n".join([head, *fired])


def _segments(lead: LeadOrBeats, model: Model, start_s: float, end_s: float) -> list[Segment]:
    """Their times count from ``start_s``."""
    part: LeadOrBeats
    if isinstance(lead, Beats):
        times = lead.times[(lead.times >= start_s) & (lead.times <= end_s)] - start_s
        part = Beats(lead.path, times, end_s - start_s)
    else:
        part = Channel.of(lead.read(round(start_s * lead.fs), round(end_s * lead.fs)), lead.fs)
    if not (segments := whole_segments(part, model)):
        raise ReadError(
            f"from {start_s:g} to {end_s:g} s there are not 5 s without a gap or flat line"
        )
    return segments


@torch.inference_mode()
def atrial_signal(runner: ModelRunner, lead: Channel, start_s: float, end_s: float) -> np.ndarray:
    """What is left when QRST is cancelled, in mV at the model's rate; NaN where there is none."""
    model, first_s = runner.model, max(start_s - _TEMPLATE_S, 0)
    out = np.full(round((end_s - start_s) * model.fs), np.nan, np.float32)
    cancellers = [part for part in model.modules() if isinstance(part, Canceller)]
    for segment in (
        _segments(lead, model, first_s, min(end_s + _TEMPLATE_S, lead.duration_s))
        if cancellers
        else ()
    ):
        x, lengths, beats, _, gaps, lost = runner.prepare(Batch.of([segment]))
        timing, cuts = model.features.prepare(x, lengths, beats, gaps)
        atrial = cancellers[0](timing, cuts, model.features.read(x, lengths, beats, gaps, lost))
        at = np.arange(segment.count) + round((first_s + segment.start_s - start_s) * model.fs)
        inside = (at >= 0) & (at < len(out))
        out[at[inside]] = atrial[0, : segment.count].cpu().numpy()[inside]
    return out


def _gradients(model: Model, values: Tensor, wanted: list[Tensor]) -> list[Tensor]:
    # SODS has poles, where its gradient is huge and says nothing about the heart.
    steady = values.new_tensor([not spec.name.startswith("sods") for spec in model.inputs]) > 0
    logits = model.head(torch.where(steady, values, values.detach()))[0]
    af = model.classes.index("af")
    log_odds = logits[af] - torch.cat([logits[:af], logits[af + 1 :]]).logsumexp(0)
    found = torch.autograd.grad(log_odds, wanted, allow_unused=True, materialize_grads=True)
    return [gradient.abs() for gradient in found]


def explain_window(
    runner: ModelRunner, lead: LeadOrBeats, start_s: float, end_s: float
) -> Explanation:
    """The decision on a window that is judged whole."""
    segment = max(_segments(lead, runner.model, start_s, end_s), key=lambda one: one.recorded_s)
    return _explained(runner, segment, start_s + segment.start_s)


def explain_beat(runner: ModelRunner, lead: LeadOrBeats, time_s: float) -> Explanation:
    """The decision on the beat nearest to a time, amid the beats around it."""
    if not runner.model.design.by_beat:
        raise UsageError(f"the {runner.model.name} model judges windows, not beats; give start_s")
    reach_s = margin_steps(runner.model) * STEP_S
    start_s, end_s = max(time_s - reach_s, 0), min(time_s + reach_s, lead.duration_s)
    for segment in _segments(lead, runner.model, start_s, end_s):
        if segment.start_s <= time_s - start_s <= segment.end_s:
            return _explained(runner, segment, start_s + segment.start_s, time_s)
    raise ReadError(f"{time_s:g} s is in a gap or a flat line")


def _inputs(
    model: Model, batch: DeviceBatch, beat: int | None
) -> tuple[Tensor, dict[str, Reading]]:
    x, lengths, beats, windows, gaps, lost = batch
    if not model.design.by_beat:
        return model.measure(x, lengths, beats, windows)[:, 0], {}
    readings = model.features.read(x, lengths, beats, gaps, lost)
    if beat is None:
        return model.of_windows(readings, beats, windows)[:, 0], readings
    return model.of_beats(readings)[:, beat], readings


def _reasons(
    batch: DeviceBatch, readings: dict[str, Reading], shown: np.ndarray
) -> tuple[str, ...]:
    def own(values: Tensor) -> np.ndarray:
        return values[0].detach().cpu().numpy()[shown]

    timing = timing_of(batch.beats, batch.gaps)
    rr = own(timing.log.exp())[own(timing.known)]
    return reasons(rr, {name: (own(r.value), own(r.weight) > 0.5) for name, r in readings.items()})


def _explained(
    runner: ModelRunner, segment: Segment, origin_s: float, time_s: float | None = None
) -> Explanation:
    model, anfis, batch = runner.model, runner.model.anfis(), runner.prepare(Batch.of([segment]))
    times = batch.beats[0].cpu().numpy()
    first_s, last_s, beat = 0.0, segment.end_s - segment.start_s, None
    if time_s is not None and np.isfinite(times[0]):
        beat = int(np.abs(origin_s + times - time_s).argmin())
        first_s = round(max(times[max(beat - WIDE_REACH, 0)] - 0.5, 0), 2)
        last_s = min(times[min(beat + WIDE_REACH, len(times) - 1)] + 0.5, last_s)
    with torch.enable_grad():
        x, beats = batch.x.clone().requires_grad_(), batch.beats.clone().requires_grad_()
        values, readings = _inputs(model, batch._replace(x=x, beats=beats), beat)
        by_sample, by_beat = _gradients(model, values, [x, beats])
    with torch.no_grad():
        outputs, firing, by_rule, baseline, by_input = (
            p[0].cpu().numpy() for p in anfis.explain(values)
        )
        probabilities, half = model.decide(values)[0].tolist(), round(0.03 * model.fs)
        saliency = moving_sum(by_sample[..., None], half)[0, :, 0] / (2 * half + 1)
    samples = slice(
        round(first_s * model.fs), min(round(last_s * model.fs), segment.count) * bool(segment.fs)
    )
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
        dict(zip(model.classes, probabilities, strict=True)),
        outputs,
        baseline,
        tuple(sorted(rules, key=lambda rule: -rule.firing)),
        tuple(inputs),
        model.fs,
        x[0, samples].detach().cpu().numpy(),
        saliency[samples].cpu().numpy(),
        origin_s + times[shown],
        by_beat[0].cpu().numpy()[shown],
        None if beat is None else origin_s + float(times[beat]),
        _reasons(batch, readings, shown),
    )


def explain(
    signal: Any,
    fs: float | None = None,
    model: ModelGiven = None,
    *,
    start_s: float = 0.0,
    end_s: float | None = None,
    beat_s: float | None = None,
    lead: str | int | None = None,
    units: str | None = None,
    device: str | None = None,
) -> Explanation:
    """Explain one window of whatever :func:`afgpu.score` takes, judged by itself.

    Without ``end_s``, the window runs to the end of a short recording, or lasts 30 s.
    With ``beat_s``, explain instead the decision on the beat nearest to that time. Times are
    in seconds from the start, and the other arguments are those of :func:`afgpu.score`.

    Raises:
        UsageError: If a time is outside the recording, or the model has no rules.

    >>> why = afgpu.explain("night.edf", beat_s=170)
    >>> why.label, why.rules[0].text.endswith("THEN AF")
    ('af', True)
    """
    analyser = analyser_for(
        model, ScoreOptions(reading=ReadOptions.given(lead, fs, units), device=device)
    )
    recordings, batch = opened(analyser, signal)
    if batch:
        raise UsageError("explain takes one recording, not a batch")
    found, duration = recordings[0], recordings[0].duration_s
    runner = analyser.runner_for(found)
    if beat_s is not None:
        if not 0 <= beat_s <= duration:
            raise UsageError(f"{beat_s:g} s is not within the recording's {duration:g} s")
        return explain_beat(runner, leads_of(found)[0], beat_s)
    if end_s is None:
        end_s = duration if duration <= LONGEST_WHOLE_S else min(start_s + WINDOW_S, duration)
    if not 0 <= start_s < end_s <= duration + 1e-6:
        raise UsageError(f"{start_s:g} to {end_s:g} s is not within the recording's {duration:g} s")
    return explain_window(runner, leads_of(found)[0], start_s, end_s)
