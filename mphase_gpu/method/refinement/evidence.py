"""A fitted model's evidence for each phase, from the smooth features and from the balls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array, RowEvidence
from ...backends.requests import BallEvidence, Logits, Membership, Tails
from ..paper.balls import Balls
from .basis import Basis
from .bulk import bulk_edge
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
    edge: float | None  # of the bulk of the fitted rows, as a whitened distance; None in a model of format 1 or 2

    @cached_property
    def of_a_row(self) -> RowEvidence:
        basis, balls = self.basis, self.balls
        edge = self.edge or bulk_edge(basis, self.weights, balls.centers.T, are_rows=False)
        center, axes, *others = (
            np.array(each, np.float32, order="C")
            for each in (basis.center, basis.axes, self.weights, balls.centers, balls.radii, self.ball_ratios)
        )
        products = np.array(basis.products, order="C")
        return RowEvidence._make((center, axes, products, basis.degrees, *others, float(self.ball_weight), edge))

    def plain_logits(self, xp: Any, points: Array, dot: Dot, known: tuple[Array, Array] | None = None) -> Steps[Array]:
        """(k, N), untempered and without the dependence on the past. ``known`` holds features and membership bits."""
        if self.dynamics:
            points = affine(xp, self.dynamics.to_innovation, points, dot)
        features, balls = known[0] if known else (yield self.basis.features(points)), None
        if self.ball_weight:
            bits = known[1] if known else (yield Membership(points, self.balls.centers, self.balls.radii))
            balls = yield BallEvidence(bits, points.shape[1], self.ball_ratios)
        logits = yield Logits(features, self.weights, balls, self.ball_weight)
        return (yield Tails(logits, points, features, self.of_a_row))

    def with_past(self, xp: Any, points: Array, dot: Dot, logits: Array) -> Array:
        return logits + self.dynamics.log_factors(xp, points, dot)[0] if self.dynamics else logits

    def reordered(self, order: np.ndarray) -> Evidence:
        return replace(
            self,
            dynamics=self.dynamics and self.dynamics.reordered(order),
            weights=self.weights[order],
            ball_ratios=np.ascontiguousarray(self.ball_ratios[:, order]),
        )
