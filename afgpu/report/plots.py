"""Matplotlib figures of models, evaluations and group comparisons."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from afgpu.anfis.text import set_names
from afgpu.errors import UsageError
from afgpu.evaluation.metrics import auc, calibration_error, reliability
from afgpu.evaluation.recordings import Predictions
from afgpu.io.atomic import replacing
from afgpu.models.model import Model

if TYPE_CHECKING:
    from afgpu.evaluation.groups import GroupSamples


def _panels(
    count: int, across: int, width: float = 3.3, height: float = 2.5
) -> tuple[Figure, list[Any]]:
    across = min(across, count)
    down = math.ceil(count / across)
    figure = Figure((width * across, height * down + 0.3), layout="constrained")
    axes = [figure.add_subplot(down, across, at + 1) for at in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    """Write a figure as PNG, SVG or PDF."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"{path}: a picture's name ends in .png, .svg or .pdf")
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)


@torch.no_grad()
def memberships(model: Model) -> Figure:
    """The sets of each input that a rule names, before and after training."""
    anfis = model.anfis()
    used = [column for column in range(len(model.inputs)) if (anfis.table[:, column] >= 0).any()]
    centres, margin = anfis.sets.centres, 2 * anfis.sets.log_widths.exp()
    low, high = (centres - margin).amin(1), (centres + margin).amax(1)
    z = torch.lerp(low, high, torch.linspace(0, 1, 300)[:, None])
    x = anfis.scaler.inverse(z)
    before = anfis.sets.before_training(z).exp()
    after = anfis.sets(z).exp()
    figure, axes = _panels(len(used), 3 if len(used) < 10 else 4)
    for one, column in zip(axes, used, strict=True):
        spec = model.inputs[column]
        for at, name in enumerate(set_names(anfis)):
            one.plot(x[:, column], before[:, column, at], f"C{at % 10}--", linewidth=1)
            one.plot(x[:, column], after[:, column, at], f"C{at % 10}", label=name)
        one.set(title=spec.name + (" (learned)" if spec.learned else ""), xlabel=spec.unit)
    if any(set_names(anfis)):
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"Memberships of {model.name}: before training (dashed) and after")
    return figure


def forest(model: Model) -> Figure:
    """Predictor importance, and out-of-bag error against the number of trees."""
    figure, (left, right) = _panels(2, 2, 5.5, 8.0)
    importance = dict(sorted(model.provenance["importance"].items(), key=lambda pair: pair[1]))
    left.barh(list(importance), list(importance.values()))
    left.set(title="Predictor importance", xlabel="share of the fall in impurity", ymargin=0.01)
    left.tick_params(axis="y", labelsize=8)
    errors = model.provenance["out_of_bag"]
    right.plot(range(1, len(errors) + 1), errors)
    right.set(title="Out-of-bag error", xlabel="trees")
    return figure


def evaluation(calls: Predictions) -> Figure:
    """The confusion matrix, ROC curves and calibration."""
    figure, (matrix, curves, calibration) = _panels(3, 3, 4.2, 3.8)
    confusion = calls.confusion()
    counts = np.array([list(row.values()) for row in confusion.values()])
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    matrix.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.6 else "black"
        matrix.text(column, row, count, ha="center", va="center", color=colour)
    matrix.set_xticks(range(counts.shape[1]), list(confusion["af"]), rotation=30, ha="right")
    matrix.set_yticks(range(len(counts)), list(confusion))
    matrix.set(title="Confusion matrix", xlabel="called", ylabel="labelled")
    for name, p in zip(calls.classes, calls.probabilities.T, strict=True):
        truth = calls.truth == name
        if name != "not_af" and np.isfinite(p).all() and 0 < truth.sum() < len(truth):
            curves.plot(*roc_curve(truth, p)[:2], label=f"{name}, AUC {auc(truth, p):.3f}")
    if curves.lines:
        curves.legend(loc="lower right")
    curves.set(title="ROC", xlabel="1 - specificity", ylabel="sensitivity")
    count, sure, right = reliability(*calls.confidence()).T
    calibration.scatter(sure, right, 12 + 300 * count / count.sum())
    title = f"Calibration (error {calibration_error(*calls.confidence()):.3f})"
    calibration.set(title=title, xlabel="probability of the likeliest class", ylabel="share right")
    for one in (curves, calibration):
        one.plot([0, 1], [0, 1], ":", color="grey")
    return figure


def learning_curves(log: list[dict[str, Any]]) -> Figure:
    """Draw each stage of a training's log: its losses above, and its held-out F1 below."""
    stages = list(dict.fromkeys(row["stage"] for row in log))
    figure, axes = _panels(2 * len(stages), len(stages), 4.2, 2.6)
    for stage, above, below in zip(stages, axes, axes[len(stages) :], strict=False):
        rows = [row for row in log if row["stage"] == stage]
        own = {key: np.array([row[key] for row in rows], float) for key in log[0] if key != "stage"}
        above.plot(own["epoch"], own["loss"], ".-", label="training, augmented")
        above.plot(own["epoch"], own["held_out_loss"], ".-", label="held out")
        below.plot(own["epoch"], own["held_out_f1"], "C1.-")
        if np.isfinite(own["held_out_loss"]).any():
            kept = own["epoch"][int(np.nanargmin(own["held_out_loss"]))]
            above.axvline(kept, color="grey", linestyle=":", label="kept")
        else:
            below.text(0.5, 0.5, "nothing held out", ha="center", transform=below.transAxes)
        above.set(title=stage, ylabel="loss")
        below.set(xlabel="epoch", ylabel="held-out F1", xlim=above.get_xlim())
        above.legend(fontsize=8)
        for one in (above, below):
            one.xaxis.get_major_locator().set_params(integer=True)
    return figure


def burdens(tallies: list[dict[str, float]]) -> Figure:
    """Draw each record's called burden against its annotated one."""
    figure, (one,) = _panels(1, 1, 4.2, 3.8)
    true = [100 * (one["tp"] + one["fn"]) / one["seconds"] for one in tallies]
    found = [100 * (one["tp"] + one["fp"]) / one["seconds"] for one in tallies]
    one.plot([0, 100], [0, 100], ":", color="grey")
    one.scatter(true, found, alpha=0.7)
    one.set(title="AF burden of each recording", xlabel="annotated, %", ylabel="found, %")
    return figure


def groups(samples: "GroupSamples", lead: str) -> Figure:
    """Draw a box plot of each feature by group, for one lead."""
    figure, axes = _panels(len(samples.features), 4 if len(samples.features) < 25 else 6)
    names = list(samples.values[lead])
    labels = [name.replace("$", r"\$").replace(" in ", " in\n") for name in names]
    for one, feature in zip(axes, samples.features, strict=True):
        values = [samples.of(lead, name, feature) for name in names]
        one.boxplot(values, tick_labels=labels, showfliers=False)
        one.set_title(feature)
        one.tick_params(axis="x", labelsize=8)
    figure.suptitle(lead.capitalize())
    return figure
