"""What tells the phases apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..estimator.frames import read_table, to_host
from ..estimator.results import runs
from ..panel.layout import Spans

MOST_CORRELATED = 30
TAILS = (1, 2, 3)


def labelled_frame(X: Any, labels: Any) -> tuple[pd.DataFrame, np.ndarray]:
    table = read_table(X)
    phases = np.asarray(to_host(labels))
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
    """Moments as pandas gives them: blanks are passed over."""

    mean: np.ndarray  # (columns,), as are the next two
    std: np.ndarray
    lowest: np.ndarray
    correlation: np.ndarray  # of the first MOST_CORRELATED columns

    @classmethod
    def of(cls, columns: np.ndarray) -> Moments:
        """``columns`` is (columns, rows). The sums are not BLAS's, which depend on the number of threads."""
        n_rows = columns.shape[1]
        few = slice(MOST_CORRELATED)
        if n_rows < 2 or np.isnan(mean := columns.mean(axis=1)).any():
            frame = pd.DataFrame(columns.T)
            return cls(
                *(each.to_numpy() for each in (frame.mean(), frame.std(), frame.min(), frame.iloc[:, few].corr()))
            )
        centred = columns - mean[:, None]
        lowest = columns.min(axis=1)
        squares = np.einsum("an,an->a", centred, centred) * (columns.max(axis=1) > lowest)
        sizes = np.sqrt(np.outer(squares[few], squares[few]))
        correlation = np.einsum("an,bn->ab", centred[few], centred[few]) / np.where(sizes > 0, sizes, np.nan)
        return cls(mean, np.sqrt(squares / (n_rows - 1)), lowest, correlation.clip(-1, 1))


class ByPhase:
    """Columns parted by the phase of each row. A row with no phase is left out."""

    def __init__(self, names: Sequence[Any], columns: Iterable[np.ndarray], phases: np.ndarray) -> None:
        self.names = list(names)
        self._runs = runs(phases, np.array([0, len(phases)]))
        self._sizes = np.bincount(self._runs.phase, self._runs.rows).astype(np.int64)
        self._phases = np.flatnonzero(self._sizes).tolist()
        columns = list(columns)
        self._parts: dict[int, np.ndarray] = {}  # each (columns, rows)
        for phase in self._phases:
            is_own = self._runs.phase == phase
            spans = Spans(self._runs.start[is_own], self._runs.stop[is_own])
            self._parts[phase] = np.array([spans.of(column) for column in columns], float)
        self._moments = {phase: Moments.of(part) for phase, part in self._parts.items()}

    def moments(self, phase: int) -> Moments:
        return self._moments.get(phase) or Moments.of(np.empty((len(self.names), 0)))

    @cached_property
    def overall(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's count of values, mean, and sum of squares about that mean."""
        counts = np.array([[np.count_nonzero(line == line) for line in part] for part in self._parts.values()])
        means, spreads = np.nan_to_num([[moments.mean, moments.std] for moments in self._moments.values()]).transpose(
            1, 0, 2
        )
        mean = (counts * means).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        squares = (counts - 1) * spreads**2 + counts * (means - mean) ** 2
        return counts.sum(axis=0), mean, squares.sum(axis=0)

    def tail_delta(self, z: Sequence[float] = TAILS) -> np.ndarray:
        """(columns, z)."""
        count, mean, squares = self.overall
        reach = np.outer(np.sqrt(squares / np.maximum(count, 1)), z)

        def share_beyond(phase: int) -> np.ndarray:
            sizes = (np.abs(line - centre) for line, centre in zip(self._parts[phase], mean, strict=True))
            counts = [[np.count_nonzero(size > bar) for bar in bars] for size, bars in zip(sizes, reach, strict=True)]
            return np.array(counts) / self._sizes[phase]

        return share_beyond(self._phases[-1]) - share_beyond(self._phases[0])

    def summary(self) -> dict[int, dict[str, Any]]:
        names = self.names
        size = len(self._sizes)
        turns = self._runs.phase
        turns = turns[np.diff(turns, prepend=-1) != 0]
        switches = np.bincount(turns[:-1] * size + turns[1:], minlength=size * size).reshape(size, size)
        correlated = list(combinations(range(len(names)), 2)) if len(names) <= MOST_CORRELATED else []
        rows = {}
        for phase in self._phases:
            mean, std, _, correlation = self.moments(phase)
            count = int(self._sizes[phase])
            segments = np.count_nonzero(turns == phase)
            moves = switches[phase]
            moves[phase] = count - segments
            row = {"share": count / self._sizes.sum(), "segments": segments, "mean_duration": count / segments}
            row |= {f"to_{other}": moves[other] / max(moves.sum(), 1) for other in self._phases}
            for prefix, statistic in (("mean", mean), ("std", std)):
                # A column named "duration" must not take the place of the phase's own.
                keys = (f"{prefix}_{name}" for name in names)
                row |= {f"{key}_" if key in row else key: value for key, value in zip(keys, statistic, strict=True)}
            rows[phase] = row | {f"corr_{names[a]}_{names[b]}": correlation[a, b] for a, b in correlated}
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
