"""Fitting the published methods that are not an ANFIS."""

import numpy as np
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_curve
from torch import Tensor

from afgpu.errors import UsageError
from afgpu.models.model import Model
from afgpu.models.windowed.heads import Forest, Threshold
from afgpu.training.options import TrainOptions
from afgpu.training.table import InputTable

TREES = 477


def youden_threshold(values: np.ndarray, af: np.ndarray) -> tuple[float, int]:
    """The threshold and side with the highest sum of sensitivity and specificity."""
    false, true, thresholds = roc_curve(af, values, drop_intermediate=False)
    best = max(int(np.abs(true - false).argmax()), 1)
    return float(thresholds[best : best + 2].mean()), 1 if true[best] >= false[best] else -1


def midpoint_threshold(
    values: np.ndarray, af: np.ndarray, patients: np.ndarray
) -> tuple[float, int]:
    """Return the threshold midway between the groups' facing extremes of patients' means.

    Where the groups overlap, two outliers would set it. It is then put midway between the
    groups' medians, which departs from the paper.
    """
    ill, well = (
        np.array([values[group & (patients == one)].mean() for one in np.unique(patients[group])])
        for group in (af, ~af)
    )
    side = 1 if np.median(ill) > np.median(well) else -1
    lower, upper = (well, ill) if side > 0 else (ill, well)
    if lower.max() < upper.min():
        return float(lower.max() + upper.min()) / 2, side
    return float(np.median(lower) + np.median(upper)) / 2, side


def _fit_threshold(model: Model, table: InputTable, patients: np.ndarray) -> None:
    values, af = table.x[:, 0].double().numpy(), table.targets[:, 1].numpy() > 0
    if af.all() or not af.any():
        raise UsageError("a threshold needs recordings with AF and without")
    if model.design.head == "midpoint":
        threshold, side = midpoint_threshold(values, af, patients)
    else:
        threshold, side = youden_threshold(values, af)
    # The slope of two equally likely Gaussian classes.
    slope = abs(values[af].mean() - values[~af].mean()) / (values.var() + 1e-20)
    model.head = Threshold(torch.tensor(threshold), torch.tensor(side * slope).float())


def fit_trees(x: np.ndarray, y: np.ndarray, seed: int) -> RandomForestClassifier:
    """Bagged trees that try a random √47 predictors at each split, as MATLAB's do."""
    trees = RandomForestClassifier(TREES, min_samples_leaf=2, random_state=seed, n_jobs=-1)
    return trees.fit(x, y, sample_weight=np.bincount(y)[y] ** -0.5)


def as_tensors(trees: RandomForestClassifier, classes: int) -> Forest:
    """Renumber each tree breadth first, so that a node's children are neighbours."""
    parts: dict[str, list[np.ndarray]] = {"feature": [], "threshold": [], "left": [], "votes": []}
    for tree in (estimator.tree_ for estimator in trees.estimators_):
        levels, children = [np.array([0])], np.stack([tree.children_left, tree.children_right], 1)
        while len(below := children[levels[-1]].ravel()) and (below >= 0).any():
            levels.append(below[below >= 0])
        order = np.concatenate(levels)
        place, leaf = order.argsort(), tree.children_left[order] < 0
        # Rounded down, so that a float32 input falls on the same side as in scikit-learn.
        exact = tree.threshold[order]
        rounded = exact.astype(np.float32)
        rounded = np.where(rounded > exact, np.nextafter(rounded, np.float32(-np.inf)), rounded)
        votes = np.zeros((len(order), classes), np.uint8)
        votes[:, trees.classes_] = (255 * tree.value[order, 0]).round()
        parts["feature"].append(np.where(leaf, 0, tree.feature[order]).astype(np.uint8))
        parts["threshold"].append(np.where(leaf, np.float32(np.inf), rounded))
        parts["left"].append(place[np.where(leaf, order, tree.children_left[order])])
        parts["votes"].append(votes)
    sizes = torch.tensor([len(left) for left in parts["left"]])
    nodes: dict[str, Tensor] = {k: torch.from_numpy(np.concatenate(v)) for k, v in parts.items()}
    nodes["left"] = nodes["left"].to(torch.int16 if sizes.max() < 2**15 else torch.int32)
    depth = max(estimator.tree_.max_depth for estimator in trees.estimators_)
    return Forest(int(depth), {**nodes, "roots": sizes.cumsum(0) - sizes})


def _out_of_bag_errors(trees: RandomForestClassifier, x: np.ndarray, y: np.ndarray) -> list[float]:
    """The error after each tree, on the samples that trees so far had left out."""
    votes, errors = np.zeros((len(x), len(trees.classes_))), []
    for tree, drawn in zip(trees.estimators_, trees.estimators_samples_, strict=True):
        unseen = np.bincount(drawn, minlength=len(x)) == 0
        votes += tree.predict_proba(x) * unseen[:, None]
        wrong = (trees.classes_[votes.argmax(1)] != y)[votes.any(1)]
        errors.append(round(float(wrong.sum() / max(len(wrong), 1)), 4))
    return errors


def _fit_forest(model: Model, table: InputTable, options: TrainOptions) -> None:
    certain = table.targets.sum(1) == 1
    x, y = table.x[certain].numpy(), table.targets[certain].argmax(1).numpy()
    if len(set(y)) < 2:
        raise UsageError("the trees need two or more of the labels normal, af, other and noisy")
    trees = fit_trees(x, y, options.seed)
    model.head = as_tensors(trees, len(model.classes))
    names = [spec.name for spec in model.inputs]
    shares = trees.feature_importances_.round(5).tolist()
    importance = dict(zip(names, shares, strict=True))
    model.provenance |= {"importance": importance, "out_of_bag": _out_of_bag_errors(trees, x, y)}


def fit_head(model: Model, table: InputTable, options: TrainOptions) -> None:
    """Fit a threshold or a forest. A row whose patient is not known counts as a patient."""
    if model.design.head == "forest":
        _fit_forest(model, table, options)
    else:
        alone = -1 - torch.arange(len(table.x))
        _fit_threshold(model, table, table.patients.where(table.patients >= 0, alone).numpy())
