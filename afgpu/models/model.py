"""The one module that training, scoring and export all run, and what a kind of model must add."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.anfis import ANFIS
from afgpu.checks import checked, described
from afgpu.dsp.layer import LEADS, Checked
from afgpu.dsp.padding import held_from_marked, nothing_in, resized, row_lengths
from afgpu.dsp.spans import no_spans
from afgpu.dsp.ticks import elapsed, in_ticks, never, occurs, seconds, ticks
from afgpu.dsp.windows import whole_rows
from afgpu.errors import UsageError
from afgpu.findings.finding import added_findings
from afgpu.findings.measures import Reading
from afgpu.findings.timing import earlier, gaps_that_matter
from afgpu.io.formats.label_table import class_name
from afgpu.models.at_rate import AtRate
from afgpu.models.decoding.decoder import Decoder
from afgpu.models.decoding.rhythms import INTERVAL_COST
from afgpu.models.detectors import Detected, ThresholdDetector, outside_gaps
from afgpu.models.durations import FRAME_S
from afgpu.models.observation import BeatSeries, Calls, FrameSeries, Observation, kept_beats
from afgpu.models.prepared import Prepared
from afgpu.models.swings import heights_and_swings, overloads


@dataclass(frozen=True)
class Design:
    """What a named model is made of, and how it is trained.

    A checkpoint names its design by ``kind``. ``features`` makes what ``model`` measures with, and
    it uses all of their inputs but the ``unused``, or just ``inputs``. ``head`` is anfis, rounded,
    forest, or the threshold youden or midpoint. A model that ``knows_noise`` is trained on hiss and
    hum, and needs no guard against them. If it ``needs_signal``, files of beat times go to
    ``rr``. One that is ``extensible`` takes a user's own classes and findings.

    ``detector`` holds the options of a learned one; without them, beats are found by hand-set
    thresholds. If the rules have a class for ``flutter``, users get it as a part of ``other``.

    ``classes`` are in afgpu's own words, such as ``normal``, and ``names`` in a user's, such as
    ``sinus``, if those differ. They are ``users_classes`` if a user chose either.

    Training starts from the ``rulebook``, or else from the ``rules`` of that option. ``ridge`` is
    the penalty on the consequents. Of a ``stored`` design, only the rules are ever trained.
    ``cost`` is the decoder's, for a change of rhythm.
    """

    kind: str
    classes: tuple[str, ...]
    features: Callable[..., Any]
    model: type["Model"]
    head: str = "anfis"
    knows_noise: bool = False
    needs_signal: bool = True
    extensible: bool = False
    rulebook: str = ""
    inputs: tuple[str, ...] | None = None
    unused: tuple[str, ...] = ()
    ridge: float = 1.0
    detector: dict[str, Any] | None = None
    flutter: bool = False
    rules: str | None = None
    names: tuple[str, ...] = ()
    users_classes: bool = False
    stored: bool = False
    cost: float = INTERVAL_COST

    def with_classes(self, names: tuple[str, ...]) -> "Design":
        classes = tuple(map(class_name, names))
        are_users = self.users_classes or names != self.classes
        named = replace(self, names=() if names == classes else names, users_classes=are_users)
        if classes == self.classes:
            return named
        if not self.extensible:
            raise UsageError(f"--classes goes with default and transparent, not with {self.kind}")
        return replace(named, classes=classes, knows_noise="noisy" in classes, flutter=False)

    def name_of(self, outcome: str) -> str:
        """What the user calls it."""
        return dict(zip(self.classes, self.names, strict=False)).get(outcome, outcome)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """What the head has a logit for."""
        return (*self.classes, "flutter") if self.flutter else self.classes

    def build(self, settings: dict[str, str]) -> Any:
        """The feature set, with the settings that a user gave."""
        if unknown := set(settings) - set(inspect.signature(self.features).parameters):
            raise UsageError(f"these features have no {' or '.join(sorted(unknown))}")
        return self.features(**settings)


def _premature_only(times: Tensor, types: Tensor, share: float = 0.9) -> Tensor:
    """Type N the S beats of runs that no early beat begins. Only their shape has changed."""
    rr, is_s = elapsed(earlier(times), times), types == 1
    early = rr <= share * torch.maximum(earlier(rr), earlier(rr, 2))
    return types.masked_fill(is_s & (held_from_marked(early.long(), is_s & ~earlier(is_s)) == 0), 0)


_UNTRAINED = "the model is not trained yet; afgpu.train returns a trained copy of it"


class Untrained(nn.Module):
    """Stands where the head will be."""

    def forward(self, x: Tensor) -> Tensor:
        raise UsageError(_UNTRAINED)


class Model(Checked, shapes=LEADS):
    """A trained classifier of ECG. :meth:`at` gives the module that takes a signal.

    It works at its own rate ``fs``. Beats are found, ``features`` measures them, ``head`` turns the
    named ``inputs`` into logits, and ``decoder`` makes episodes of those.

    A kind of model is a subclass that has the five methods which are not implemented here.
    """

    columns: Tensor
    takes_ticks = False  # as well as seconds, and so needs no float64
    ignores_padding = True  # by masks; if not, rows of each length are measured apart
    judges_windows = False  # and so explains no single beat, and reads one lead at a time

    def __init__(
        self, name: str, design: Design, features: Any, inputs: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.name, self.design, self.classes = name, design, design.names or design.classes
        self.fs, self.knows_noise = float(features.fs), design.knows_noise
        self.outcomes, self.has_flutter = design.outcomes, design.flutter
        self.other = (*design.classes, "other").index("other")
        self.detector: Any = self.new_detector(design)
        self.features = features
        self.head: Any = Untrained()
        self.decoder = Decoder(design.classes, design.outcomes, design.cost)
        self.noisy = (*design.classes, "noisy").index("noisy")
        self.frame_s, self.frame_samples = FRAME_S, int(FRAME_S * self.fs)
        known = [spec.name for spec in features.inputs]
        columns = [known.index(column) for column in inputs or known]
        self.inputs = tuple(features.inputs[column] for column in columns)
        self.register_buffer("columns", torch.tensor(columns), persistent=False)
        self.provenance: dict[str, Any] = {}
        self.fingerprints = b""  # of what it was trained on; see ``datasets.fingerprints``

    @classmethod
    def restored(
        cls,
        name: str,
        design: Design,
        classes: tuple[str, ...],
        options: dict[str, Any],
        inputs: Sequence[str] | None,
    ) -> "Model":
        """Make a model with new weights and no head, from its :meth:`feature_options`."""
        return cls(name, design.with_classes(classes), design.features(**options), inputs)

    def new_detector(self, design: Design) -> nn.Module:
        return ThresholdDetector(self.fs)

    def feature_options(self) -> dict[str, Any]:
        return getattr(self.features, "options", {})

    def needed_classes(self) -> list[type[nn.Module]]:
        """Return the user's classes that must be registered for the model to be loaded."""
        return [type(finding) for finding in added_findings(self)]

    def calls(self, batch: Prepared, long: bool) -> Calls:
        """What the model says of each beat and of each row. The rows may be ``long``."""
        raise NotImplementedError

    def measure(self, batch: Prepared) -> Tensor:
        """The inputs ``(batch, windows, inputs)``."""
        raise NotImplementedError

    def inputs_at(self, batch: Prepared, beat: int | None) -> tuple[Tensor, dict[str, Reading]]:
        """The inputs of one decision, on a beat or else the first window; and any readings."""
        raise NotImplementedError

    def head_options(self) -> dict[str, Any]:
        """What :meth:`restore_head` needs besides the head's weights."""
        raise NotImplementedError

    def restore_head(self, options: dict[str, Any], state: dict[str, Tensor]) -> None:
        raise NotImplementedError

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        raise UsageError("a model needs the signal's sampling rate: call model.at(fs)(x)")

    def classify(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Return ``(batch, classes)`` for faultless rows at ``self.fs``, each taken whole."""
        lengths = None if lengths is None else row_lengths(x, lengths)  # on the device of x
        return self.decide(self.measure_rows(x, lengths))

    def observe(self, batch: Prepared, long: bool, decodable: bool = True) -> Observation:
        """Return what the model sees, on its own clock. Swings are 0 unless it is ``decodable``."""
        calls, times, gaps = self.calls(batch, long), ticks(batch.beats), batch.gaps
        durations, heard = ticks(batch.windows)[:, 0, 1], calls.heard & occurs(times)
        likeliest = self.of_classes(calls.probabilities).movedim(-1, 0).contiguous().max(0).indices
        noisy, count = ~heard | (likeliest == self.noisy), 1
        if batch.x is not batch.beats:
            count = (batch.x.shape[-1] + self.frame_samples - 1) // self.frame_samples
        starts = in_ticks(self.frame_s) * torch.arange(count, device=times.device)
        starts = starts.masked_fill(starts >= durations[:, None], never())
        heights, swings = torch.zeros_like(times, dtype=torch.float32), (0 * starts).float()
        overloaded = heights > 0
        if decodable and batch.x is not batch.beats:
            x = batch.x.detach() if batch.x.dim() == 3 else batch.x.detach()[:, None]
            heights, swings = heights_and_swings(
                x, self.fs, times, ~noisy, calls.p_waves, batch.lead_gaps, starts
            )
            overloaded = overloads(x, self.fs, times, heights)
        types = (_premature_only(times, calls.types) if decodable else calls.types).masked_fill(
            noisy, 3
        )
        beats = BeatSeries(
            times,
            calls.probabilities,
            calls.findings,
            types,
            heard,
            noisy,
            calls.atrial_rates,
            heights,
            overloaded,
        )
        beats = beats if nothing_in(calls.types == 4) else kept_beats(beats, calls.types < 4)
        ventricular = resized(calls.ventricular.detach().float(), count)
        frames = FrameSeries(starts, swings, ventricular, calls.lead[:, None].expand_as(starts))
        lost = no_spans(times) if gaps is None else ticks(gaps)
        return Observation(beats, frames, calls.p_waves, lost, durations, calls.overall)

    def marks(self, batch: Prepared) -> tuple[Tensor, Tensor]:
        """Return the marks of the waves and the embedding, which only a wave network has."""
        return batch.x.new_zeros([batch.x.shape[0], 0, 3]), batch.x.new_zeros(
            [batch.x.shape[0], 0, 0]
        )

    def firing(self, inputs: Tensor) -> Tensor:
        """Return each rule's share, ``(batch, beats, rules)``, for ``(batch, beats, inputs)``."""
        if hasattr(self.head, "premise"):
            return self.head.premise(inputs.flatten(0, 1))[0].unflatten(0, inputs.shape[:2])
        else:
            return inputs[..., :0]

    def measure_rows(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The inputs ``(batch, inputs)`` of each row taken whole."""
        windows = self.whole_windows(row_lengths(x, lengths))
        return self.measure(self.prepare(x, lengths, windows, None))[:, 0]

    def whole_windows(self, lengths: Tensor) -> Tensor:
        return whole_rows(lengths, self.fs)

    def prepare(
        self,
        x: Tensor,
        lengths: Tensor | None,
        windows: Tensor,
        lost: Tensor | None,
        lead_gaps: Tensor | None = None,
    ) -> Prepared:
        """Find the beats, and leave out those that a gap cuts."""
        detected = self.detected(x, lengths, lost)
        gaps: Tensor | None = None
        if lost is not None:
            breaks = gaps_that_matter(detected.beats, lost)
            detected = outside_gaps(detected, breaks)
            gaps = seconds(breaks) if windows.is_floating_point() else breaks
        beats = seconds(detected.beats) if windows.is_floating_point() else detected.beats
        return Prepared(x, lengths, beats, windows, gaps, lost, detected, lead_gaps)

    def detected(self, x: Tensor, lengths: Tensor | None, lost: Tensor | None) -> Detected:
        detected: Detected = self.detector.detect(x, lengths)
        return detected

    def outcome_probabilities(self, inputs: Tensor) -> Tensor:
        """Return the probabilities ``(..., outcomes)`` for ``(..., inputs)``."""
        logits = self.head(inputs.flatten(0, -2))
        return logits.T.softmax(0).T.reshape(list(inputs.shape[:-1]) + [logits.shape[-1]])

    def of_classes(self, probabilities: Tensor) -> Tensor:
        """Sum ``(..., outcomes)`` to ``(..., classes)``, in which flutter is a part of other."""
        if not self.has_flutter:
            return probabilities
        count = probabilities.shape[-1] - 1
        return probabilities[..., :count] + pad(
            probabilities[..., count:], [self.other, count - self.other - 1]
        )

    def decide(self, inputs: Tensor) -> Tensor:
        """Return the probabilities ``(..., classes)`` for ``(..., inputs)``."""
        return self.of_classes(self.outcome_probabilities(inputs))

    @checked()
    def at(self, fs: float) -> AtRate:
        """Return the module that takes millivolts at ``fs`` Hz. It shares this model's weights."""
        return AtRate(self, fs).to(self.columns.device).train(self.training)

    def anfis(self) -> ANFIS:
        """The fuzzy network that makes the decision."""
        self.check_trained()
        for module in self.head.modules():
            if isinstance(module, ANFIS):
                return module
        raise UsageError(f"the {self.name} model has no fuzzy rules")

    def is_trained(self) -> bool:
        return not isinstance(self.head, Untrained)

    def check_trained(self) -> None:
        if not self.is_trained():
            raise UsageError(_UNTRAINED)

    def has_anfis(self) -> bool:
        return any(isinstance(module, ANFIS) for module in self.head.modules())


def unwrapped(given: Any) -> Any:
    """The model of an ``AFModule``, or else what was given: a model, a name or a path."""
    if isinstance(own := getattr(given, "model", given), Model) or not isinstance(given, nn.Module):
        return own
    raise UsageError(
        f"a model is a name, a path, or what load or train returns; not {described(given)}. "
        "To use that as features, put it in an afgpu.Pipeline"
    )
