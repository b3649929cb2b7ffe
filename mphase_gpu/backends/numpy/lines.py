"""Features, and the regression on them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..records import Array, Regressed, Scales
from ..requests import Features, Logits, Pyramid, Regress


def ordered_dot(weights: Array, lines: Array) -> Array:
    """A product whose columns do not depend on each other to the last bit, which BLAS does not promise."""
    total = weights[:, :1] * lines[0]
    for index in range(1, len(lines)):
        total += weights[:, index : index + 1] * lines[index]
    return total


def features(request: Features) -> np.ndarray:
    points, center, axes, products = request
    out = np.empty((2 + len(axes) + len(products), points.shape[1]), np.float32)
    out[0] = 1
    coordinates = out[2 : 2 + len(axes)]
    coordinates[...] = ordered_dot(axes, points - center[:, None])
    squared = np.ones(points.shape[1], np.float32)
    for line in coordinates[: len(points)]:
        squared += line * line
    np.divide(1, np.sqrt(squared), out=out[1])
    coordinates *= out[1]
    for index, (left, right) in enumerate(products.tolist(), start=2 + len(axes)):
        np.multiply(out[left], out[right], out=out[index])
    return out


def block_means(lines: np.ndarray, width: int) -> np.ndarray:
    return lines.reshape(len(lines), -1, width) @ np.full(width, 1 / width, np.float32)


def pyramid(request: Pyramid) -> Scales:
    return pyramid_of(block_means(request.features[:, : request.counts[0] * request.width], request.width), request)


def pyramid_of(means: np.ndarray, request: Pyramid) -> Scales:
    means -= means.mean(axis=1, keepdims=True)
    levels = [request.whitening.astype(np.float32) @ means]
    products = np.zeros((len(request.counts) - 1, len(levels[0]), len(levels[0])))
    for product in products[: np.count_nonzero(request.counts[1:])]:
        levels.append(level := (levels[-1][:, 1::2] + levels[-1][:, :-1:2]) * math.sqrt(0.5))
        product[:] = level[:, 1:] @ level[:, :-1].T
    return Scales(np.concatenate(levels, axis=1), products)


def logits(request: Logits) -> np.ndarray:
    total = ordered_dot(request.weights.astype(np.float32), request.features)
    return total if request.balls is None else total + request.ball_weight * request.balls


def regress(request: Regress) -> Regressed:
    lines, weights, balls, ball_weight = request.logits
    targets = request.targets
    log_fitted = weights.astype(np.float32) @ lines
    if balls is not None:
        log_fitted += ball_weight * balls
    log_fitted -= log_fitted.max(axis=0)
    fitted = np.exp(log_fitted)
    total = fitted.sum(axis=0)
    fitted /= total
    log_fitted -= np.log(total)
    errors = targets[1:] - fitted[1:]
    return Regressed(
        log_fitted=log_fitted,
        sizes=fitted.sum(axis=1, dtype=np.float64),
        cross=np.array([(line * targets).sum(axis=1, dtype=np.float64) for line in log_fitted]),
        gradient=(errors @ lines.T).astype(np.float64) if request.gradient else None,
        ball_gradient=np.array(0.0 if balls is None else np.vdot(errors, balls[1:] - balls[0]), np.float64),
    )


def block_squares(request: Any) -> tuple[float, float]:
    log_fitted, probabilities, mix, width = request
    mix = mix.astype(np.float32)
    n_phases = len(log_fitted)
    lines = mix[:, :n_phases] @ log_fitted
    lines += mix[:, n_phases:] @ probabilities
    lines = lines[:, : lines.shape[1] // width * width].ravel()
    sums = lines.reshape(-1, width) @ np.ones(width, np.float32)
    return float(sums @ sums), float(lines @ lines)
