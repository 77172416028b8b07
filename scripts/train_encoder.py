"""The recipe of `encoder`: python -m scripts.train_encoder [--bfloat16] [STEP...]

Steps run in the order below, and resume if interrupted. No test fold is read. The shipped model
was trained with --bfloat16, which is faster only on hardware that has it.
"""

import sys
from dataclasses import replace

from afgpu.batching.process import keep_freed_memory
from afgpu.datasets.labelled import Labelled
from afgpu.models.checkpoint import load, save, shipped_path
from afgpu.models.model import Model
from afgpu.training.options import TrainOptions
from afgpu.training.train import train
from afgpu.training.windowed.heads import learned_quality
from afgpu.training.windowed.tables import load_windows, plain_table
from scripts import datasets
from scripts.markdown import run_parts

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


def from_nothing(name: str, options: TrainOptions) -> None:
    options = replace(options, noise=datasets.noise(), bfloat16=BFLOAT16)
    run(name, without_holter(), datasets.fold("cinc2017", "validation"), options)


def teacher() -> None:
    """A larger encoder, which is not shipped."""
    from_nothing("teacher", TrainOptions("encoder", features={"encoder": "large"}))


def base() -> None:
    """`encoder` before it has met mitdb or holter-excerpts."""
    from_nothing(
        "base",
        TrainOptions(
            "encoder",
            teacher=str(datasets.RUNS / "teacher.safetensors"),
            epochs=80,
            learning_rate=0.005,
        ),
    )


def fine_tune(name: str, holter: list[Labelled]) -> Model:
    options = TrainOptions(init=str(BASE), epochs=6, noise=datasets.noise(), bfloat16=BFLOAT16)
    return run(name, without_holter() + holter, datasets.fold("cinc2017", "validation"), options)


def _holter_folds() -> list[list[Labelled]]:
    return [datasets.left_out("holter", number) for number in range(datasets.FOLDS)]


def folds() -> None:
    """`encoder`, but each time without a third of the Holter patients, to be tested on them."""
    for number, left_out in enumerate(_holter_folds()):
        fine_tune(f"fold{number}", [item for item in datasets.holter() if item not in left_out])


def encoder() -> None:
    """Only Holter records mark ectopic beats, so that input's worth is taken from the folds."""
    model, areas = fine_tune("encoder", datasets.holter()), []
    for number, left_out in enumerate(_holter_folds()):
        fold = load(datasets.RUNS / f"fold{number}.safetensors")
        areas.append(
            learned_quality(fold, plain_table(fold, load_windows(fold, left_out)))["ectopy"]
        )
    model.provenance["learned_auc"]["ectopy"] = round(sum(areas) / len(areas), 4)
    save(model, shipped_path("encoder"))


if __name__ == "__main__":
    keep_freed_memory()
    steps = [word for word in sys.argv[1:] if word != "--bfloat16"]
    run_parts([teacher, base, folds, encoder], steps)
