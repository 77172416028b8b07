"""Why a window got its probabilities: by rule, by input, and by place in the signal."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from afgpu.analysis.api import recordings_of, scorer_for
from afgpu.analysis.engine import Engine
from afgpu.analysis.pieces import LONGEST_WHOLE_S, WINDOW_S, Piece, Track, whole_pieces
from afgpu.analysis.scorer import tracks_of
from afgpu.dsp.windows import moving_sum
from afgpu.errors import ReadError, UsageError
from afgpu.io.recording import Beats, Channel
from afgpu.models.description import meaning_of, rules_of
from afgpu.models.model import Model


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

    @property
    def label(self) -> str:
        return max(self.probabilities, key=self.probabilities.__getitem__)

    def __str__(self) -> str:
        p_af = self.probabilities["af"]
        head = f"{self.start_s:.1f} to {self.end_s:.1f} s: {self.label} (p_af {p_af:.2f})"
        fired = (f"{rule.firing:5.0%}  {rule.text}" for rule in self.rules if rule.firing >= 0.05)
        return "\n".join([head, *fired])


def _longest_piece(track: Track, model_fs: float, start_s: float, end_s: float) -> Piece:
    part: Track
    if isinstance(track, Beats):
        times = track.times[(track.times >= start_s) & (track.times <= end_s)] - start_s
        part = Beats(track.path, times, end_s - start_s)
    else:
        part = Channel.of(track.read(round(start_s * track.fs), round(end_s * track.fs)), track.fs)
    if not (pieces := whole_pieces(part, model_fs)):
        raise ReadError(
            f"from {start_s:g} to {end_s:g} s there are not 5 s without a gap or flat line"
        )
    return max(pieces, key=lambda piece: piece.end_s - piece.start_s)


def _gradients(model: Model, values: Tensor, wanted: list[Tensor]) -> list[Tensor]:
    # SODS has poles, where its gradient is huge and says nothing about the heart.
    steady = values.new_tensor([not spec.name.startswith("sods") for spec in model.inputs]) > 0
    logits = model.head(torch.where(steady, values, values.detach()))[0]
    af = model.classes.index("af")
    log_odds = logits[af] - torch.cat([logits[:af], logits[af + 1 :]]).logsumexp(0)
    found = torch.autograd.grad(log_odds, wanted, allow_unused=True, materialize_grads=True)
    return [gradient.abs() for gradient in found]


def explain_window(engine: Engine, track: Track, start_s: float, end_s: float) -> Explanation:
    model, anfis = engine.model, engine.model.anfis()
    piece = _longest_piece(track, model.fs, start_s, end_s)
    x, lengths, beats, windows = engine.tensors([piece])
    with torch.enable_grad():
        x, beats = x.clone().requires_grad_(), beats.clone().requires_grad_()
        values = model.measure(x, lengths, beats, windows)[:, 0]
        by_sample, by_beat = _gradients(model, values, [x, beats])
    with torch.no_grad():
        outputs, firing, by_rule, baseline, by_input = (
            p[0].cpu().numpy() for p in anfis.explain(values)
        )
        probabilities, half = model.decide(values)[0].tolist(), round(0.03 * model.fs)
        saliency = moving_sum(by_sample[..., None], half)[0, :, 0] / (2 * half + 1)
    count, found, origin = (
        piece.count if piece.fs else 0,
        beats[0].isfinite(),
        start_s + piece.start_s,
    )
    rules = [
        FiredRule(at + 1, str(rule), float(firing[at]), by_rule[at])
        for at, rule in enumerate(rules_of(model))
    ]
    inputs = [
        MeasuredInput(spec.name, value, spec.unit, spec.learned, meaning_of(model, spec), own)
        for spec, value, own in zip(model.inputs, values[0].tolist(), by_input, strict=True)
    ]
    return Explanation(
        origin,
        start_s + piece.end_s,
        dict(zip(model.classes, probabilities, strict=True)),
        outputs,
        baseline,
        tuple(sorted(rules, key=lambda rule: -rule.firing)),
        tuple(inputs),
        model.fs,
        x[0, :count].detach().cpu().numpy(),
        saliency[:count].cpu().numpy(),
        origin + beats[0, found].detach().cpu().numpy(),
        by_beat[0, found].cpu().numpy(),
    )


def explain(
    signal: Any,
    fs: float | None = None,
    model: str | Path | Model | None = None,
    *,
    start_s: float = 0.0,
    end_s: float | None = None,
    device: str | None = None,
) -> Explanation:
    """Explain one window of whatever :func:`afgpu.score` takes, judged by itself.

    Without ``end_s``, the window runs to the end of a short recording, or lasts 30 s.
    """
    recordings, batch = recordings_of(signal, fs)
    if batch:
        raise UsageError("explain takes one recording, not a batch")
    found, duration = recordings[0], recordings[0].duration_s
    if end_s is None:
        end_s = duration if duration <= LONGEST_WHOLE_S else min(start_s + WINDOW_S, duration)
    if not 0 <= start_s < end_s <= duration + 1e-6:
        raise UsageError(f"{start_s:g} to {end_s:g} s is not within the recording's {duration:g} s")
    engine = scorer_for(model, 0.0, device).engine_for(found)
    return explain_window(engine, tracks_of(found)[0], start_s, end_s)
