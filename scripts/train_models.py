"""The recipe for every shipped checkpoint: python -m scripts.train_models [--bfloat16] [STEP...]

Steps run in the order below, and resume if interrupted. No test fold is read. The shipped
`default` was trained with --bfloat16, which is faster only on hardware that has it.
"""

import sys
from dataclasses import replace

from afgpu.analysis.memory import keep_freed_memory
from afgpu.datasets.labels import Labelled
from afgpu.models.checkpoint import load, save, shipped_path
from afgpu.models.model import Model
from afgpu.training.calibration import learned_quality
from afgpu.training.examples import load_examples
from afgpu.training.options import TrainOptions
from afgpu.training.tables import plain_table
from afgpu.training.train import train
from scripts import datasets
from scripts.tables import run_parts

BASE = datasets.RUNS / "base.safetensors"
BFLOAT16 = "--bfloat16" in sys.argv


def run(name: str, items: list[Labelled], held_out: list[Labelled], options: TrainOptions) -> Model:
    model = train(items, held_out, replace(options, work=datasets.RUNS / name))
    model.provenance["databases"] = sorted({item.path.parent.name for item in items})
    save(model, shipped_path(name) if name == model.name else datasets.RUNS / f"{name}.safetensors")
    return model


def without_holter() -> list[Labelled]:
    return [
        *datasets.fold("cinc2017", "train"),
        *datasets.fold("chapman", "train"),
        *datasets.aftdb(),
        *datasets.afpdb("n"),
        *datasets.afpdb("p", 1),
    ]


def rr() -> None:
    items = [i for i in datasets.labelled("ltafdb-beats") if i.record not in datasets.EXCERPTED]
    run("rr", [i for i in items if i not in items[3::8]], items[3::8], TrainOptions("rr"))


def from_nothing(name: str, options: TrainOptions) -> None:
    options = replace(options, noise=datasets.noise(), bfloat16=BFLOAT16)
    run(name, without_holter(), datasets.fold("cinc2017", "validation"), options)


def teacher() -> None:
    """A larger encoder, which is not shipped."""
    from_nothing("teacher", TrainOptions(features={"encoder": "large"}))


def base() -> None:
    """`default` before it has met mitdb or holter-excerpts."""
    from_nothing(
        "base",
        TrainOptions(
            teacher=str(datasets.RUNS / "teacher.safetensors"), epochs=80, learning_rate=0.005
        ),
    )


def fine_tune(name: str, holter: list[Labelled]) -> Model:
    options = TrainOptions(init=str(BASE), epochs=6, noise=datasets.noise(), bfloat16=BFLOAT16)
    return run(name, without_holter() + holter, datasets.fold("cinc2017", "validation"), options)


def folds() -> None:
    """`default`, but each time without a third of the Holter patients, to be tested on them."""
    for number, left_out in enumerate(datasets.holter_folds()):
        fine_tune(f"fold{number}", [item for item in datasets.holter() if item not in left_out])


def default() -> None:
    """Only Holter records mark ectopic beats, so that input's worth is taken from the folds."""
    model, areas = fine_tune("default", datasets.holter()), []
    for number, left_out in enumerate(datasets.holter_folds()):
        fold = load(datasets.RUNS / f"fold{number}.safetensors")
        areas.append(
            learned_quality(fold, plain_table(fold, load_examples(left_out, fold.fs)))["ectopy"]
        )
    model.provenance["learned_auc"]["ectopy"] = round(sum(areas) / len(areas), 4)
    save(model, shipped_path("default"))


def transparent() -> None:
    options = TrainOptions("transparent", noise=datasets.noise())
    items = without_holter() + datasets.holter()
    run("transparent", items, datasets.fold("cinc2017", "validation"), options)


def published() -> None:
    for name in ("sods-mu", "sods-omega", "dwt-anfis", "fb-teo-trees"):
        source = "chapman" if name == "dwt-anfis" else "cinc2017"
        items, held_out = datasets.fold(source, "train"), datasets.fold(source, "validation")
        run(name, items, held_out, TrainOptions(name))


if __name__ == "__main__":
    keep_freed_memory()
    steps = [word for word in sys.argv[1:] if word != "--bfloat16"]
    run_parts([rr, teacher, base, folds, default, transparent, published], steps)
