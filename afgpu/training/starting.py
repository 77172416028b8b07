"""The model that a training run starts from, with every option checked before data is loaded."""

import re

import torch
from torch import nn

from afgpu.errors import UsageError
from afgpu.models.checkpoint import load
from afgpu.models.designs import DESIGNS, WINDOWED, Design
from afgpu.models.model import Model
from afgpu.training.options import TrainOptions
from afgpu.training.published import check_threshold
from afgpu.training.rulebases import check_rules, written_lines
from afgpu.training.windowed.train import teacher_named


def starting_model(options: TrainOptions) -> Model:
    """The checkpoint to fine-tune, or a model that has its features and no head yet."""
    torch.manual_seed(options.seed)
    model = _to_fine_tune(options) if options.init else _new_model(options)
    if model.design.head == "threshold":
        check_threshold(model, options)
    elif model.design.head != "forest" and not model.has_anfis():
        check_rules(model, options)
    if options.teacher:
        with torch.random.fork_rng([]):
            teacher_named(options.teacher)
    return model


def _to_fine_tune(options: TrainOptions) -> Model:
    model = load("encoder" if options.teacher and options.init == "default" else str(options.init))
    if options.teacher and model.design.by_beat:
        raise UsageError(f"--teacher trains an encoder, which {options.init} has not")
    new_rules = options.classes not in (None, model.classes)
    kind = options.model not in ("default", model.name)
    if kind or options.features or options.inputs or (options.rules and not new_rules):
        raise UsageError(
            "--init keeps the model's kind, features, inputs and rules; leave those options out"
        )
    if not (new_rules and options.classes):
        return model
    design, inputs = (
        model.design.with_classes(options.classes),
        [spec.name for spec in model.inputs],
    )
    return Model(model.name, model.features, nn.Identity(), inputs, design).eval()


def _new_model(options: TrainOptions) -> Model:
    if options.model not in DESIGNS:
        raise UsageError(f"no model {options.model!r}; choose from {', '.join(DESIGNS)}")
    design = _design_for(options)
    features = design.build(options.features)
    known = [spec.name for spec in features.inputs]
    inputs = options.inputs or design.inputs or [one for one in known if one not in design.unused]
    if not set(inputs) <= set(known):
        raise UsageError(f"the inputs of the {options.model} model are {', '.join(known)}")
    name = next((name for name, own in DESIGNS.items() if own == design), options.model)
    design = design.with_classes(options.classes or design.classes)
    return Model(name, features, nn.Identity(), inputs, design).eval()


def _design_for(options: TrainOptions) -> Design:
    """Options that make sense only for what a name meant in release 0.1 still train that."""
    design, earlier = DESIGNS[options.model], WINDOWED.get(options.model)
    if earlier is None:
        return design
    conditions = re.findall(r"(?i)(\S+)\s+is\s", "\n".join(written_lines(options.rules)))
    named = {*(options.inputs or ()), *conditions}
    now, then = ({spec.name for spec in one.features().inputs} for one in (design, earlier))
    needs_encoder = options.teacher or "encoder" in options.features
    return earlier if needs_encoder or (named <= then and not named <= now) else design
