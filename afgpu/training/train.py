"""From labelled recordings to a trained model."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import torch
from torch import nn

from afgpu import __version__
from afgpu.datasets.labels import Labelled, possible_classes
from afgpu.errors import UsageError
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import load, model_hash
from afgpu.models.designs import DESIGNS, WINDOWED, Design
from afgpu.models.model import Model
from afgpu.training.beatwise import train as beatwise
from afgpu.training.beatwise.corpus import load_leads
from afgpu.training.examples import load_examples, load_series
from afgpu.training.options import TrainOptions
from afgpu.training.published import SODS_INPUT, train_forest, train_threshold
from afgpu.training.rulebases import written_lines
from afgpu.training.windowed.train import train_on_beats, train_on_signals

_NO_EFFECT = ("device", "devices", "workers", "work", "progress")


def starting_model(options: TrainOptions) -> Model:
    """The checkpoint to fine-tune, or a model that has its features and no head yet."""
    torch.manual_seed(options.seed)
    if options.init:
        model = load("encoder" if options.teacher and options.init == "default" else options.init)
        if options.teacher and model.design.by_beat:
            raise UsageError(f"--teacher trains an encoder, which {options.init} has not")
        if (
            options.model not in ("default", model.name)
            or options.features
            or options.rules
            or options.inputs
        ):
            raise UsageError(
                "--init keeps the model's kind, features, inputs and rules; leave those options out"
            )
        return model
    if options.model not in DESIGNS:
        raise UsageError(f"no model {options.model!r}; choose from {', '.join(DESIGNS)}")
    design = _design_for(options)
    features = design.build(options.features)
    inputs, known = (
        options.inputs or SODS_INPUT.get(options.model),
        [i.name for i in features.inputs],
    )
    if not set(inputs or ()) <= set(known):
        raise UsageError(f"the inputs of the {options.model} model are {', '.join(known)}")
    name = "encoder" if design == DESIGNS["encoder"] else options.model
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


def _claim_work_folder(items: Sequence[Labelled], model: Model, options: TrainOptions) -> None:
    """Refuse to resume from the state of a different run."""
    if options.work is None:
        return
    settings = {key: value for key, value in asdict(options).items() if key not in _NO_EFFECT}
    data = [(item.record, item.label) for item in items]
    start = model_hash(model) if options.init else ""
    digest = hashlib.sha256(json.dumps([settings, data, start]).encode()).hexdigest()
    options.work.mkdir(parents=True, exist_ok=True)
    mark = options.work / "fingerprint"
    if any(options.work.glob("*.safetensors")) and mark.is_file() and mark.read_text() != digest:
        raise UsageError(
            f"{options.work} holds an unfinished run with other data or options; "
            "repeat that command to resume it, or delete the folder"
        )
    mark.write_text(digest)


def train(
    items: Sequence[Labelled],
    held_out: Sequence[Labelled],
    options: TrainOptions,
    reading: ReadOptions | None = None,
) -> Model:
    """Fit a model to ``items``, and calibrate it on ``held_out``, which may be empty."""
    model = starting_model(options)
    _claim_work_folder([*items, *held_out], model, options)
    if not model.design.needs_signal:
        series = load_series(items, reading)
        af = sum(int(one.af.sum()) for one in series)
        counts = +Counter(af=af, not_af=sum(len(one.rr) for one in series) - af)
        _check_variety(counts, options)
        trainer = beatwise.train_on_beats if model.design.by_beat else train_on_beats
        trainer(model, series, load_series(held_out, reading), options)
    elif model.design.by_beat:
        leads = load_leads(items, reading)
        counts = Counter(name for lead in leads for name in lead.classes)
        _check_variety(counts, options)
        beatwise.train_on_signals(model, leads, load_leads(held_out, reading), options)
    else:
        examples, validation = (
            [
                e
                for e in load_examples(part, model.fs, reading)
                if possible_classes(e.label, model.classes)
            ]
            for part in (items, held_out)
        )
        counts = Counter(example.label for example in examples)
        _check_variety(counts, options)
        trainers = {"threshold": train_threshold, "forest": train_forest}
        trainers.get(model.design.head, train_on_signals)(model, examples, validation, options)
    model.provenance |= {
        "afgpu": __version__,
        "torch": str(torch.__version__),
        "records": len(items),
        "patients": len({item.patient for item in items}),
        "examples": dict(counts),
        "calibration_records": len(held_out),
        "fine_tuned": bool(options.init),
        **{key: getattr(options, key) for key in ("epochs", "method", "seed")},
    }
    return model.cpu().eval()


def _check_variety(counts: Counter[str], options: TrainOptions) -> None:
    if len(counts) < (1 if options.init else 2):
        found = f"only {next(iter(counts))}" if counts else "nothing that this model can use"
        raise UsageError(
            f"training needs readable recordings of two classes or more; found {found}"
        )


def tidy(work: Path) -> None:
    """Once the model is saved, only the log is worth keeping."""
    for name in ("signal", "rhythm", "settling", "findings", "rules"):
        (work / f"{name}.safetensors").unlink(missing_ok=True)
    (work / "fingerprint").unlink(missing_ok=True)
    if work.is_dir() and not any(work.iterdir()):
        work.rmdir()
