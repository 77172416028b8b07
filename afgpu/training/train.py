"""From labelled recordings to a trained model."""

import hashlib
import json
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch

from afgpu import __version__
from afgpu.datasets.labelled import Labelled, possible_classes
from afgpu.errors import UsageError
from afgpu.io.atomic import replacing
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import model_hash
from afgpu.models.designs import FOUR
from afgpu.models.model import Model
from afgpu.training import published
from afgpu.training.beatwise import train as beatwise
from afgpu.training.beatwise.corpus import load_leads
from afgpu.training.cache import Cache, state_of
from afgpu.training.examples import load_examples, load_series
from afgpu.training.options import TrainOptions
from afgpu.training.starting import starting_model
from afgpu.training.windowed import train as windowed

_NO_EFFECT = "device", "devices", "rank", "workers", "work", "cache", "progress"
_STAGES = "signal", "rhythm", "settling", "findings", "rules"
Loaded = tuple[list[Any], Counter[str]]  # what a trainer takes, and how much there is of each label
log = logging.getLogger("afgpu")


def _leads(
    model: Model, items: Sequence[Labelled], reading: ReadOptions | None, cache: Cache | None
) -> Loaded:
    leads = load_leads(items, reading, cache, model.classes)
    return leads, Counter(name for lead in leads for name in lead.classes)


def _windows(
    model: Model, items: Sequence[Labelled], reading: ReadOptions | None, cache: Cache | None
) -> Loaded:
    examples = load_examples(items, model.fs, reading, cache)
    usable = [one for one in examples if possible_classes(one.label, model.classes)]
    return usable, Counter(one.label for one in usable)


def _intervals(
    _: Model, items: Sequence[Labelled], reading: ReadOptions | None, __: Cache | None
) -> Loaded:
    series = load_series(items, reading)
    af = sum(int(one.af.sum()) for one in series)
    return series, +Counter(af=af, not_af=sum(len(one.rr) for one in series) - af)


# For each design's ``fitting``: how its recordings are loaded, and how it is trained on them.
_FITTINGS: dict[str, tuple[Callable[..., Loaded], Callable[..., None]]] = {
    "findings": (_leads, beatwise.train_on_signals),
    "intervals": (_intervals, beatwise.train_on_intervals),
    "encoder": (_windows, windowed.train_encoder),
    "windows": (_windows, windowed.train_on_windows),
    "interval windows": (_intervals, windowed.train_on_intervals),
    "thesis": (_windows, windowed.train_thesis),
    "youden": (_windows, published.train_threshold),
    "midpoint": (_windows, partial(published.train_threshold, by_midpoint=True)),
    "forest": (_windows, published.train_forest),
}


def train(
    items: Sequence[Labelled],
    held_out: Sequence[Labelled],
    options: TrainOptions,
    reading: ReadOptions | None = None,
) -> Model:
    """Fit a model to ``items``. ``held_out``, which may be empty, chooses epochs and calibrates."""
    model = starting_model(options)
    _claim_work_folder([*items, *held_out], model, options, reading)
    (load, fit), cache = _FITTINGS[model.design.fitting], options.cache and Cache(options.cache)
    examples, counts = load(model, items, reading, cache)
    _check_variety(counts, model, options)
    fit(model, examples, load(model, held_out, reading, cache)[0], options)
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


def _claim_work_folder(
    items: Sequence[Labelled], model: Model, options: TrainOptions, reading: ReadOptions | None
) -> None:
    """Refuse to resume from the state of a different run."""
    if options.work is None:
        return
    settings = {key: value for key, value in asdict(options).items() if key not in _NO_EFFECT}
    settings |= {"init": model_hash(model) if options.init else "", "reading": repr(reading)}
    digest = hashlib.sha256(
        json.dumps([settings, *map(state_of, items)], default=str).encode()
    ).hexdigest()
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
    if not model.has_anfis() and (lacking := set(options.classes or ()) - {*FOUR, *counts}):
        raise UsageError(
            f"--classes names {min(lacking)}, and no training recording has that label"
        )


def _states(work: Path) -> list[Path]:
    return [work / f"{name}.safetensors" for name in _STAGES]


def tidy(work: Path) -> None:
    """Once the model is saved, only the log and its curves are worth keeping."""
    for path in (*reversed(_states(work)), work / "fingerprint"):
        path.unlink(missing_ok=True)
    Cache(work / "cache").delete()
    with suppress(OSError):
        work.rmdir()
