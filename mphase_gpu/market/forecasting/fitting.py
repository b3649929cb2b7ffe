"""A Gamma regression with a log link, which minimises QLIKE, for many windows at once.

One stock's windows settle sixteen coefficients badly, so each is drawn toward its usual value:

    minimise  sum over t of (x[t] w + y[t] exp(-x[t] w))  +  sum over j of ridge[j] (w[j] - usual[j])^2 / 2
"""

from __future__ import annotations

import numpy as np
from scipy import special

# Of every second stock among 209 of the S&P 500, from 2003 to 2023, pooled: python -m benchmarks.risk --usual.
# By whether there are ranges, and then for horizons of 1 and 21 rows.
_USUAL = {
    True: np.array([
        [0.161, 0.163, 0.329, 0.044, 0.404, -0.128, -0.537, 0.403, -0.049,
         -0.001, -0.087, -0.118, 0.374, 0.23, 0.339, 0.078],
        [0.293, 0.074, 0.105, 0.376, 0.191, -0.163, -0.508, 0.482, 0.002,
         0.003, -0.182, 0.038, 0.01, 0.03, -0.032, 0.076],
    ]),
    False: np.array([
        [0.045, 0.016, 0.133, -0.158, 0.547, -0.165, 0.0, 0.553, 0.19,
         0.018, -0.144, -0.148, 0.377, 0.265, 0.36, 0.056],
        [0.217, 0.014, 0.008, -0.02, 0.479, -0.204, 0.001, 0.674, 0.219,
         0.016, -0.208, 0.007, 0.004, 0.033, -0.005, 0.002],
    ]),
}  # fmt: skip
_RIDGE, _CONSTANT_RIDGE = 3000.0, 500.0  # in rows; from 1,000 to 10,000, QLIKE moves by 0.004
_STEPS = 5
_TAIL_FREEDOM, _TAIL_ROWS = 4.0, 1500  # the usual law of a return over its forecast, and the rows that it counts for


def usual_coefficients(has_ranges: np.ndarray, horizon: int) -> np.ndarray:
    """(windows, coefficients), from the share of each window's rows that have a range."""
    later = min(np.log(horizon) / np.log(21), 1)
    with_ranges, without = (np.array([1 - later, later]) @ _USUAL[kind] for kind in (True, False))
    return without + has_ranges[:, None] * (with_ranges - without)


def gamma_regression(
    x: np.ndarray, y: np.ndarray, used: np.ndarray, usual: np.ndarray, weight: float, steps: int = _STEPS
) -> np.ndarray:
    """(W, P) by Fisher scoring, from x (W, P, rows), y and ``used`` (W, rows), and the ``weight`` of a row."""
    ridge = np.append(_CONSTANT_RIDGE, np.full(x.shape[1] - 1, _RIDGE)) / weight
    x = x if used.all() else x * used[:, None]
    inverse = np.linalg.inv(x @ x.transpose(0, 2, 1) + np.diag(ridge))
    w = usual.copy()
    for _ in range(steps):
        errors = np.minimum(y * np.exp(-(w[:, None] @ x)[:, 0]), 200) - 1
        gradient = (x @ errors[:, :, None])[..., 0] - ridge * (w - usual)
        w += 0.8 * (inverse @ gradient[:, :, None])[..., 0]
    return w


def lower_tail(scaled: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """(W,) each: the ``level`` quantile of ``scaled`` (W, rows; NaN where unused), and the mean below it.

    Both lean on those of Student's t with unit variance, as a window has only some twenty rows in its tail.
    """
    nu = _TAIL_FREEDOM
    counts = np.count_nonzero(~np.isnan(scaled), axis=1)
    point = special.stdtrit(nu, level)
    density = (1 + point**2 / nu) ** (-(nu + 1) / 2) / (np.sqrt(nu) * special.beta(0.5, nu / 2))
    usual = np.array([point, -density * (nu + point**2) / ((nu - 1) * level)]) * np.sqrt(1 - 2 / nu)
    ordered = np.sort(scaled, axis=1)
    below = np.maximum(np.round(level * counts).astype(int), 1)[:, None]
    observed = (np.take_along_axis(each, below - 1, 1)[:, 0] for each in (ordered, np.cumsum(ordered, axis=1) / below))
    trust = counts / (counts + _TAIL_ROWS) * np.minimum(level * counts, 1)
    quantile, mean = (each + trust * (np.nan_to_num(seen) - each) for each, seen in zip(usual, observed, strict=True))
    return quantile, mean
