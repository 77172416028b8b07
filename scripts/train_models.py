"""The recipe of the shipped checkpoints: python -m scripts.train_models [--bfloat16] [STEP...]

Steps run in the order below, and resume if interrupted. No test fold is read. Each of three folds
leaves out a third of the patients. Rules are fitted on what the folds find in patients whom they
had not seen: the shipped ones on all three thirds, and a fold's on the other two.
"""

import sys
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from afgpu import __version__
from afgpu.batching.process import keep_freed_memory
from afgpu.datasets import fingerprints
from afgpu.datasets.labelled import Labelled
from afgpu.io.discover import Source
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.recording import ReadOptions
from afgpu.models.beatwise import BeatModel
from afgpu.models.checkpoint import load_earlier, save, shipped_path
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Model
from afgpu.training import stages
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import Batch, join
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import Lead, load_leads
from afgpu.training.data.runs import plain_runs
from afgpu.training.data.series import Series, load_series
from afgpu.training.data.signals import noise_tracks
from afgpu.training.data.strips import StripBatches
from afgpu.training.input_rows import WHOLE, joint_tables, run_table, strip_table
from afgpu.training.options import TrainOptions
from afgpu.training.quality import finding_quality, table_quality
from afgpu.training.rules import fit_bound_rules
from afgpu.training.starting import starting_model
from afgpu.training.train import train
from scripts import datasets
from scripts.markdown import run_parts

FOLDS = range(datasets.FOLDS)
BEAT_SETS = ["edb-beats", "ltafdb-beats", "nsr2db-beats", "rr-series", "vitaldb-beats"]
SIGNAL_SETS = "afpdb afpdb30 aftdb chapman cinc2017 cudb holter-excerpts ludb mitdb ptbxl "
SIGNAL_SETS += "ptbxl-filtered svdb vfdb"
# In fitting the rules, the weight of a set's whole strips and of its beats: as recorded, then
# augmented; and last of its recordings with all leads. Only CinC's labels tell normal from other.
WEIGHTS = {
    "cinc": (1.0, 0.1, 0.25, 0.5, 0),
    "chapman": (0.15, 0, 0, 0, 1.0),
    "ludb": (0.15, 0, 0, 0, 1.0),
    "paroxysmal": (0.1, 0.2, 0, 0.1, 0),
    "holter": (0, 1.0, 0, 0.5, 0),
    "ptbxl": (0.2, 0, 0, 0, 1.2),
    "svdb": (0, 0.5, 0, 0.2, 0),
    "cudb": (1.0, 0.1, 1.0, 0.1, 0),
    "vfdb": (0, 0.1, 0, 0.1, 0),
}
# Flutter weighs more in the clinical sets. In the others it is made up, or is of very few patients.
FLUTTER_WEIGHTS = dict.fromkeys(WEIGHTS, 0.3) | dict.fromkeys(("chapman", "ludb", "ptbxl"), 2.0)


def options(name: str, work: str, **more: int) -> TrainOptions:
    (datasets.RUNS / work).mkdir(parents=True, exist_ok=True)
    common = {"noise": datasets.noise(), "bfloat16": "--bfloat16" in sys.argv}
    return TrainOptions(name, work=datasets.RUNS / work, **common, **more)  # type: ignore[arg-type]


def ship(
    model: Model, sources: Sequence[str], used: Iterable[bytes] = (), path: Path | None = None
) -> None:
    """``used`` are the fingerprints of what trained it, unless ``train`` has noted them."""
    model.fingerprints = fingerprints.joined(model.fingerprints, used)
    versions = {"afgpu": __version__, "torch": str(torch.__version__)}
    model.provenance |= {**versions, "databases": sorted(sources), "method": "hybrid"}
    save(model, path or shipped_path(model.name))


def _not_af(sources: Iterable[Source]) -> list[Labelled]:
    return [Labelled(record, Path(path), record, "not_af") for record, path in sources]


def _rr_lists() -> list[Labelled]:
    failing = [s for s in datasets.sources("rr-series") if s.record.startswith("chf")]
    return _not_af(datasets.healthy_days("rr-series", "train") + failing)


@cache
def series() -> tuple[list[Series], list[Series]]:
    """To train on, and to validate on."""
    long = [i for i in datasets.labelled("ltafdb-beats") if i.record not in datasets.EXCERPTED]
    items = [item for item in long if item not in long[3::8]]
    found = load_series(
        items + datasets.fold("vitaldb-beats", "train") + datasets.labelled("edb-beats")
    )
    for record, path in datasets.healthy_days("nsr2db-beats", "train"):
        notes = read_annotations(Path(path).with_suffix(""), "ecg")
        rr = np.diff(notes.beats)
        found.append(Series(rr, np.zeros(len(rr), bool), record, notes.beat_types[1:] == "V"))
    found += load_series(_rr_lists(), ReadOptions(intervals=True))
    return found, load_series(long[3::8] + datasets.fold("vitaldb-beats", "validation"))


@cache
def beat_fingerprints() -> set[bytes]:
    """Of all that ``series`` reads."""
    long = [i for i in datasets.labelled("ltafdb-beats") if i.record not in datasets.EXCERPTED]
    parts = [datasets.fold("vitaldb-beats", part) for part in ("train", "validation")]
    annotated = fingerprints.of_all(chain(long, *parts, datasets.labelled("edb-beats")), None)
    days = _not_af(datasets.healthy_days("nsr2db-beats", "train"))
    healthy = (fingerprints.fingerprints_of(one, ReadOptions(), "ecg") for one in days)
    return annotated.union(*healthy, fingerprints.of_all(_rr_lists(), ReadOptions(intervals=True)))


def fingerprints_of(name: str, fold: int | None = None) -> set[bytes]:
    """A fold's rules are calibrated on the validation fold, and fitted on the other thirds."""
    items = [datasets.left_out(key, third) for key in WEIGHTS for third in FOLDS if third != fold]
    found = fingerprints.of_all(chain(*items, datasets.fold("cinc2017", "validation")), None)
    return found | beat_fingerprints() if name == "default" else found


def _loaded(items: list[Labelled]) -> list[Lead]:
    return load_leads(
        items, cache=Cache(datasets.RUNS / "cache"), classes=DESIGNS["default"].outcomes
    )


@cache
def leads(name: str, third: int) -> list[Lead]:
    return _loaded(datasets.left_out(name, third))


@cache
def validation() -> list[Lead]:
    return _loaded(datasets.fold("cinc2017", "validation"))


def seen(fold: int | None, ptbxl_step: int = 1) -> list[Lead]:
    """What a fold trains on. For no fold, that is every third, and the validation fold too."""
    sets = [(name, third) for name in WEIGHTS for third in FOLDS if third != fold]
    own = [lead for key in sets for lead in leads(*key)[:: ptbxl_step if key[0] == "ptbxl" else 1]]
    return own + (validation() if fold is None else [])


def rr() -> None:
    """Release 0.2's, which ``train_on_intervals`` made, taught erratic sinus rhythms.

    Its rules are kept: fitted afresh, they find 96.2% of the held-out AF beats, and not 97.8%.
    """
    model, settings = load_earlier("rr", release="0.2"), options("rr", "rr")
    assert isinstance(model, BeatModel)
    batches, held_out = (plain_runs(own, settings) for own in series())
    stages.settle_rhythm(model, batches, settings)
    validation = run_table(model.eval(), held_out, changed=False)
    model.provenance["learned_auc"] = table_quality(model, validation, {})
    ship(model, BEAT_SETS, beat_fingerprints())


def _for_detector(fold: int | None) -> list[Lead]:
    """PTB-XL's many easy leads are thinned, and CinC's few noisy ones repeated."""
    own = seen(fold, ptbxl_step=5)
    return own + 3 * [lead for lead in own if lead.classes == ["noisy"] and "cinc" in lead.patient]


def for_rules(name: str, **changes: Any) -> TrainOptions:
    """A firmer ridge than the design's keeps default's strongest rule and its call together."""
    return TrainOptions(name, ridge=0.4 if name == "default" else None, **changes)


def with_detector(model: BeatModel, fold: int | None, work: str = "detector") -> BeatModel:
    stages.train_detector(model, _for_detector(fold), options("default", f"{work}-{fold}"))
    return model


def with_findings(name: str, fold: int | None) -> BeatModel:
    """A model without rules."""
    model = starting_model(TrainOptions(name))
    if name == "default":
        with_detector(model, fold)
        stages.train_rhythm(model, series()[0], options(name, "rhythm"))
        settings = options(name, f"findings-{fold}", batch_size=48)
        stages.train_findings(model, seen(fold, ptbxl_step=2), settings, series()[0])
        stages.train_detector(
            model, _for_detector(fold), options(name, f"detector-{fold}"), refining=True
        )
        # Training favours V. With its odds halved, its PPV is 0.95 on the folds' unseen svdb.
        model.features.findings["beat_type"].across.out.bias.data[2] -= 0.7
    return model


def measured(model: BeatModel, name: str, own: list[Lead]) -> Batch:
    """The rows of some leads of one set, with that set's weights."""
    whole, beat, changed_whole, changed_beat, joint = WEIGHTS.get(name, (1, 0, 0, 0, 0))
    batches = StripBatches(own, 0, 64)
    parts = [(strip_table(model, batches, None), whole, beat)]
    parts += [(table, joint, 0) for table in joint_tables(model, own)]
    if changed_whole or changed_beat:
        augment = Augmenter(noise_tracks(datasets.noise()), retimed=0.5)
        parts.append((strip_table(model, batches, augment, epoch=1), changed_whole, changed_beat))
    table = join(
        [t._replace(weights=t.weights * torch.where(t.extra == WHOLE, a, b)) for t, a, b in parts]
    )
    if name not in ("cinc", "validation"):
        table.targets[:, [0, 2]] = table.targets[:, [0, 2]].amax(1, keepdim=True)
    return table.rows(table.weights > 0)


@cache
def tables(name: str, fold: int) -> dict[str, Batch]:
    """What a fold finds in each set's unseen third, and in the validation fold."""
    path = datasets.RUNS / f"{name}-tables{fold}.safetensors"
    if not path.is_file():
        model = with_findings(name, fold)
        found = {key: measured(model, key, leads(key, fold)) for key in WEIGHTS}
        found["validation"] = measured(model, "validation", validation())
        save_file({f"{k}/{f}": v for k, t in found.items() for f, v in t._asdict().items()}, path)
    stored, keys = load_file(path), (*WEIGHTS, "validation")
    return {key: Batch(*(stored[f"{key}/{field}"] for field in Batch._fields)) for key in keys}


def _with_flutter_weighed(table: Batch, weight: float) -> Batch:
    flutters = (table.targets[:, -1] > 0) & (table.targets.sum(1) == 1)
    return table._replace(weights=table.weights * torch.where(flutters, weight, 1.0))


def cross_fitted(name: str, without: int | None = None) -> tuple[Batch, Batch]:
    """The rows to fit rules on, and those to calibrate them on."""
    own = [tables(name, fold) for fold in FOLDS if fold != without]
    weights = FLUTTER_WEIGHTS if DESIGNS[name].flutter else dict.fromkeys(WEIGHTS, 1.0)
    fitted = join([_with_flutter_weighed(one[k], weights[k]) for one in own for k in WEIGHTS])
    return fitted, join([found["validation"] for found in own])


def databases(name: str) -> list[str]:
    return SIGNAL_SETS.split() + BEAT_SETS * (name == "default")


@cache
def fold_model(name: str, fold: int) -> BeatModel:
    """The model that has not seen a third of the patients, saved for the accuracy scripts."""
    model = with_findings(name, fold)
    fit_bound_rules(model, *cross_fitted(name, fold), for_rules(name), choose_epoch=False)
    ship(model, databases(name), fingerprints_of(name, fold), datasets.fold_path(name, fold))
    return model


def folds() -> None:
    """All that the cross-validated figures need. The shipped checkpoints stay as they are."""
    for name in ("default", "transparent"):
        for fold in FOLDS:
            fold_model(name, fold)


def learned_auc(name: str) -> dict[str, float]:
    """Each learned finding's AUC on unseen patients, as a mean over the folds."""
    areas = []
    for fold in FOLDS:
        unseen = [lead for key in WEIGHTS for lead in leads(key, fold)]
        areas.append(finding_quality(fold_model(name, fold), StripBatches(unseen, 0, 64)))
    return {key: round(float(np.mean([one[key] for one in areas])), 4) for key in areas[0]}


def rules(name: str) -> None:
    areas = learned_auc(name) if name == "default" else {}
    model = with_findings(name, None)
    fit_bound_rules(model, *cross_fitted(name), for_rules(name), choose_epoch=False)
    model.provenance["learned_auc"] = areas
    ship(model, databases(name), fingerprints_of(name))


def default() -> None:
    rules("default")


def transparent() -> None:
    rules("transparent")


def published() -> None:
    for name in ("sods-mu", "sods-omega", "dwt-anfis", "fb-teo-trees"):
        source = "chapman" if name == "dwt-anfis" else "cinc2017"
        items, held_out = datasets.fold(source, "train"), datasets.fold(source, "validation")
        model = train(items, held_out, options(name, name))
        ship(model, [source])


if __name__ == "__main__":
    keep_freed_memory()
    steps = [word for word in sys.argv[1:] if word != "--bfloat16"]
    run_parts([rr, folds, default, transparent, published], steps)
