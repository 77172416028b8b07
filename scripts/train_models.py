"""The recipe of the shipped checkpoints: python -m scripts.train_models [--bfloat16] [STEP...]

Every model is built from data alone, by the same function as ``afgpu.train``. Steps run in the
order below, and resume if interrupted. No test fold is read. Each of three folds leaves out a third
of the patients, for the cross-validated figures, and the shipped model leaves out none.
"""

import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from afgpu.batching.process import keep_freed_memory, keep_kernels
from afgpu.datasets import fingerprints
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.splits import Split
from afgpu.findings.finding_set import FindingSet
from afgpu.io.discover import Source
from afgpu.io.reader import open_recording
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import save, shipped_path
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Model
from afgpu.training.options import FRONT_END, TrainOptions
from afgpu.training.seeds import set_seed
from afgpu.training.starting import new_model
from afgpu.training.train import train
from scripts import datasets
from scripts.arguments import parser_for, run_parts

FOLDS = range(datasets.FOLDS)
BEAT_SETS = ["edb-beats", "ltafdb-beats", "nsr2db-beats", "rr-series", "vitaldb-beats"]
SIGNAL_SETS = "afpdb afpdb30 aftdb chapman cinc2017 cudb holter-excerpts ludb mitdb ptbxl "
SIGNAL_SETS += "ptbxl-filtered rdb svdb vfdb"
_IN_THIRDS = "chapman", "ludb", "paroxysmal", "holter", "ptbxl", "rdb", "svdb", "cudb", "vfdb"
_WAVE_EPOCHS, _WAVE_BATCH, _INTERVAL_EPOCHS = 36, 18, 16
_RHYTHM = "features.findings.rhythm"


class Weights(NamedTuple):
    """A trained network, with the fingerprints of the recordings that trained it."""

    state: dict[str, Tensor]
    fingerprints: bytes


def _trained(model: Model | str, split: Split, work: str, **changes: Any) -> Model:
    """The last epoch is kept, as the held-out patients are of one source alone."""
    options = TrainOptions(
        model,
        bfloat16="--bfloat16" in sys.argv,
        work=datasets.RUNS / work,
        cache=datasets.RUNS / "cache",
        chooses_epoch=False,
    )
    reading = ReadOptions(intervals=work in ("rr", "intervals"))
    return train(split, replace(options, **changes), reading)


def _ship(model: Model, sources: Iterable[str], path: Path | None = None) -> None:
    model.provenance["databases"] = sorted(sources)
    save(model, path or shipped_path(model.name))


def _not_af(sources: Iterable[Source], beats: str | None = None) -> list[Labelled]:
    items = [Labelled(record, Path(path), record, "not_af") for record, path in sources]
    return (
        [replace(one, recording=open_recording(one.path, ReadOptions(), beats)) for one in items]
        if beats
        else items
    )


@cache
def beat_division() -> Split:
    long = [i for i in datasets.labelled("ltafdb-beats") if i.record not in datasets.EXCERPTED]
    failing = [s for s in datasets.sources("rr-series") if s.record.startswith("chf")]
    training = [item for item in long if item not in long[3::8]]
    training += datasets.fold("vitaldb-beats", "train") + datasets.labelled("edb-beats")
    training += _not_af(datasets.healthy_days("nsr2db-beats", "train"), "ecg")
    training += _not_af(datasets.healthy_days("rr-series", "train") + failing)
    return Split(training, long[3::8] + datasets.fold("vitaldb-beats", "validation"), [])


def _thirds(names: Iterable[str], fold: int | None) -> list[Labelled]:
    thirds = (datasets.left_out(name, third) for name in names for third in FOLDS if third != fold)
    return [item for own in thirds for item in own]


def signal_division(fold: int | None) -> Split:
    """What a fold trains on, or for None the shipped model."""
    training = datasets.fold("cinc2017", "train") + _thirds(_IN_THIRDS, fold)
    return Split(training, datasets.fold("cinc2017", "validation"), [])


def _untrained(name: str, **changes: Any) -> Model:
    set_seed(0)
    return new_model(TrainOptions(name, **changes))


def rr() -> None:
    _ship(_trained(_untrained("rr"), beat_division(), "rr", epochs=_INTERVAL_EPOCHS), BEAT_SETS)


def _kept(work: str, part: str, trained: Callable[[], Model]) -> Weights:
    """The weights of a part of a model, which is trained only if no earlier run has left them."""
    if not (path := datasets.RUNS / f"{work}.safetensors").is_file():
        model = trained()
        used = {"fingerprints": torch.tensor(list(model.fingerprints), dtype=torch.uint8)}
        save_file(model.get_submodule(part).state_dict() | used, path)
    weights = load_file(path)
    return Weights(weights, weights.pop("fingerprints").numpy().tobytes())


def interval_network() -> Weights:
    """That of ``default``, which is told which beats seem V."""

    def trained() -> Model:
        rhythm, design = _untrained("default").features.findings["rhythm"], DESIGNS["rr"]
        model = design.model("rr", design, FindingSet([rhythm], sees_signal=False))
        return _trained(model, beat_division(), "intervals", epochs=_INTERVAL_EPOCHS, rules="grid")

    return _kept("intervals", _RHYTHM, trained)


def _on_marks_alone() -> Model:
    """A model to train the wave network in. Its rules are thrown away."""
    return _untrained("default", findings=("network_marks", "p_marks", "rate"))


def wave_network(fold: int | None, work: str = "waves", **changes: Any) -> Weights:
    def trained() -> Model:
        settings = {"epochs": _WAVE_EPOCHS, "batch_size": _WAVE_BATCH, "learn": FRONT_END}
        settings |= {"noise": datasets.noise(), **changes}
        return _trained(_on_marks_alone(), signal_division(fold), f"{work}-{fold}", **settings)

    return _kept(f"{work}-{fold}", "detector", trained)


def without_rules(waves: Weights) -> Model:
    """``default`` with its two networks as they were trained, and no head."""
    model, rhythm = _untrained("default"), interval_network()
    model.detector.load_state_dict(waves.state)
    model.get_submodule(_RHYTHM).load_state_dict(rhythm.state)
    model.fingerprints = fingerprints.joined(waves.fingerprints, rhythm.fingerprints)
    return model.requires_grad_(False)


def _with_rules(model: Model | str, name: str, fold: int | None, sources: list[str]) -> None:
    split, work = signal_division(fold), f"{name}-{fold}"
    model = _trained(model, split, work, noise=datasets.noise(), bfloat16=False)
    _ship(model, sources, None if fold is None else datasets.fold_path(name, fold))


def default(fold: int | None = None) -> None:
    _with_rules(without_rules(wave_network(fold)), "default", fold, SIGNAL_SETS.split() + BEAT_SETS)


def transparent(fold: int | None = None) -> None:
    _with_rules("transparent", "transparent", fold, SIGNAL_SETS.split())


def folds() -> None:
    """All that the cross-validated figures need. The shipped checkpoints stay as they are."""
    for fold in FOLDS:
        default(fold)
        transparent(fold)


def published() -> None:
    for name in ("sods-mu", "sods-omega", "dwt-anfis", "fb-teo-trees"):
        source = "chapman" if name == "dwt-anfis" else "cinc2017"
        split = Split(datasets.fold(source, "train"), datasets.fold(source, "validation"), [])
        _ship(_trained(name, split, name, bfloat16=False, chooses_epoch=True), [source])


if __name__ == "__main__":
    keep_freed_memory()
    keep_kernels()
    parser = parser_for(__doc__)
    parser.add_argument("--bfloat16", action="store_true", help="train in mixed precision")
    run_parts([rr, default, transparent, published, folds], parser)
