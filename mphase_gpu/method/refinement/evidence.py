"""A fitted model's evidence for each phase, from the smooth features and from the balls."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...backends.groups import Ragged, replaced
from ...backends.protocol import Backend
from ...backends.records import Bulk, OnDevice, RowEvidence
from ...backends.requests import Affine, BallEvidence, Logits, Membership, Tails
from .. import tuning
from ..paper.balls import Balls
from .basis import Basis
from .bulk import bulk_of_balls
from .dynamics import Dynamics


@dataclass
class Described:
    """What the evidence is made of. With lags, it is of the innovations."""

    points: OnDevice
    features: OnDevice
    bits: OnDevice | None  # None where no member uses its balls


@dataclass
class Evidence:
    """What turns a row into each phase's evidence.

    Its methods are for a group. With lags, ``basis`` and ``balls`` see the innovations.
    """

    basis: Basis
    balls: Balls
    dynamics: Dynamics | None
    weights: np.ndarray  # (k, basis.size) float32
    ball_ratios: np.ndarray  # (V, k) float32: a ball's rate in each phase over its overall rate
    ball_weight: np.ndarray  # on the log mean ratio of the balls that hold a row
    temper: np.ndarray  # what one row's log evidence is worth, at most 1
    bulk: Bulk | None  # None in a model of format 1 or 2, which is in no group with others

    def of_a_row(self) -> RowEvidence:
        basis, balls = self.basis, self.balls
        bulk = self.bulk or bulk_of_balls(basis, self.weights, balls, self.ball_ratios, float(self.ball_weight[0]))
        center, axes, *others = (
            np.ascontiguousarray(each, np.float32)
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
        fill = np.interp(bulk.tail_index, tuning.TAIL_INDICES, tuning.FAR_LEADS) / self.temper
        # An older model's own leads stay as high as they were, since its users have seen them.
        limits = bulk.edge, fill, fill if self.bulk else np.full(len(fill), 1e30)
        return RowEvidence._make(
            (center, axes, basis.products, np.tile(basis.degrees, (len(fill), 1)), *others, self.ball_weight, *limits)
        )

    def describe(self, backend: Backend, points: Ragged) -> Described:
        points = backend.run(Affine(points, self.dynamics.to_innovation)) if self.dynamics else points
        bits = backend.run(Membership(points, self.balls.centers, self.balls.radii)) if self.ball_weight.any() else None
        return Described(points, backend.run(self.basis.features(points)), bits)

    def plain_logits(self, backend: Backend, rows: Described) -> Ragged:
        """(k, N), untempered and without the dependence on the past."""
        n_rows = rows.points.widths
        used = self.ball_weight > 0
        balls = Ragged.absent(n_rows, self.weights.shape[1])
        if rows.bits is not None and used.any():
            balls = replaced(
                balls, used, backend.run(BallEvidence(rows.bits[used], n_rows[used], self.ball_ratios[used]))
            )
        logits = backend.run(Logits(rows.features, self.weights, balls, self.ball_weight))
        return backend.run(Tails(logits, rows.points, rows.features, self.of_a_row()))

    def with_past(self, backend: Backend, points: Ragged, logits: Ragged) -> Ragged:
        return backend.run(self.dynamics.factors(points, logits)).logits if self.dynamics else logits

    def reordered(self, order: np.ndarray) -> Evidence:
        """The evidence with the phases ``order`` (members, at most k)."""
        in_order = (np.arange(len(order))[:, None], order)
        dynamics = self.dynamics
        if dynamics:
            dynamics = replace(
                dynamics,
                given_past=dynamics.given_past[in_order],
                alone=dynamics.alone[in_order],
                log_volume=dynamics.log_volume[in_order],
            )
        return replace(
            self,
            dynamics=dynamics,
            weights=self.weights[in_order],
            ball_ratios=np.ascontiguousarray(np.take_along_axis(self.ball_ratios, order[:, None], 2)),
            bulk=self.bulk and replace(self.bulk, whitenings=self.bulk.whitenings[in_order]),
        )
