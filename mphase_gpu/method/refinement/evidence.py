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
from .bulk import Bulk, bulk_of_balls
from .dynamics import Dot, Dynamics, affine

# Log odds that a row beyond the edge can reach. At 4, three such rows settle a switch, and one alone seldom makes one.
_FAR_LEAD = 4.0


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
    bulk: Bulk | None  # None in a model of format 1 or 2

    @cached_property
    def of_a_row(self) -> RowEvidence:
        basis, balls = self.basis, self.balls
        bulk = self.bulk or bulk_of_balls(basis, self.weights, balls, self.ball_ratios, self.ball_weight)
        center, axes, *others = (
            np.array(each, np.float32, order="C")
            for each in (
                basis.center,
                basis.axes,
                self.weights,
                balls.centers,
                balls.radii,
                self.ball_ratios,
                bulk.whitenings,
            )
        )
        products = np.array(basis.products, order="C")
        # An older model's own leads stay as high as they were, since its users have seen them.
        limits = bulk.edge, _FAR_LEAD / self.temper, _FAR_LEAD / self.temper if self.bulk else 1e30
        return RowEvidence._make((center, axes, products, basis.degrees, *others, float(self.ball_weight), *limits))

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
            bulk=self.bulk and replace(self.bulk, whitenings=self.bulk.whitenings[order]),
            ball_ratios=np.ascontiguousarray(self.ball_ratios[:, order]),
        )
