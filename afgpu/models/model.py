"""The one module that training, scoring and export all run, and what a kind of model must add."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.anfis import ANFIS
from afgpu.checks import checked, described
from afgpu.dsp.layer import LEADS, Checked
from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import row_lengths
from afgpu.dsp.resample import Resample
from afgpu.dsp.ticks import seconds
from afgpu.dsp.windows import whole_rows
from afgpu.errors import UsageError
from afgpu.findings.finding import added_findings
from afgpu.findings.measures import Reading
from afgpu.findings.timing import gaps_that_matter
from afgpu.io.formats.label_table import class_name
from afgpu.models.detectors import Detected, HandSetDetector, outside_gaps
from afgpu.models.wave_detector import MarkedLeads


@dataclass(frozen=True)
class Design:
    """What a named model is made of, and how it is trained.

    A checkpoint names its design by ``kind``. ``features`` makes what ``model`` measures with, and
    it uses all of their inputs but the ``unused``, or just ``inputs``. ``head`` is anfis, rounded,
    forest, or the threshold youden or midpoint. A model that ``knows_noise`` is trained on hiss and
    hum, and needs no guard against them. If it ``needs_signal``, files of beat times go to the
    model ``for_beats``. One that is ``extensible`` takes a user's own classes and findings.

    ``detector`` holds the options of a learned one; without them, beats are found by hand-set
    thresholds. If the rules have a class for ``flutter``, users get it as a part of ``other``.

    ``classes`` are in afgpu's own words, such as ``normal``, and ``names`` in a user's, such as
    ``sinus``, if those differ. They are ``users_classes`` if a user chose either.

    Training starts from the ``rulebook``, or else from the ``rules`` of that option. ``ridge`` is
    the penalty on the consequents. Of a ``stored`` design, only the rules are ever trained.
    """

    kind: str
    classes: tuple[str, ...]
    features: Callable[..., Any]
    model: type["Model"]
    head: str = "anfis"
    knows_noise: bool = False
    needs_signal: bool = True
    for_beats: str = "rr"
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
        return self.classes + ("flutter",) * self.flutter

    def build(self, settings: dict[str, str]) -> Any:
        """The feature set, with the settings that a user gave."""
        if unknown := set(settings) - set(inspect.signature(self.features).parameters):
            raise UsageError(f"these features have no {' or '.join(sorted(unknown))}")
        return self.features(**settings)


class Prepared(NamedTuple):
    """Rows at the model's rate, with their beats. For beats alone, ``x`` is ``beats`` too.

    ``windows``, ``gaps`` and ``lost`` are ``(batch, n, 2)``. They and ``beats`` are all in seconds
    or all in ticks (``dsp.ticks``). ``lost`` is all that was not recorded, and ``gaps`` is the part
    of it that breaks an interval. Of several leads, those are what none recorded, and
    ``lead_gaps`` is ``(batch, leads, n, 2)``, for each lead. A model with a wave network has
    ``marked`` in place of ``detected``.
    """

    x: Tensor
    lengths: Tensor | None
    beats: Tensor
    windows: Tensor
    gaps: Tensor | None
    lost: Tensor | None
    detected: Detected | None = None
    lead_gaps: Tensor | None = None
    marked: MarkedLeads | None = None


_UNTRAINED = "the model is not trained yet; afgpu.train returns a trained copy of it"


class Untrained(nn.Module):
    """Stands where the head will be."""

    def forward(self, x: Tensor) -> Tensor:
        raise UsageError(_UNTRAINED)


class Model(Checked, shapes=LEADS):
    """Millivolts ``(batch, time)`` at ``self.fs`` to probabilities ``(batch, classes)``.

    It also takes ``(batch, leads, time)``, for leads that were recorded together. Beats are found,
    ``features`` measures the row, and ``head`` turns the named ``inputs`` into logits. :meth:`at`
    gives the same for another sampling rate.

    A kind of model is a subclass that has the six methods which are not implemented here.
    """

    columns: Tensor
    takes_ticks = False  # as well as seconds, and so needs no float64
    format_version = 0  # of its checkpoints
    ignores_padding = True  # by masks; if not, rows of each length are measured apart
    width_step = 1  # a batch whose width is no multiple of this is padded to a common one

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
        """Without a head, and with new weights. ``options`` are from :meth:`feature_options`."""
        return cls(name, design.with_classes(classes), design.features(**options), inputs)

    def new_detector(self, design: Design) -> nn.Module:
        return HandSetDetector(self.fs)

    def feature_options(self) -> dict[str, Any]:
        return getattr(self.features, "options", {})

    def needed_classes(self) -> list[type[nn.Module]]:
        """Those of a user's that must be registered for it to be loaded."""
        return [type(finding) for finding in added_findings(self)]

    def outputs(self, batch: Prepared, whole: bool, with_inputs: bool = False) -> list[Tensor]:
        """All that scoring needs of a batch, whose rows may be ``whole`` recordings.

        The last is the inputs of each decision, which is empty unless ``with_inputs``.
        """
        raise NotImplementedError

    def measure(self, batch: Prepared) -> Tensor:
        """The inputs ``(batch, windows, inputs)``."""
        raise NotImplementedError

    def inputs_at(self, batch: Prepared, beat: int | None) -> tuple[Tensor, dict[str, Reading]]:
        """The inputs of one decision, on a beat or else the first window; and any readings."""
        raise NotImplementedError

    def deployed(self, fs: float) -> nn.Module:
        """The module that a TorchScript file holds."""
        raise NotImplementedError

    def head_options(self) -> dict[str, Any]:
        """What :meth:`restore_head` needs besides the head's weights."""
        raise NotImplementedError

    def restore_head(self, options: dict[str, Any], state: dict[str, Tensor]) -> None:
        raise NotImplementedError

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        lengths = None if lengths is None else row_lengths(x, lengths)  # on the device of x
        return self.decide(self.measure_rows(x, lengths))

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

    def chances(self, inputs: Tensor) -> Tensor:
        """``(..., inputs)`` to probabilities ``(..., outcomes)``."""
        logits = self.head(inputs.flatten(0, -2))
        return logits.T.softmax(0).T.reshape(list(inputs.shape[:-1]) + [logits.shape[-1]])

    def of_classes(self, chances: Tensor) -> Tensor:
        """``(..., outcomes)`` to ``(..., classes)``, in which flutter is a part of other."""
        if not self.has_flutter:
            return chances
        count = chances.shape[-1] - 1
        return chances[..., :count] + pad(
            chances[..., count:], [self.other, count - self.other - 1]
        )

    def decide(self, inputs: Tensor) -> Tensor:
        """``(..., inputs)`` to probabilities ``(..., classes)``."""
        return self.of_classes(self.chances(inputs))

    @checked()
    def at(self, fs: float) -> "AtRate":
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


class AtRate(Checked, shapes=LEADS):
    """A model behind a resampler: millivolts ``(batch, time)`` at ``fs`` to probabilities."""

    def __init__(self, model: Model, fs: float) -> None:
        super().__init__()
        self.fs, self.classes = float(fs), list(model.classes)
        self.resample, self.model = Resample(fs, model.fs), model

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.probabilities(x, lengths)

    def probabilities(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        y = self.resampled(x, lengths)
        return self.model(y, None if lengths is None else self.resample.output_lengths(lengths))

    def resampled(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        leads = x.shape[1] if x.dim() == 3 else 1
        y = self.resample(x.flatten(0, -2), None if lengths is None else each_lead(lengths, leads))
        return y.unflatten(0, [-1, leads]) if x.dim() == 3 else y
