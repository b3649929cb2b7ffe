"""What tells the phases apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..backends.groups import take
from ..estimator.frames import read_table, to_host
from ..estimator.results import Segments, runs
from .totals import MOST_CORRELATED, TAILS, Sums, Totals, count_beyond, pairs, parted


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
    def of(cls, sums: Sums) -> Moments:
        n_columns = len(sums.lowest)
        n_rows = sums.n_rows[:n_columns]
        varies = sums.highest > sums.lowest
        variances = sums.products[:n_columns] * varies / np.where(n_rows > 1, n_rows - 1, np.nan)
        a, b = pairs(n_columns)
        sizes = np.sqrt(sums.squares[0] * sums.squares[1]) * varies[a] * varies[b]
        by_pair = (sums.products / np.where(sizes > 0, sizes, np.nan)).clip(-1, 1)
        correlation = np.empty((min(n_columns, MOST_CORRELATED),) * 2)
        is_among = a < MOST_CORRELATED
        correlation[a[is_among], b[is_among]] = correlation[b[is_among], a[is_among]] = by_pair[is_among]
        mean, lowest = (np.where(n_rows > 0, each, np.nan) for each in (sums.means[0, :n_columns], sums.lowest))
        return cls(mean, np.sqrt(variances), lowest, correlation)


def _runs_from(every_run: Segments, first: int) -> Segments:
    """The runs as they lie in the rows from ``first`` on."""
    return Segments(np.maximum(every_run.start - first, 0), np.maximum(every_run.stop - first, 0), every_run.phase)


class ByPhase:
    """Columns parted by the phase of each row. A row with no phase is left out.

    ``every_run`` is of the whole history. The columns begin after the rows that ``earlier`` stands for.
    """

    def __init__(
        self, names: Sequence[Any], columns: Iterable[np.ndarray], every_run: Segments, earlier: Totals | None = None
    ) -> None:
        self.names, self._runs, self._earlier = list(names), every_run, earlier
        self._sizes = np.bincount(every_run.phase, every_run.rows).astype(np.int64)
        self._phases = np.flatnonzero(self._sizes).tolist()
        first = earlier.n_rows if earlier else 0
        self._parts = parted(list(columns), _runs_from(every_run, first), len(self._sizes))
        self._sums = list(map(Sums.of, self._parts))
        if earlier:
            self._sums = [take(earlier.sums, phase).joined(later) for phase, later in enumerate(self._sums)]
        self._moments = list(map(Moments.of, self._sums))

    @classmethod
    def of_labels(cls, names: Sequence[Any], columns: Iterable[np.ndarray], phases: np.ndarray) -> ByPhase:
        return cls(names, columns, runs(phases, np.array([0, len(phases)])))

    def moments(self, phase: int) -> Moments:
        if phase < len(self._moments):
            return self._moments[phase]
        return Moments.of(Sums.of(np.empty((len(self.names), 0))))

    @cached_property
    def overall(self) -> Sums:
        return reduce(Sums.joined, self._sums)

    def tail_delta(self, z: Sequence[float] = TAILS) -> np.ndarray:
        """(columns, z). With earlier rows, z is TAILS, and their tails must still hold."""
        mean, spread = self.overall.mean_and_spread()

        def share_beyond(phase: int) -> np.ndarray:
            counts = count_beyond(self._parts[phase], mean, np.outer(spread, z))
            earlier = self._earlier.tails.beyond(phase, mean, spread) if self._earlier else 0
            return (counts + earlier) / self._sizes[phase]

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
    deltas = ByPhase.of_labels(frame.columns, frame.to_numpy().T, phases).tail_delta(z)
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
    rows = ByPhase.of_labels(frame.columns, frame.to_numpy().T, phases).summary()
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="phase"))
