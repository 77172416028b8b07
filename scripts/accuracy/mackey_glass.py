"""Jang's (1993) chaotic time series benchmark: python -m scripts.accuracy.mackey_glass"""

import numpy as np

from afgpu import ANFISRegressor
from scripts.markdown import print_table


def series(seconds: int, step: float = 0.1) -> np.ndarray:
    """x' = 0.2 x(t-17) / (1 + x(t-17)^10) - 0.1 x, from x(0) = 1.2, by Runge-Kutta."""
    delay = round(17 / step)
    x = [0.0] * delay + [1.2]

    def slope(now: float, then: float) -> float:
        return 0.2 * then / (1 + then**10) - 0.1 * now

    for _ in range(round(seconds / step)):
        now, early, late = x[-1], x[-1 - delay], x[-delay]
        a = slope(now, early)
        b = slope(now + step * a / 2, (early + late) / 2)
        c = slope(now + step * b / 2, (early + late) / 2)
        x.append(now + step * (a + 2 * b + 2 * c + slope(now + step * c, late)) / 6)
    return np.array(x[delay :: round(1 / step)])


if __name__ == "__main__":
    x, t = series(1130), np.arange(118, 1118)
    inputs, target = x[t[:, None] - np.array([18, 12, 6, 0])], x[t + 6]
    model = ANFISRegressor(
        "grid", n_sets=2, membership="bell", epochs=500, learning_rate=0.01, ridge=1e-6
    )
    errors = (model.fit(inputs[:500], target[:500]).predict(inputs) - target).reshape(2, 500)
    train, test = np.sqrt(np.mean(errors**2, 1))
    ours = ["ANFISRegressor", f"{train:.4f}", f"{test:.4f}", f"{test / target.std():.4f}"]
    print_table(
        ["", "Training RMSE", "Test RMSE", "NDEI"],
        [["Jang (1993)", "0.0016", "0.0015", "0.007"], ours],
    )
