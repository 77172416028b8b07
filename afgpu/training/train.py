"""From labelled recordings to a trained model."""

import hashlib
import json
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from afgpu import __version__
from afgpu.datasets import fingerprints
from afgpu.datasets.labelled import FOUR, Labelled
from afgpu.errors import UsageError
from afgpu.io.atomic import replacing
from afgpu.io.formats.label_table import class_name
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import model_hash
from afgpu.models.model import Model
from afgpu.training.data.cache import Cache, state_of
from afgpu.training.lessons import BeatLessons, Lessons
from afgpu.training.options import TrainOptions
from afgpu.training.seeds import restoring_random_state, set_seed
from afgpu.training.stages import leads_for, series_for, train_on_intervals, train_on_signals
from afgpu.training.starting import starting_model
from afgpu.training.windowed.fittings import WINDOW_FITTINGS

_NO_EFFECT = "device", "devices", "rank", "workers", "work", "cache", "progress", "findings"
_STAGES = "signal", "rhythm", "settling", "findings", "rules"
log = logging.getLogger("afgpu")


# For each design's ``fitting``: how its recordings are loaded, how it is trained on them, and how
# it learns under a user's own Trainer.
_FITTINGS: dict[str, tuple[Callable[..., list[Any]], Callable[..., None], type[Lessons]]] = {
    "findings": (leads_for, train_on_signals, BeatLessons),
    "intervals": (series_for, train_on_intervals, BeatLessons),
    **WINDOW_FITTINGS,
}


def lessons_for(model: Model, options: TrainOptions) -> Lessons:
    return _FITTINGS[model.design.fitting][2](model, options)


def train(
    items: Sequence[Labelled],
    held_out: Sequence[Labelled],
    options: TrainOptions,
    reading: ReadOptions | None = None,
) -> Model:
    """Fit a model to ``items``. ``held_out``, which may be empty, chooses epochs and calibrates."""
    with restoring_random_state(device := options.rank.device(options.device)):
        set_seed(options.seed, device)
        return _trained(items, held_out, options, reading)


def _trained(
    items: Sequence[Labelled],
    held_out: Sequence[Labelled],
    options: TrainOptions,
    reading: ReadOptions | None,
) -> Model:
    model = starting_model(options)
    _claim_work_folder([*items, *held_out], model, options, reading)
    (load, fit, _), cache = _FITTINGS[model.design.fitting], options.cache and Cache(options.cache)
    examples, counts = load(model, items, reading, cache), Counter[str]()
    for example in examples:
        counts.update(example.classes)
    _check_variety(counts, model, options)
    model.provenance.pop("learned_auc", None)  # it was of other weights
    fit(model, examples, load(model, held_out, reading, cache), options)
    used = fingerprints.of_all([*items, *held_out], reading)
    model.fingerprints = fingerprints.joined(model.fingerprints, used)
    model.provenance |= {
        "afgpu": __version__,
        "torch": str(torch.__version__),
        "records": len(items),
        "patients": len({item.patient for item in items}),
        "examples": dict(counts),
        "calibration_records": len(held_out),
        "calibration_patients": len({item.patient for item in held_out}),
        "fine_tuned": bool(options.init),
        **{key: getattr(options, key) for key in ("epochs", "method", "seed")},
    }
    return model.cpu().eval()


def _claim_work_folder(
    items: Sequence[Labelled], model: Model, options: TrainOptions, reading: ReadOptions | None
) -> None:
    """Refuse to resume from the state of a different run."""
    if options.work is None:
        return
    settings = {key: value for key, value in vars(options).items() if key not in _NO_EFFECT}
    is_given = options.init or isinstance(options.model, Model)
    settings |= {"model": model.name, "init": model_hash(model) if is_given else ""}
    settings |= {"reading": repr(reading)}
    settings |= {"findings": model.features.options} if options.findings else {}
    described = json.dumps([settings, *map(state_of, items)], default=str)
    digest = hashlib.sha256(described.encode()).hexdigest()
    options.work.mkdir(parents=True, exist_ok=True)
    mark, begun = options.work / "fingerprint", any(map(Path.is_file, _states(options.work)))
    if begun and mark.is_file() and mark.read_text() != digest:
        raise UsageError(
            f"{options.work} holds an unfinished run with other data or options; "
            "repeat that command to resume it, or delete the folder"
        )
    if begun and options.rank.is_first:
        log.info(f"Resuming from {options.work}.")
    elif options.rank.is_first:
        (options.work / "log.csv").unlink(missing_ok=True)
        with replacing(mark) as partial_mark:
            partial_mark.write_text(digest)


def _check_variety(counts: Counter[str], model: Model, options: TrainOptions) -> None:
    if len(counts) < (1 if options.init else 2):
        found = f"only {next(iter(counts))}" if counts else "nothing that this model can use"
        raise UsageError(
            f"training needs readable recordings of two classes or more; found {found}"
        )
    named = model.classes if options.classes or isinstance(options.model, Model) else ()
    lacking = [name for name in named if class_name(name) not in (*FOUR, *counts)]
    if lacking and not model.has_anfis():
        raise UsageError(f"--classes names {lacking[0]}, and no training recording has that label")


def _states(work: Path) -> list[Path]:
    return [work / f"{name}.safetensors" for name in _STAGES]


def tidy(work: Path) -> None:
    """Once the model is saved, only the log and its curves are worth keeping."""
    for path in (*reversed(_states(work)), work / "fingerprint"):
        path.unlink(missing_ok=True)
    Cache(work / "cache").delete()
    with suppress(OSError):
        work.rmdir()
