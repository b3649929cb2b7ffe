"""What a fit leaves behind for new rows, and the passes over them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array, Chain
from ..rows.embedding import Series, first_rows
from .basis import Dot
from .evidence import Evidence, ordered_dot
from .run import top_phase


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

    def causal_evidence(self, backend: Backend, series: Series) -> Array:
        return self._row_evidence(backend, series, ordered_dot, None)


def labels_of(xp: Any, probabilities: Array, missing: Array | None) -> Array:
    labels = top_phase(xp, probabilities)
    return labels if missing is None else xp.where(missing, np.int16(-1), labels)
