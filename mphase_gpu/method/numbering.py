"""Which phase is the calm one."""

from __future__ import annotations

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array
from .rows.embedding import Scaler, Series, scale_columns

_AROUND_ZERO = 0.25  # standard deviations


def _swinging(scaler: Scaler) -> np.ndarray:
    """Where some columns swing about zero, as returns do, those alone decide, and levels such as volume do not."""
    swinging = (np.abs(scaler.mean * scaler.weight) < _AROUND_ZERO) & (scaler.weight > 0)
    return swinging | ~swinging.any()


def _variances(backend: Backend, lines: Array, labels: Array, n_phases: int) -> tuple[np.ndarray, np.ndarray]:
    """(columns, k) within each phase, and the rows of each."""
    xp = backend.xp
    member = (labels == xp.arange(n_phases, dtype=xp.int16)[:, None]).astype(lines.dtype)
    sizes = backend.to_host(member.sum(axis=1, dtype=xp.float64))
    means, squares = (backend.to_host(each @ member.T) / np.maximum(sizes, 1) for each in (lines, lines * lines))
    return squares - means**2, sizes


def calm_first(backend: Backend, series: Series, scaler: Scaler, labels: Array, n_phases: int) -> np.ndarray:
    """The phases that hold a row, by the rising variance within them; ``labels`` are of the points."""
    variances, sizes = _variances(backend, series.points[-series.n_columns :], labels, n_phases)
    order = np.argsort(variances[_swinging(scaler)].sum(axis=0), kind="stable")
    return order[sizes[order] > 0]


def log_variances(backend: Backend, rows: Array, scaler: Scaler, labels: Array, n_phases: int) -> np.ndarray:
    """What ``calm_first`` ranks by, in the units of the rows, so that it can be compared between fits."""
    xp, counted = backend.xp, _swinging(scaler) & (scaler.weight > 0)
    variances = _variances(backend, xp.where(labels < 0, 0, scale_columns(xp, rows, scaler)), labels, n_phases)[0]
    unit = np.log(scaler.weight[counted]).mean() if counted.any() else 0.0
    return np.log(np.maximum(variances[counted].sum(axis=0), 1e-6)) - 2 * unit


class Numbering:
    """Carries the numbers of up to ``n_phases`` phases from each fit to the next."""

    def __init__(self, n_phases: int) -> None:
        self._n_phases = n_phases
        self._levels: np.ndarray | None = None

    def of(self, levels: np.ndarray, overlap: np.ndarray | None) -> np.ndarray:
        """The numbers of a fit's phases, from their log variances and the share of rows in common with each number."""
        from scipy.optimize import linear_sum_assignment

        if self._levels is None or overlap is None:
            numbers = np.linspace(0, self._n_phases - 1, len(levels)).round().astype(np.int64)
            self._levels = np.interp(np.arange(self._n_phases), numbers, levels) + 1e-3 * np.arange(self._n_phases)
            return numbers
        # Squares keep phases of clearly different variance in order, and the rows in common settle the rest.
        numbers = linear_sum_assignment((levels[:, None] - self._levels) ** 2 - overlap.T)[1]
        self._levels[numbers] = levels
        return numbers
