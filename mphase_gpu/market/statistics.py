"""What tells the phases apart."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..estimator.frames import read_table, to_host

_MOST_CORRELATED = 30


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
    correlation: np.ndarray  # of the first 30 columns


def moments(frame: pd.DataFrame, rows: np.ndarray) -> Moments:
    """Of the rows that the mask picks. As pandas gives them, and several times sooner where there is no blank."""
    columns = frame.to_numpy(float).T.compress(rows, axis=1)
    if columns.shape[1] < 2 or not np.isfinite(mean := columns.mean(axis=1)).all():
        own = pd.DataFrame(columns.T)
        return Moments(own.mean().to_numpy(), own.std().to_numpy(), own.iloc[:, :_MOST_CORRELATED].corr().to_numpy())
    varies = np.ptp(columns, axis=1) > 0
    columns -= mean[:, None]
    # Not BLAS, whose sums depend on the number of threads.
    sizes, few = np.sqrt(np.einsum("an,an->a", columns, columns)) * varies, columns[:_MOST_CORRELATED]
    few /= np.where(sizes > 0, sizes, np.nan)[:_MOST_CORRELATED, None]
    return Moments(mean, sizes / np.sqrt(columns.shape[1] - 1), np.einsum("an,bn->ab", few, few).clip(-1, 1))


def tail_delta(X: Any, labels: Any, z: Sequence[float] = (1, 2, 3)) -> pd.DataFrame:
    """P(|x| > z sigma) in the most volatile phase less that in the calmest: a row for each column, a column for each z.

    x is centred, and sigma taken, over the whole series.
    """
    frame, phases = labelled_frame(X, labels)
    columns, phases = frame.to_numpy().T.compress(phases >= 0, axis=1), phases[phases >= 0]
    extremes, deltas = (phases == phases.max(), phases == phases.min()), []
    for values in columns:
        known = values[~np.isnan(values)]
        sizes, spread = np.abs(values - known.mean()), known.std()
        volatile, calm = (
            np.array([np.count_nonzero((sizes > t * spread) & rows) for t in z]) / np.count_nonzero(rows)
            for rows in extremes
        )
        deltas.append(volatile - calm)
    return pd.DataFrame(deltas, frame.columns.rename("column"), pd.Index(z, name="z"))


def phase_summary(X: Any, labels: Any) -> pd.DataFrame:
    """A row for each phase.

    The columns are ``share``, ``segments``, ``mean_duration`` (rows), ``to_<phase>`` (the chance that the next
    row is in that phase), ``mean_<column>``, ``std_<column>`` and, for up to 30 columns, ``corr_<a>_<b>``.
    """
    frame, every_phase = labelled_frame(X, labels)
    phases = every_phase[every_phase >= 0]
    counts = np.bincount(phases)
    size, present = len(counts), np.flatnonzero(counts)
    moves = np.bincount(phases[:-1] * size + phases[1:], minlength=size * size).reshape(size, size)
    pairs = list(combinations(range(frame.shape[1]), 2)) if frame.shape[1] <= _MOST_CORRELATED else []
    rows = []
    for phase in present:
        mean, std, correlation = moments(frame, every_phase == phase)
        segments = counts[phase] - moves[phase, phase]
        row = {"share": counts[phase] / len(phases), "segments": segments, "mean_duration": counts[phase] / segments}
        row |= {f"to_{other}": moves[phase, other] / max(moves[phase].sum(), 1) for other in present}
        for prefix, statistic in (("mean", mean), ("std", std)):
            # A column named "duration" must not take the place of the phase's own.
            keys = (f"{prefix}_{name}" for name in frame)
            row |= {key + "_" * (key in row): value for key, value in zip(keys, statistic, strict=True)}
        rows.append(row | {f"corr_{frame.columns[a]}_{frame.columns[b]}": correlation[a, b] for a, b in pairs})
    return pd.DataFrame(rows, index=pd.Index(present, name="phase"))
