"""What a fit leaves behind for new rows, and the passes over them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.groups import Ragged
from ...backends.protocol import Backend
from ...backends.records import FLOOR, Array, Chain
from ...backends.requests import Expand, Smooth
from ..rows.embedding import Series
from .evidence import Described, Evidence


@dataclass
class Model:
    """A chain of phases, and their evidence.

    Its methods are for a group: ``stacked([model])`` makes one of a single model.
    """

    evidence: Evidence
    chain: Chain

    @property
    def n_phases(self) -> int:
        return self.chain.initial.shape[-1]

    def reordered(self, order: np.ndarray) -> Model:
        """Keep the phases in ``order`` (members, at most k), and number them so."""
        members = np.arange(len(order))[:, None]
        transition = self.chain.transition[members[:, None], order[:, :, None], order[:, None]]
        initial = self.chain.initial[members, order]
        chain = Chain(transition / transition.sum(axis=2, keepdims=True), initial / initial.sum(axis=1, keepdims=True))
        return Model(self.evidence.reordered(order), chain)

    def _pass(self, backend: Backend, series: Series, logits: Ragged) -> Smooth:
        """Over all input rows. One with a hole in it or in its lags speaks for no phase."""
        logits = self.evidence.with_past(backend, series.points, logits)
        logits = logits if series.usable is None else backend.run(Expand(logits, series.usable, series.n_rows))
        return Smooth(logits, np.zeros(self.chain.initial.shape), self.evidence.temper, series.input_bounds, self.chain)

    def _plain_logits(self, backend: Backend, series: Series, rows: Described | None = None) -> Ragged:
        return self.evidence.plain_logits(backend, rows or self.evidence.describe(backend, series.points))

    def weigh(self, backend: Backend, series: Series, rows: Described | None = None) -> Smooth:
        """The request for the pass over all input rows. ``rows`` saves describing the points again."""
        if series.n_points.any():
            return self._pass(backend, series, self._plain_logits(backend, series, rows))
        none = Ragged.of([backend.xp.zeros((self.n_phases, n_rows), np.float32) for n_rows in series.n_rows.tolist()])
        return Smooth(none, np.zeros(self.chain.initial.shape), self.evidence.temper, series.input_bounds, self.chain)

    def _joint(self, xp: Any, logits: Array) -> tuple[Array, Array]:
        """Each phase's share times its evidence, and the log of the factor taken out of each row."""
        top = logits.max(axis=0)
        return xp.maximum(xp.exp(logits - top), FLOOR) * xp.asarray(self.chain.initial.T, dtype=np.float32), top

    def alone(self, backend: Backend, series: Series) -> Array:
        """(k, points) of a single member: what the regression makes of each row by itself."""
        joint = self._joint(backend.xp, self._plain_logits(backend, series)[0])[0]
        return joint / joint.sum(axis=0)

    def score(self, backend: Backend, series: Series) -> float:
        """The mean log ratio of each row's predicted density to that of one phase, for a single member."""
        xp = backend.xp
        logits = self._plain_logits(backend, series)
        smoothed = backend.run(self._pass(backend, series, logits))
        # Weighted by the phases' shares, a row's ratios must add up to one. Its dependence on the past comes on top.
        joint, top = self._joint(xp, logits[0] * float(self.evidence.temper[0]))
        scale = float((top + xp.log(joint.sum(axis=0))).sum(dtype=xp.float64))
        return float((smoothed.log_likelihood[0] - scale) / series.n_points[0])
