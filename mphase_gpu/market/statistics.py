"""What tells the phases apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..estimator.frames import read_table, to_host

_MOST_CORRELATED = 30
TAILS = (1, 2, 3)


def labelled_frame(X: Any, labels: Any) -> tuple[pd.DataFrame, np.ndarray]:
    table, phases = read_table(X), np.asarray(to_host(labels))
    if phases.shape != (len(table.rows),) or phases.dtype.kind not in "biu":
        raise ValueError(f"labels must be {len(table.rows)} whole numbers, one for each row of X.")
    if isinstance(labels, pd.Series) and table.container.index is not None and not labels.index.equals(X.index):
        raise ValueError("X and labels have different indexes. Align them first.")
    if not (phases >= 0).any():
        raise ValueError("No row has a phase.")
    names = X.columns if isinstance(X, pd.DataFrame) else [X.name or 0] if isinstance(X, pd.Series) else None
    frame = pd.DataFrame(to_host(table.rows), index=table.container.index, columns=names, dtype=float)
    return frame, phases.astype(np.int64)


class Moments(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    lowest: np.ndarray
    correlation: np.ndarray  # of the first 30 columns


def _squares(columns: np.ndarray) -> np.ndarray:
    # Not BLAS, whose sums depend on the number of threads.
    return np.einsum("an,an->a", columns, columns)


def _moments(columns: np.ndarray) -> Moments:
    """As pandas gives them, and several times sooner where there is no blank."""
    if columns.shape[1] < 2 or not np.isfinite(mean := columns.mean(axis=1)).all():
        own = pd.DataFrame(columns.T)
        found = own.mean(), own.std(), own.min(), own.iloc[:, :_MOST_CORRELATED].corr()
        return Moments(*(each.to_numpy() for each in found))
    lowest, centred = columns.min(axis=1), columns - mean[:, None]
    sizes = np.sqrt(_squares(centred)) * (columns.max(axis=1) > lowest)
    few, units = centred[:_MOST_CORRELATED], np.where(sizes > 0, sizes, np.nan)[:_MOST_CORRELATED]
    correlation = np.diag(units / units)
    for a in range(1, len(few)):
        correlation[a, :a] = correlation[:a, a] = np.einsum("n,bn->b", few[a], few[:a]) / (units[a] * units[:a])
    return Moments(mean, sizes / np.sqrt(columns.shape[1] - 1), lowest, correlation.clip(-1, 1))


class ByPhase:
    """Columns parted by the phase of each row. A row with no phase is left out."""

    def __init__(self, names: Sequence[Any], columns: Iterable[np.ndarray], phases: np.ndarray) -> None:
        self.names, self._phases = list(names), phases if phases.min() >= 0 else phases[phases >= 0]
        starts = np.append(0, np.flatnonzero(self._phases[1:] != self._phases[:-1]) + 1)
        self._turns = self._phases[starts].astype(np.int64)
        masks = {phase: phases == phase for phase in np.unique(self._turns).tolist()}
        self._parts = {phase: np.empty((len(names), np.count_nonzero(rows))) for phase, rows in masks.items()}
        for at, column in enumerate(columns):
            for phase, rows in masks.items():
                self._parts[phase][at] = column[rows]
        self._moments: dict[int, Moments] = {}

    def moments(self, phase: int) -> Moments:
        if phase not in self._moments:
            self._moments[phase] = _moments(self._parts.get(phase, np.empty((len(self.names), 0))))
        return self._moments[phase]

    @cached_property
    def overall(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's count of values, mean, and sum of squares about that mean."""
        parts = list(self._parts.values())
        if np.isfinite(mean := np.sum([part.sum(axis=1) for part in parts], axis=0) / len(self._phases)).all():
            squares = np.sum([_squares(part - mean[:, None]) for part in parts], axis=0)
            return np.full(len(mean), len(self._phases)), mean, squares
        whole = pd.DataFrame(np.hstack(parts).T)
        return whole.count().to_numpy(), whole.mean().to_numpy(), (whole.var(ddof=0) * whole.count()).to_numpy()

    def tail_delta(self, z: Sequence[float] = TAILS) -> np.ndarray:
        count, mean, squares = self.overall
        spread = np.sqrt(squares / np.maximum(count, 1))

        def beyond(part: np.ndarray) -> np.ndarray:
            sizes = (np.abs(values - centre) for values, centre in zip(part, mean, strict=True))
            counts = [[np.count_nonzero(size > t * unit) for t in z] for size, unit in zip(sizes, spread, strict=True)]
            return np.array(counts) / part.shape[1]

        return beyond(self._parts[max(self._parts)]) - beyond(self._parts[min(self._parts)])

    def summary(self) -> dict[int, dict[str, Any]]:
        names, size = self.names, max(self._parts) + 1
        switches = np.bincount(self._turns[:-1] * size + self._turns[1:], minlength=size * size).reshape(size, size)
        pairs = list(combinations(range(len(names)), 2)) if len(names) <= _MOST_CORRELATED else []
        rows = {}
        for phase, part in self._parts.items():
            mean, std, _, correlation = self.moments(phase)
            count, segments, moves = part.shape[1], np.count_nonzero(self._turns == phase), switches[phase]
            moves[phase] = count - segments
            row = {"share": count / len(self._phases), "segments": segments, "mean_duration": count / segments}
            row |= {f"to_{other}": moves[other] / max(moves.sum(), 1) for other in self._parts}
            for prefix, statistic in (("mean", mean), ("std", std)):
                # A column named "duration" must not take the place of the phase's own.
                keys = (f"{prefix}_{name}" for name in names)
                row |= {key + "_" * (key in row): value for key, value in zip(keys, statistic, strict=True)}
            rows[phase] = row | {f"corr_{names[a]}_{names[b]}": correlation[a, b] for a, b in pairs}
        return rows


def tail_delta(X: Any, labels: Any, z: Sequence[float] = TAILS) -> pd.DataFrame:
    """P(|x| > z sigma) in the most volatile phase less that in the calmest: a row for each column, a column for each z.

    x is centred, and sigma taken, over the whole series.

    Parameters
    ----------
    X : array or frame
    labels : array or Series
        A phase for each row.
    z : list of float

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> mp.market.tail_delta(X, labels).shape
    (2, 3)
    """
    frame, phases = labelled_frame(X, labels)
    deltas = ByPhase(frame.columns, frame.to_numpy().T, phases).tail_delta(z)
    return pd.DataFrame(deltas, frame.columns.rename("column"), pd.Index(z, name="z"))


def phase_summary(X: Any, labels: Any) -> pd.DataFrame:
    """A row for each phase.

    The columns are ``share``, ``segments``, ``mean_duration`` (rows), ``to_<phase>`` (the chance that the next
    row is in that phase), ``mean_<column>``, ``std_<column>`` and, for up to 30 columns, ``corr_<a>_<b>``.

    Parameters
    ----------
    X : array or frame
    labels : array or Series
        A phase for each row.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> X, labels = mp.datasets.make("case4")
    >>> mp.market.phase_summary(X, labels)["segments"].tolist()
    [5, 5]
    """
    frame, phases = labelled_frame(X, labels)
    rows = ByPhase(frame.columns, frame.to_numpy().T, phases).summary()
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="phase"))
