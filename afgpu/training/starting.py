"""The model that a training run starts from, with every option checked before data is loaded."""

from copy import deepcopy
from pathlib import Path
from typing import Any

from afgpu.errors import UsageError
from afgpu.io.formats.label_table import class_name
from afgpu.models.checkpoint import load
from afgpu.models.designs import DEFAULT_0_2, DESIGNS
from afgpu.models.model import Design, Model, unwrapped
from afgpu.training.gradients import free_front_end
from afgpu.training.options import TrainOptions
from afgpu.training.own_findings import with_findings
from afgpu.training.rulebases import check_rules, named_inputs
from afgpu.training.seeds import set_seed
from afgpu.training.windowed.choosing import check_window_options, earlier_design


def model_and_init(model: Any, init: Any) -> tuple[str | Model, str | Model | None]:
    """As the options hold them. What is trained is fine-tuned, under whichever name it came."""
    model, init = unwrapped(model), unwrapped(init)
    if isinstance(init, Model) and not init.is_trained():
        model, init = init, None
    if isinstance(model, Model) and init:
        raise UsageError("give a model to train, or init to fine-tune; not both")
    if isinstance(model, Model):
        return ("default", model) if model.is_trained() else (model, None)
    if not init and model and model not in DESIGNS and Path(model).is_file():
        return "default", str(model)
    return str(model or "default"), init if init is None or isinstance(init, Model) else str(init)


def own_copy(model: str | Model) -> Model:
    return deepcopy(model).cpu().eval() if isinstance(model, Model) else load(model)


def starting_model(options: TrainOptions, in_place: bool = False) -> Any:
    """The checkpoint to fine-tune, or a model that has its features and no head yet.

    A model that was given as an object is copied, unless it is to be trained ``in_place``.
    """
    set_seed(options.seed)
    given = "encoder" if options.teacher and options.init == "default" else options.init
    given = given or (options.model if isinstance(options.model, Model) else None)
    if given:
        model = _adapted(
            given if in_place and isinstance(given, Model) else own_copy(given), options
        )
    else:
        model = _new_model(options)
    free_front_end(model, options.learn)
    check_window_options(model, options)
    if model.design.head in ("anfis", "rounded") and not model.has_anfis():
        check_rules(model, options)
    return model


def _with_classes(design: Design, options: TrainOptions) -> Design:
    """A model that knows noise goes on calling it so, unless its labels give it to another."""
    if not (names := options.classes):
        return design
    lacks_noisy = design.extensible and "noisy" in design.classes and "noisy" not in names
    return design.with_classes(names + ("noisy",) * (lacks_noisy and options.keeps_noisy))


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


def _design_of_0_2(options: TrainOptions) -> Design | None:
    """Inputs or rules that only that release's ``default`` can serve still train it."""
    if options.model != "default" or options.findings or not (named := named_inputs(options)):
        return None
    now, then = (
        {spec.name for spec in one.features().inputs} for one in (DESIGNS["default"], DEFAULT_0_2)
    )
    return DEFAULT_0_2 if named <= then and not named <= now else None


def _new_model(options: TrainOptions) -> Model:
    if (asked := str(options.model)) not in DESIGNS:
        raise UsageError(f"no model {asked!r}; choose from {', '.join(DESIGNS)}")
    design = _design_of_0_2(options) or earlier_design(options) or DESIGNS[asked]
    name = next((name for name, own in DESIGNS.items() if own == design), asked)
    design = _with_classes(design, options)
    features = with_findings(design, design.build(options.features), options.findings)
    known = [spec.name for spec in features.inputs]
    inputs = options.inputs or design.inputs or [one for one in known if one not in design.unused]
    if not set(inputs) <= set(known):
        raise UsageError(f"the inputs of the {asked} model are {', '.join(known)}")
    return design.model(name, design, features, inputs).eval()
