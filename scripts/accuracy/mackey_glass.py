"""Jang's (1993) chaotic time series benchmark: python -m scripts.accuracy.mackey_glass

The series is chaotic, so no two programs integrate the same one. Starts near Jang's show how much
of the error is the luck of the series.
"""

import numpy as np

from afgpu import ANFISRegressor
from scripts.arguments import parser_for
from scripts.markdown import interval, print_table

_START, _NEARBY = 1.2, np.linspace(1.175, 1.225, 26)


def series(seconds: int, start: float, step: float = 0.1) -> np.ndarray:
    """x' = 0.2 x(t-17) / (1 + x(t-17)^10) - 0.1 x, from x(0) = ``start``, by Runge-Kutta."""
    delay = round(17 / step)
    x = [0.0] * delay + [start]

    def slope(now: float, then: float) -> float:
        return 0.2 * then / (1 + then**10) - 0.1 * now

    for _ in range(round(seconds / step)):
        now, early, late = x[-1], x[-1 - delay], x[-delay]
        a = slope(now, early)
        b = slope(now + step * a / 2, (early + late) / 2)
        c = slope(now + step * b / 2, (early + late) / 2)
        x.append(now + step * (a + 2 * b + 2 * c + slope(now + step * c, late)) / 6)
    return np.array(x[delay :: round(1 / step)])


def errors(start: float) -> np.ndarray:
    """RMSE on the training half and on the test half, and the latter over the targets' SD."""
    x, t = series(1130, start), np.arange(118, 1118)
    inputs, target = x[t[:, None] - np.array([18, 12, 6, 0])], x[t + 6]
    model = ANFISRegressor(
        "grid", n_sets=2, membership="bell", epochs=500, learning_rate=0.01, ridge=1e-6
    )
    missed = (model.fit(inputs[:500], target[:500]).predict(inputs) - target).reshape(2, 500)
    train, test = np.sqrt(np.mean(missed**2, 1))
    return np.array([train, test, test / target.std()])


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    nearby = np.array([errors(start) for start in _NEARBY]).T
    spread = [interval((np.median(one), one.min(), one.max()), ".4f") for one in nearby]
    rows = [
        ["Jang (1993)", "0.0016", "0.0015", "0.007"],
        [f"afgpu, from {_START}", *(f"{error:.4f}" for error in errors(_START))],
        [f"afgpu, from {len(_NEARBY)} starts nearby: median and range", *spread],
    ]
    print_table(["", "Training RMSE", "Test RMSE", "NDEI"], rows)
