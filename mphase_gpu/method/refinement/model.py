"""What a fit leaves behind for new rows, and the passes over them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array, Chain
from ..rows.embedding import Series, first_rows
from .basis import Dot
from .evidence import Evidence, from_logits, ordered_dot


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

    def _row_evidence(self, backend: Backend, series: Series, dot: Dot, known: tuple[Array, Array] | None) -> Array:
        """(k, input rows). A row with a hole in it or in its lags speaks for no phase."""
        evidence = backend.xp.ones((self.n_phases, series.n_rows), np.float32)
        if series.n_points:
            described = known or self.evidence.describe(backend, series.points, dot)
            usable = slice(None) if series.usable is None else series.usable
            evidence[:, usable] = self.evidence.of(backend, series.points, *described, dot)
        return evidence

    def smooth(self, backend: Backend, series: Series, known: tuple[Array, Array] | None = None) -> Array:
        """(k, input rows), each row in the light of all others. ``known`` saves describing the points again."""
        evidence = self._row_evidence(backend, series, backend.xp.matmul, known)
        return backend.smooth(evidence, first_rows(backend.xp, series.input_bounds), self.chain).probabilities

    def alone(self, backend: Backend, series: Series) -> Array:
        """(k, points): what the regression makes of each row by itself."""
        xp, described = backend.xp, self.evidence.describe(backend, series.points, backend.xp.matmul)
        logits = replace(self.evidence, dynamics=None, temper=1.0).logits(backend, series.points, *described, xp.matmul)
        joint = from_logits(xp, logits)[0] * xp.asarray(self.chain.initial[:, None], dtype=np.float32)
        return joint / joint.sum(axis=0)

    def score(self, backend: Backend, series: Series) -> float:
        """The mean log ratio of each row's predicted density to that of all fitted rows taken as one phase."""
        xp, usable = backend.xp, slice(None) if series.usable is None else series.usable
        described = self.evidence.describe(backend, series.points, xp.matmul)
        evidence = xp.ones((self.n_phases, series.n_rows), np.float32)
        evidence[:, usable], taken_out = from_logits(
            xp, self.evidence.logits(backend, series.points, *described, xp.matmul)
        )
        # Weighted by the phases' shares, a row's ratios must add up to one. Its dependence on the past comes on top.
        plain = replace(self.evidence, dynamics=None).logits(backend, series.points, *described, xp.matmul)
        plain, scale = from_logits(xp, plain)
        taken_out -= scale + xp.log(xp.asarray(self.chain.initial, dtype=np.float32) @ plain)
        smoothed = backend.smooth(evidence, first_rows(xp, series.input_bounds), self.chain)
        return (smoothed.log_likelihood + float(taken_out.sum(dtype=xp.float64))) / series.n_points

    def causal_evidence(self, backend: Backend, series: Series) -> Array:
        return self._row_evidence(backend, series, ordered_dot, None)
