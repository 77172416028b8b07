"""The model that a training run starts from, which of its weights learn, and how fast."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from afgpu.datasets import fingerprints
from afgpu.errors import UsageError
from afgpu.findings.finding import learns
from afgpu.findings.irregularity import IrregularRhythm
from afgpu.io.formats.label_table import class_name
from afgpu.models.beatwise import BeatModel
from afgpu.models.checkpoint import load
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Design, Model, unwrapped
from afgpu.models.wave_model import WaveModel
from afgpu.training.options import FINE_TUNING_DIVISOR, TrainOptions
from afgpu.training.own_findings import try_out, with_findings
from afgpu.training.rulebases import check_rules
from afgpu.training.seeds import set_seed

# Epochs, and the peak learning rate, of weights that start from nothing.
_OF_NETWORKS, _OF_FINDINGS, _OF_PIPELINES = (24, 0.0022), (18, 0.006), (12, 0.01)
_EPOCHS_TO_ADAPT, _EPOCHS_OF_RULES, _MANY = 2, 3, 2000


def model_and_init(model: Any, init: Any) -> tuple[str | Model, str | Model | None]:
    """Return ``model`` and ``init``. A trained model given as ``model`` is one to fine-tune."""
    model, init = unwrapped(model), unwrapped(init)
    if isinstance(model, Model):
        if init:
            raise UsageError("give a model or init, and not both")
        return ("default", model) if model.is_trained() else (model, None)
    if not init and model and model not in DESIGNS and Path(model).is_file():
        return "default", str(model)
    return str(model or "default"), init if init is None or isinstance(init, Model) else str(init)


def own_copy(model: str | Model) -> Model:
    """Return a copy of a model on the CPU, or load one by its name or path."""
    return deepcopy(model).cpu().eval() if isinstance(model, Model) else load(model)


def starting_model(options: TrainOptions, in_place: bool = False) -> Any:
    """The checkpoint to fine-tune, or a model that has its features and no head yet.

    A model that was given as an object is copied, unless it is to be trained ``in_place``.
    """
    set_seed(options.seed)
    if given := options.init or (options.model if isinstance(options.model, Model) else None):
        model = _adapted(
            given if in_place and isinstance(given, Model) else own_copy(given), options
        )
    else:
        model = new_model(options)
        _start_from_shipped(model)
    _freeze(model, options)
    if options.findings:
        try_out(model)
    if options.noise and not (model.knows_noise or isinstance(model, BeatModel)):
        raise UsageError(f"{model.name} is trained on the recordings as they are; leave noise out")
    if model.design.head in ("youden", "midpoint") and len(model.inputs) > 1:
        raise UsageError("a threshold has one input; name it with --inputs")
    if model.design.head in ("anfis", "rounded") and not model.has_anfis():
        check_rules(model, options)
    return model


def _with_classes(design: Design, options: TrainOptions) -> Design:
    """A model that knows noise goes on calling it so, unless its labels give it to another."""
    if not (names := options.classes):
        return design
    lacks_noisy = design.extensible and "noisy" in design.classes and "noisy" not in names
    return design.with_classes((*names, "noisy") if lacks_noisy and options.keeps_noisy else names)


def _adapted(model: Model, options: TrainOptions) -> Model:
    """With other classes or more findings, it keeps its weights and loses its head."""
    other_classes = options.classes and tuple(map(class_name, options.classes))
    if not model.is_trained() and other_classes and other_classes != model.design.classes:
        raise UsageError("a pipeline has the classes that it was made with; leave classes out")
    design = _with_classes(model.design, options)
    new_rules = design.classes != model.design.classes or options.findings
    kind = options.model not in ("default", model.name, options.init or options.model)
    keeps_rules = model.is_trained() and not new_rules
    if kind or options.features or options.inputs or (options.rules and keeps_rules):
        raise UsageError(
            "--init keeps the model's kind, features, inputs and rules; leave those options out"
        )
    if not new_rules:
        model.design, model.classes = design, design.names or design.classes
        return model
    features = with_findings(design, model.features, options.findings, keeping=True)
    inputs = [spec.name for spec in (*model.inputs, *features.inputs[len(model.features.inputs) :])]
    changed = design.model(model.name, design, features, inputs)
    changed.detector, changed.fingerprints = model.detector, model.fingerprints
    return changed.eval()


def new_model(options: TrainOptions) -> Model:
    """A shipped design with new weights, and no head."""
    if (name := str(options.model)) not in DESIGNS:
        raise UsageError(f"no model {name!r}; choose from {', '.join(DESIGNS)}")
    design = _with_classes(DESIGNS[name], options)
    features = with_findings(design, design.build(options.features), options.findings)
    known = [spec.name for spec in features.inputs]
    inputs = options.inputs or design.inputs or [one for one in known if one not in design.unused]
    if not set(inputs) <= set(known):
        raise UsageError(f"the inputs of the {name} model are {', '.join(known)}")
    return design.model(name, design, features, inputs).eval()


def _interval_networks(model: Model) -> list[IrregularRhythm]:
    """Those of a model of signals, which hold too few beats to teach one."""
    parts = model.modules() if model.design.needs_signal else ()
    return [part for part in parts if type(part) is IrregularRhythm]


def starts_from_shipped(model: Model) -> bool:
    """Return whether a new model of this design starts from some of ``default``'s weights."""
    return isinstance(model, WaveModel) or bool(_interval_networks(model))


def _start_from_shipped(model: Model) -> None:
    """To learn the waves takes marked ones, and the irregular rhythm millions of beats."""
    if not starts_from_shipped(model):
        return
    shipped = load("default")
    model.fingerprints = fingerprints.joined(model.fingerprints, shipped.fingerprints)
    if isinstance(model, WaveModel):
        model.detector.load_state_dict(shipped.detector.state_dict())
    rhythm = shipped.features.findings["rhythm"]
    for network in _interval_networks(model):
        if network.options != rhythm.options:
            raise UsageError(
                f"the finding 'rhythm' has the shipped weights, and so {rhythm.options}"
            )
        network.load_state_dict(rhythm.state_dict())


def _freeze(model: Model, options: TrainOptions) -> None:
    """The head is fitted apart. The filter and the wavelet learn only if ``learn`` lists them."""
    frozen: list[nn.Module] = [model.head, *_interval_networks(model)]
    frozen += [part for part in model.modules() if ".models.stored." in type(part).__module__]
    if model.design.stored:
        frozen += [model.features.cutter] if isinstance(model, BeatModel) else [model]
    for part in frozen:
        part.requires_grad_(False)
    if isinstance(model, WaveModel):
        channels = model.detector.network.channels
        channels.band.requires_grad_("filters" in options.learn)
        channels.wavelets.requires_grad_("wavelets" in options.learn)
    elif options.learn:
        raise UsageError(
            f"--learn goes with today's default, not with {model.name}; in a pipeline, make the "
            "layers with learnable=True"
        )


def _new_parts(model: Model, options: TrainOptions) -> tuple[list[nn.Module], tuple[int, float]]:
    """The parts whose weights start from nothing, with their epochs and learning rate."""
    if isinstance(options.model, Model):
        return [model], _OF_NETWORKS if isinstance(model, BeatModel) else _OF_PIPELINES
    if not isinstance(model, BeatModel):
        return [], _OF_PIPELINES
    findings = list(model.features.findings.values())
    known = len(own_copy(options.init).features.findings) if options.init else 0
    new = [one for one in findings[known:] if learns(one)]
    return new, _OF_FINDINGS if new or not isinstance(model, WaveModel) else _OF_NETWORKS


def usual_epochs(model: Model, options: TrainOptions, recordings: int) -> int:
    """Return a run's epochs. Rules alone need several only to vary a few recordings."""
    new, (epochs, _) = _new_parts(model, options)
    if learns(model):
        return epochs if new else _EPOCHS_TO_ADAPT
    return (
        _EPOCHS_OF_RULES if model.design.head in ("anfis", "rounded") and recordings < _MANY else 1
    )


def learning_rates(model: Model, options: TrainOptions) -> Iterator[tuple[Tensor, float]]:
    """Yield each weight that learns, with its peak rate.

    Trained weights only adapt, at an eighth.
    """
    new, (_, rate) = _new_parts(model, options)
    are_new = {id(weights) for part in new for weights in part.parameters()}
    for weights in (one for one in model.parameters() if one.requires_grad):
        if id(weights) in are_new:
            yield weights, options.learning_rate or rate
        else:
            yield weights, (None if new else options.learning_rate) or rate / FINE_TUNING_DIVISOR
