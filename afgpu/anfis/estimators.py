"""The ANFIS as scikit-learn estimators, for any table of numbers."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from afgpu.anfis import (
    ANFIS,
    CrossEntropy,
    Hybrid,
    Ridge,
    RuleBase,
    Scaler,
    SquaredError,
    grid_rules,
    kmeans_rules,
    spread_centres,
    subtractive_rules,
    written_rules,
)
from afgpu.anfis.objectives import Objective
from afgpu.anfis.text import premises
from afgpu.errors import UsageError


class _Estimator(BaseEstimator):
    """What the classifier and the regressor share."""

    def __init__(
        self,
        rules: str | list[str] = "kmeans",
        *,
        n_rules: int = 8,
        n_sets: int = 3,
        membership: str = "gaussian",
        order: int = 1,
        epochs: int = 30,
        learning_rate: float = 0.02,
        ridge: float = 0.1,
        random_state: Any = None,
    ) -> None:
        self.rules, self.n_rules, self.n_sets = rules, n_rules, n_sets
        self.membership, self.order, self.epochs = membership, order, epochs
        self.learning_rate, self.ridge, self.random_state = learning_rate, ridge, random_state

    def _names(self) -> list[str]:
        numbered = [f"x{i}" for i in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def _rule_base(self, z: Tensor) -> RuleBase:
        if not isinstance(self.rules, str):
            return written_rules(self.rules, self._names(), spread_centres(z, self.n_sets))
        if self.rules == "grid":
            return grid_rules(spread_centres(z, self.n_sets, 0.02), self.order, shoulders=False)
        if self.rules == "subtractive":
            return subtractive_rules(z)
        if self.rules != "kmeans":
            raise UsageError(f"no rules {self.rules!r}; give kmeans, subtractive, grid or a list")
        return kmeans_rules(z, self.n_rules, check_random_state(self.random_state).randint(2**31))

    def _fit(self, X: np.ndarray, targets: np.ndarray, objective: Objective) -> Self:
        x = torch.tensor(np.ascontiguousarray(X))
        scaler, self.ranges_ = Scaler.fit(x), np.stack([X.min(0), X.max(0)], 1)
        rules, outputs = self._rule_base(scaler(x)), targets.shape[1]
        self.anfis_ = ANFIS(rules, scaler, outputs, membership=self.membership, order=self.order)
        hybrid = Hybrid(self.anfis_, objective, Ridge(self.ridge))
        with torch.enable_grad():
            weights = torch.ones(len(x))
            hybrid.fit(x, torch.tensor(targets), weights, self.epochs, self.learning_rate)
        return self

    @torch.no_grad()
    def _outputs(self, X: Any) -> Tensor:
        check_is_fitted(self)
        x = np.ascontiguousarray(validate_data(self, X, reset=False, dtype=np.float64))
        return torch.cat([self.anfis_(part) for part in torch.tensor(x).split(8192)])

    def premises(self) -> list[str]:
        """Each rule's ``IF`` part, in the units of the table."""
        check_is_fitted(self)
        no_units = [""] * self.n_features_in_
        return premises(self.anfis_, self._names(), no_units, self.ranges_.tolist())


class ANFISClassifier(ClassifierMixin, _Estimator):
    """A Takagi-Sugeno ANFIS with a softmax over its outputs, for ``X`` of ``(samples, inputs)``.

    Args:
        rules: ``"kmeans"`` (``n_rules`` of them), ``"subtractive"``, ``"grid"`` (``n_sets`` on
            each input), or a list such as ``["IF x0 is low AND x1 is high", ...]``.
        membership: ``"gaussian"``, ``"bell"`` or ``"triangular"``.
        order: Whether each rule concludes a constant (0) or a linear function (1).
        learning_rate: The step of the sets.
        ridge: The penalty on the consequents.

    >>> X, y = [[1.0], [2.0], [8.0], [9.0]], ["slow", "slow", "fast", "fast"]
    >>> afgpu.ANFISClassifier(n_rules=2, random_state=0).fit(X, y).predict([[7.5]]).tolist()
    ['fast']
    """

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, index = np.unique(y, return_inverse=True)
        return self._fit(X, np.eye(len(self.classes_))[index], CrossEntropy())

    def predict_proba(self, X: Any) -> np.ndarray:
        return self._outputs(X).softmax(-1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(-1)
        return self.classes_[best]


class ANFISRegressor(RegressorMixin, _Estimator):
    """A Takagi-Sugeno ANFIS for one or more targets, with the options of :class:`ANFISClassifier`.

    >>> X = [[x / 10] for x in range(-20, 21)]
    >>> model = afgpu.ANFISRegressor("grid", ridge=1e-4).fit(X, [x**2 for (x,) in X])
    >>> model.predict([[1.5]]).round().tolist()
    [2.0]
    """

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        y = np.asarray(y, np.float64)
        self.mean_, self.scale_ = y.mean(0), np.where(y.std(0) > 0, y.std(0), 1.0)
        return self._fit(X, ((y - self.mean_) / self.scale_).reshape(len(y), -1), SquaredError())

    def predict(self, X: Any) -> np.ndarray:
        return self._outputs(X).numpy().reshape(-1, *self.mean_.shape) * self.scale_ + self.mean_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
