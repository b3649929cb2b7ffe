"""What a fit leaves behind for new rows, and the passes over them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.driver import Steps
from ...backends.records import FLOOR, Array, Chain
from ...backends.requests import Smooth
from ..rows.embedding import Series
from .dynamics import Dot
from .evidence import Evidence


@dataclass(frozen=True)
class Model:
    evidence: Evidence
    chain: Chain

    @property
    def n_phases(self) -> int:
        return len(self.chain.initial)

    def reordered(self, order: np.ndarray) -> Model:
        """Keep the phases in ``order``, and number them so."""
        transition, initial = self.chain.transition[order][:, order], self.chain.initial[order]
        chain = Chain(transition / transition.sum(axis=1, keepdims=True), initial / initial.sum())
        return Model(self.evidence.reordered(order), chain)

    def _pass(self, xp: Any, series: Series, logits: Array | None) -> Smooth:
        """Over all input rows. One with a hole in it or in its lags speaks for no phase."""
        if series.usable is not None:
            of_points, logits = logits, xp.zeros((self.n_phases, series.n_rows), np.float32)
            if of_points is not None:
                logits[:, series.usable] = of_points
        return Smooth(logits, np.zeros(self.n_phases), self.evidence.temper, series.input_bounds, self.chain)

    def weigh(self, xp: Any, series: Series, dot: Dot, known: tuple[Array, Array] | None = None) -> Steps[Smooth]:
        if not series.n_points:
            return self._pass(xp, series, None)
        logits = yield from self.evidence.plain_logits(xp, series.points, dot, known)
        return self._pass(xp, series, self.evidence.with_past(xp, series.points, dot, logits))

    def smooth(self, xp: Any, series: Series, known: tuple[Array, Array] | None = None) -> Steps[Array]:
        """(k, input rows), each row in the light of all others. ``known`` saves describing the points again."""
        return (yield (yield from self.weigh(xp, series, xp.matmul, known))).probabilities

    def _joint(self, xp: Any, logits: Array) -> tuple[Array, Array]:
        """Each phase's share times its evidence, and the log of the factor taken out of each row."""
        top = logits.max(axis=0)
        return xp.maximum(xp.exp(logits - top), FLOOR) * xp.asarray(self.chain.initial[:, None], dtype=np.float32), top

    def alone(self, xp: Any, series: Series) -> Steps[Array]:
        """(k, points): what the regression makes of each row by itself."""
        joint = self._joint(xp, (yield from self.evidence.plain_logits(xp, series.points, xp.matmul)))[0]
        return joint / joint.sum(axis=0)

    def score(self, xp: Any, series: Series) -> Steps[float]:
        """The mean log ratio of each row's predicted density to that of all fitted rows taken as one phase."""
        logits = yield from self.evidence.plain_logits(xp, series.points, xp.matmul)
        smoothed = yield self._pass(xp, series, self.evidence.with_past(xp, series.points, xp.matmul, logits))
        # Weighted by the phases' shares, a row's ratios must add up to one. Its dependence on the past comes on top.
        joint, top = self._joint(xp, logits * self.evidence.temper)
        scale = float((top + xp.log(joint.sum(axis=0))).sum(dtype=xp.float64))
        return (smoothed.log_likelihood - scale) / series.n_points
