"""What tells the phases apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..backends.groups import apart, stacked
from ..estimator.frames import read_table, to_host
from ..estimator.results import runs
from .totals import MOST_CORRELATED, TAILS, Sums, Tails, Totals, count_beyond, pairs, parted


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
    """As pandas gives them."""

    mean: np.ndarray
    std: np.ndarray
    lowest: np.ndarray
    correlation: np.ndarray  # of the first 30 columns

    @classmethod
    def of(cls, sums: Sums) -> Moments:
        n_columns = len(sums.lowest)
        (a, b), count, varies = pairs(n_columns), sums.count[:n_columns], sums.highest > sums.lowest
        sizes = np.sqrt(sums.squares).prod(axis=0) * varies[a] * varies[b]
        correlation = np.empty((n_columns, min(n_columns, MOST_CORRELATED)))
        few, found = b < MOST_CORRELATED, np.where(a == b, sizes, sums.products) / np.where(sizes > 0, sizes, np.nan)
        correlation[a[few], b[few]] = correlation[b[few], a[few]] = found[few].clip(-1, 1)
        return cls(
            np.where(count, sums.means[0, :n_columns], np.nan),
            np.sqrt(sums.squares[0, :n_columns] * varies / np.where(count > 1, count - 1, np.nan)),
            np.where(count, sums.lowest, np.nan),
            correlation[:MOST_CORRELATED],
        )


class ByPhase:
    """Columns parted by the phase of each row. A row with no phase is left out.

    The rows before ``split`` are summed apart, so that the bits are the same when ``earlier`` stands in for them. The
    columns then begin at that row.
    """

    def __init__(
        self,
        names: Sequence[Any],
        columns: Iterable[np.ndarray],
        phases: np.ndarray,
        split: int = 0,
        earlier: Totals | None = None,
    ) -> None:
        self.names, self._runs, self._earlier = list(names), runs(phases, np.array([0, len(phases)])), earlier
        self._sizes, columns = np.bincount(self._runs.phase, self._runs.rows).astype(np.int64), list(columns)
        self._phases, count = np.flatnonzero(self._sizes).tolist(), len(self._sizes)
        self._later = parted([own[len(own) - len(phases) + split :] for own in columns], phases[split:], count)
        self._first = [] if earlier or not split else parted([own[:split] for own in columns], phases[:split], count)
        self._first_sums = apart(earlier.sums, len(earlier.sums.count)) if earlier else list(map(Sums.of, self._first))
        self._sums = list(map(Sums.of, self._later))
        for phase, first in enumerate(self._first_sums[:count]):
            self._sums[phase] = first.joined(self._sums[phase])

    def moments(self, phase: int) -> Moments:
        return Moments.of(self._sums[phase] if phase < len(self._sums) else Sums.of(np.empty((len(self.names), 0))))

    @cached_property
    def overall(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's count of values, mean, and sum of squares about that mean."""
        whole, own = reduce(Sums.joined, self._sums), slice(len(self.names))
        return whole.count[own], whole.means[0, own], whole.squares[0, own]

    @property
    def _scale(self) -> tuple[np.ndarray, np.ndarray]:
        count, mean, squares = self.overall
        return mean, np.sqrt(squares / np.maximum(count, 1))

    def totals(self) -> tuple[Sums, Tails]:
        """Of the rows before ``split``."""
        return stacked(self._first_sums), Tails.of(self._first, *self._scale)

    def tail_delta(self, z: Sequence[float] = TAILS) -> np.ndarray:
        mean, spread = self._scale

        def beyond(phase: int) -> np.ndarray:
            parts = [self._later[phase], *self._first[phase : phase + 1]]
            counts = sum(count_beyond(part, mean, np.outer(spread, z)) for part in parts)
            if self._earlier and phase < len(self._first_sums):
                counts += self._earlier.tails.beyond(phase, mean, spread)
            return counts / self._sizes[phase]

        return beyond(self._phases[-1]) - beyond(self._phases[0])

    def summary(self) -> dict[int, dict[str, Any]]:
        names, size, turns = self.names, len(self._sizes), self._runs.phase
        turns = turns[np.diff(turns, prepend=-1) != 0]
        switches = np.bincount(turns[:-1] * size + turns[1:], minlength=size * size).reshape(size, size)
        correlated = list(combinations(range(len(names)), 2)) if len(names) <= MOST_CORRELATED else []
        rows = {}
        for phase in self._phases:
            mean, std, _, correlation = self.moments(phase)
            count, segments, moves = int(self._sizes[phase]), np.count_nonzero(turns == phase), switches[phase]
            moves[phase] = count - segments
            row = {"share": count / self._sizes.sum(), "segments": segments, "mean_duration": count / segments}
            row |= {f"to_{other}": moves[other] / max(moves.sum(), 1) for other in self._phases}
            for prefix, statistic in (("mean", mean), ("std", std)):
                # A column named "duration" must not take the place of the phase's own.
                keys = (f"{prefix}_{name}" for name in names)
                row |= {key + "_" * (key in row): value for key, value in zip(keys, statistic, strict=True)}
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
