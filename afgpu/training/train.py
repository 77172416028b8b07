"""From labelled recordings to a trained model."""

import hashlib
import json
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
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Model
from afgpu.training.examples import load_examples, load_series
from afgpu.training.fuzzy import train_on_beats, train_on_signals
from afgpu.training.options import TrainOptions
from afgpu.training.published import SODS_INPUT, train_forest, train_threshold

_NO_EFFECT = ("device", "devices", "workers", "work", "progress")


def starting_model(options: TrainOptions) -> Model:
    """The checkpoint to fine-tune, or a model that has its features and no head yet."""
    torch.manual_seed(options.seed)
    if options.init:
        model = load(options.init)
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
    features = DESIGNS[options.model].build(options.features)
    inputs, known = (
        options.inputs or SODS_INPUT.get(options.model),
        [i.name for i in features.inputs],
    )
    if not set(inputs or ()) <= set(known):
        raise UsageError(f"the inputs of the {options.model} model are {', '.join(known)}")
    return Model(options.model, features, nn.Identity(), inputs).eval()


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
    if model.name == "rr":
        series = load_series(items, reading)
        af = sum(int(one.af.sum()) for one in series)
        counts = +Counter(af=af, not_af=sum(len(one.rr) for one in series) - af)
        _check_variety(counts, options)
        train_on_beats(model, series, load_series(held_out, reading), options)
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
        trainers.get(DESIGNS[model.name].head, train_on_signals)(
            model, examples, validation, options
        )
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
    for name in ("signal.safetensors", "rhythm.safetensors", "rules.safetensors", "fingerprint"):
        (work / name).unlink(missing_ok=True)
    if work.is_dir() and not any(work.iterdir()):
        work.rmdir()
