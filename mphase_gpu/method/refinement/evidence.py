"""A fitted model's evidence for each phase, from the smooth features and from the balls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array
from ...backends.requests import BallEvidence, Logits, Membership
from ..paper.balls import Balls
from .basis import Basis
from .dynamics import Dot, Dynamics, affine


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

    def plain_logits(self, xp: Any, points: Array, dot: Dot, known: tuple[Array, Array] | None = None) -> Steps[Array]:
        """(k, N), untempered and without the dependence on the past. ``known`` holds features and membership bits."""
        if self.dynamics and not known:
            points = affine(xp, self.dynamics.to_innovation, points, dot)
        features, balls = known[0] if known else (yield self.basis.features(points)), None
        if self.ball_weight:
            bits = known[1] if known else (yield Membership(points, self.balls.centers, self.balls.radii))
            balls = yield BallEvidence(bits, points.shape[1], self.ball_ratios)
        return (yield Logits(features, self.weights, balls, self.ball_weight))

    def with_past(self, xp: Any, points: Array, dot: Dot, logits: Array) -> Array:
        return logits + self.dynamics.log_factors(xp, points, dot)[0] if self.dynamics else logits

    def reordered(self, order: np.ndarray) -> Evidence:
        return replace(
            self,
            dynamics=self.dynamics and self.dynamics.reordered(order),
            weights=self.weights[order],
            ball_ratios=np.ascontiguousarray(self.ball_ratios[:, order]),
        )
