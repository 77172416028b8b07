"""How a model does on held-out rows, and the log of that from epoch to epoch."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from afgpu.io.output import write_table

LOG_COLUMNS = {
    "stage": str,
    "epoch": int,
    "loss": float,
    "held_out_loss": float,
    "held_out_f1": float,
}


class Judgement(NamedTuple):
    """A batch's summed ``loss`` and the ``weight`` that it is over; ``confusion`` counts calls."""

    loss: Tensor
    weight: Tensor
    confusion: Tensor


def confusion_of(logits: Tensor, targets: Tensor) -> Tensor:
    """True class by called class. A row that may be of several is of the likeliest of those."""
    logits, targets, classes = logits.flatten(0, -2), targets.flatten(0, -2), logits.shape[-1]
    truth = logits.masked_fill(targets == 0, -torch.inf).argmax(-1)
    known = (targets.sum(-1) > 0) & (targets.sum(-1) < classes)
    cells = logits.new_zeros(classes**2, dtype=torch.float32)
    return cells.index_add(0, truth * classes + logits.argmax(-1), known.float()).view(classes, -1)


def af_confusion(log_odds: Tensor, af: Tensor) -> Tensor:
    """``af`` is 1, 0, or NaN where it is not known."""
    logits = torch.stack([torch.zeros_like(log_odds), log_odds], -1)
    return confusion_of(logits, torch.stack([af == 0, af == 1], -1).float())


def mean_f1(confusion: Tensor, classes: tuple[str, ...]) -> float:
    """Over the classes that occur, but for noisy, as CinC 2017 scores it."""
    marked, called = confusion.sum(1), confusion.sum(0)
    rhythms = torch.tensor([name != "noisy" for name in classes], device=marked.device)
    counted = (marked > 0) & rhythms
    return float((2 * confusion.diag() / (marked + called))[counted].mean())


def loss_and_f1(judgements: Iterable[Judgement], classes: tuple[str, ...]) -> tuple[float, float]:
    loss, weight, confusion = (torch.stack(part).sum(0) for part in zip(*judgements, strict=True))
    return float(loss / weight), mean_f1(confusion, classes)


def read_log(path: Path) -> list[dict[str, Any]]:
    if not path.is_file():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return [{key: kind(row.get(key) or "nan") for key, kind in LOG_COLUMNS.items()} for row in rows]


def write_log(path: Path, stage: str, history: list[list[float]]) -> None:
    """A stage's rows are written afresh, so that a resumed run neither loses nor doubles one."""
    others = [list(row.values()) for row in read_log(path) if row["stage"] != stage]
    own = [[stage, int(epoch), *(round(value, 5) for value in rest)] for epoch, *rest in history]
    write_table(path, LOG_COLUMNS, others + own)
