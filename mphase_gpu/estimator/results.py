"""A fit's arrays in the forms that callers see. Each is built on request, where the fit's arrays live."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..backends.records import Array
from ..method.fit import Fit
from ..method.paper.hfs import dense_mask, state_rates
from ..support.host import available_memory
from .frames import Container, namespace, on_device, to_host

if TYPE_CHECKING:
    import pandas as pd


def _normalised(probabilities: Array, missing: Array | None) -> Array:
    xp = namespace(probabilities)
    values = probabilities.astype(xp.float64)
    values /= values.sum(axis=0)
    return values if missing is None else xp.where(missing, np.nan, values)


def by_row(probabilities: Array, missing: Array | None) -> Array:
    """(N, k) float64 from (k, N) float32."""
    return namespace(probabilities).ascontiguousarray(_normalised(probabilities, missing).T)


def fitted_shares(fit: Fit, container: Container, first: int = 0) -> Array:
    """The probabilities as (k, rows) float64, from the ``first`` row on."""
    labels = container.placed(fit.labels)[first:]
    if fit.probabilities is not None:
        return _normalised(container.placed(fit.probabilities)[:, first:], None if fit.usable is None else labels < 0)
    xp = namespace(labels)
    return _normalised(xp.maximum(labels, 0) == xp.arange(fit.n_phases)[:, None], labels < 0)


def fitted_probabilities(fit: Fit, container: Container) -> Array:
    shares = fitted_shares(fit, container)
    return namespace(shares).ascontiguousarray(shares.T)


def last_probabilities(fit: Fit) -> np.ndarray:
    assert fit.probabilities is not None
    return to_host(fit.probabilities)[:, -1].astype(np.float64)


def transition_matrix(fit: Fit) -> np.ndarray:
    """The chain's own. The paper's method has none, so there it is counted from the labels."""
    if fit.model:
        return fit.model.chain.transition.copy()
    start, stop, phase = runs(fit.labels, fit.bounds)
    joined = (start[1:] == stop[:-1]) & ~np.isin(start[1:], fit.bounds)
    moves = np.diag(np.bincount(phase, stop - start - 1, fit.n_phases) + 1e-9)
    np.add.at(moves, (phase[:-1][joined], phase[1:][joined]), 1)
    return moves / moves.sum(axis=1, keepdims=True)


class Segments(NamedTuple):
    """Runs of one phase: rows ``start`` to ``stop`` (exclusive)."""

    start: np.ndarray
    stop: np.ndarray
    phase: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.stop - self.start


def runs(labels: Array, bounds: np.ndarray) -> Segments:
    labels = to_host(labels)
    edges = np.union1d(np.flatnonzero(labels[1:] != labels[:-1]) + 1, bounds)
    phases = labels[edges[:-1]].astype(np.int64)
    return Segments(edges[:-1][phases >= 0], edges[1:][phases >= 0], phases[phases >= 0])


def segments(labels: Array, bounds: np.ndarray, index: Any) -> pd.DataFrame:
    """The runs and, for pandas, their first and last labels."""
    import pandas as pd

    spans = runs(labels, bounds)
    ends = {} if index is None else {"first": index[spans.start], "last": index[spans.stop - 1]}
    return pd.DataFrame(spans._asdict() | {"rows": spans.rows} | ends)


def emission_matrix(fit: Fit, rows: np.ndarray | None = None) -> Array:
    """(N, V), or only its given ``rows``; NaN for a row that no ball saw."""
    xp = namespace(fit.labels)
    segmentation = fit.stretches
    n_points = len(fit.labels) if fit.usable is None else len(fit.usable)
    wanted = xp.arange(len(fit.labels)) if rows is None else xp.asarray(rows)
    needed = 10 * len(wanted) * len(segmentation.loss)
    if not on_device(wanted) and needed > available_memory():
        raise MemoryError(f"The emission matrix needs about {needed / 1e9:,.1f} GB, more than is free.")
    points = wanted if fit.usable is None else xp.searchsorted(fit.usable, wanted)
    sparse, dense = map(xp.asarray, state_rates(segmentation, n_points))
    matrix = xp.where(dense_mask(xp, segmentation, points), dense, sparse)
    if fit.usable is not None:
        matrix[fit.usable[xp.minimum(points, n_points - 1)] != wanted] = np.nan
    return matrix
