"""The model that a training run starts from, with every option checked before data is loaded."""

from typing import Any

import torch

from afgpu.errors import UsageError
from afgpu.models.checkpoint import load
from afgpu.models.designs import DEFAULT_0_2, DESIGNS
from afgpu.models.model import Design, Model
from afgpu.training.options import TrainOptions
from afgpu.training.own_findings import with_findings
from afgpu.training.rulebases import check_rules, named_inputs
from afgpu.training.windowed.choosing import check_window_options, earlier_design


def starting_model(options: TrainOptions) -> Any:
    """The checkpoint to fine-tune, or a model that has its features and no head yet."""
    torch.manual_seed(options.seed)
    model = _to_fine_tune(options) if options.init else _new_model(options)
    check_window_options(model, options)
    if model.design.head in ("anfis", "rounded") and not model.has_anfis():
        check_rules(model, options)
    return model


def _to_fine_tune(options: TrainOptions) -> Model:
    model = load("encoder" if options.teacher and options.init == "default" else str(options.init))
    new_rules = options.classes not in (None, model.classes) or options.findings
    kind = options.model not in ("default", model.name)
    if kind or options.features or options.inputs or (options.rules and not new_rules):
        raise UsageError(
            "--init keeps the model's kind, features, inputs and rules; leave those options out"
        )
    if not new_rules:
        return model
    design = model.design.with_classes(options.classes or model.classes)
    features = with_findings(design, model.features, options.findings, keeping=True)
    inputs = [spec.name for spec in (*model.inputs, *features.inputs[len(model.features.inputs) :])]
    changed = design.model(model.name, design, features, inputs)
    changed.detector = model.detector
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
    if options.model not in DESIGNS:
        raise UsageError(f"no model {options.model!r}; choose from {', '.join(DESIGNS)}")
    design = _design_of_0_2(options) or earlier_design(options) or DESIGNS[options.model]
    name = next((name for name, own in DESIGNS.items() if own == design), options.model)
    design = design.with_classes(options.classes or design.classes)
    features = with_findings(design, design.build(options.features), options.findings)
    known = [spec.name for spec in features.inputs]
    inputs = options.inputs or design.inputs or [one for one in known if one not in design.unused]
    if not set(inputs) <= set(known):
        raise UsageError(f"the inputs of the {options.model} model are {', '.join(known)}")
    return design.model(name, design, features, inputs).eval()
