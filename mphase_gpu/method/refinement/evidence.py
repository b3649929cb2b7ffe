"""A fitted model's evidence for each phase, from the smooth features and from the balls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array
from ..paper.balls import Balls
from .basis import Basis, Dot
from .dynamics import Dynamics, affine

# No row counts for more than this against a phase, so one outlier never makes a segment.
FLOOR = 1e-4
PRIOR_BALLS = 0.3  # a row in no ball, or in few, leans on the overall shares by this many balls


@dataclass(frozen=True)
class Evidence:
    """With lags, ``basis`` and ``balls`` see the innovations that ``dynamics`` takes from the points."""

    basis: Basis
    balls: Balls
    dynamics: Dynamics | None
    weights: np.ndarray  # (k, basis.size) float32
    ball_ratios: np.ndarray  # (V, k) float32: a ball's rate in each phase over its overall rate
    ball_weight: float  # on the log mean ratio of the balls that hold a row
    temper: float  # what one row's log evidence is worth, at most 1

    def describe(self, backend: Backend, points: Array, dot: Dot) -> tuple[Array, Array]:
        """The features and the membership bits of the points."""
        if self.dynamics:
            points = affine(backend.xp, self.dynamics.to_innovation, points, dot)
        return self.basis.features(backend.xp, points, dot), self.balls.membership(backend, points)

    def of(self, backend: Backend, points: Array, features: Array, bits: Array, dot: Dot) -> Array:
        """(k, N) float32 in (0, 1]."""
        return from_logits(backend.xp, self.logits(backend, points, features, bits, dot))[0]

    def logits(self, backend: Backend, points: Array, features: Array, bits: Array, dot: Dot) -> Array:
        xp = backend.xp
        table = np.hstack([self.ball_ratios, np.ones((len(bits), 1), np.float32)])
        sums = backend.sum_over_balls(bits, xp.asarray(table), features.shape[1])
        logits = dot(xp.asarray(self.weights), features)
        logits += self.ball_weight * log_mean_ratios(xp, sums[:-1], sums[-1])
        if self.dynamics:
            logits += self.dynamics.log_factors(xp, points, dot)[0]
        logits *= self.temper
        return logits

    def reordered(self, order: np.ndarray) -> Evidence:
        return replace(
            self,
            dynamics=self.dynamics and self.dynamics.reordered(order),
            weights=self.weights[order],
            ball_ratios=np.ascontiguousarray(self.ball_ratios[:, order]),
        )


def log_mean_ratios(xp: Any, ratio_sums: Array, n_balls: Array) -> Array:
    means = ratio_sums + PRIOR_BALLS
    means /= n_balls + PRIOR_BALLS
    return xp.log(means, out=means)


def from_logits(xp: Any, logits: Array) -> tuple[Array, Array]:
    """Evidence, in place, and the log of the factor that was taken out of each row."""
    top = logits.max(axis=0)
    logits -= top
    xp.exp(logits, out=logits)
    return xp.maximum(logits, FLOOR, out=logits), top


def ordered_dot(weights: Array, lines: Array) -> Array:
    """A product whose columns do not depend on each other to the last bit, which BLAS does not promise."""
    total = weights[:, :1] * lines[0]
    for index in range(1, len(lines)):
        total += weights[:, index : index + 1] * lines[index]
    return total
