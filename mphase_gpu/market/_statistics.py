"""What tells the phases apart."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import read_table, to_host

_MOST_CORRELATED_COLUMNS = 30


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


def tail_delta(X: Any, labels: Any, z: Sequence[float] = (1, 2, 3)) -> pd.DataFrame:
    """P(|x| > z sigma) in the most volatile phase less that in the calmest: a row for each column, a column for each z.

    x is centred, and sigma taken, over the whole series.
    """
    frame, phases = labelled_frame(X, labels)
    columns, phases = frame.to_numpy().T[:, phases >= 0], phases[phases >= 0]
    volatile, calm, deltas = phases == phases.max(), phases == phases.min(), []
    for values in np.ascontiguousarray(columns):
        sizes, spread = np.abs(values - np.nanmean(values)), np.nanstd(values)
        deltas.append([np.mean(sizes[volatile] > t * spread) - np.mean(sizes[calm] > t * spread) for t in z])
    return pd.DataFrame(deltas, frame.columns.rename("column"), pd.Index(z, name="z"))


def phase_summary(X: Any, labels: Any) -> pd.DataFrame:
    """A row for each phase.

    The columns are ``share``, ``segments``, ``mean_duration`` (rows), ``to_<phase>`` (the chance that the next
    row is in that phase), ``mean_<column>``, ``std_<column>`` and, for up to 30 columns, ``corr_<a>_<b>``.
    """
    frame, phases = labelled_frame(X, labels)
    values, phases = frame.to_numpy()[phases >= 0], phases[phases >= 0]
    size, present = phases.max() + 1, np.unique(phases)
    moves = np.bincount(phases[:-1] * size + phases[1:], minlength=size * size).reshape(size, size)
    pairs = list(combinations(range(frame.shape[1]), 2)) if frame.shape[1] <= _MOST_CORRELATED_COLUMNS else []
    rows = []
    for phase in present:
        own = pd.DataFrame(values[phases == phase])
        segments, correlation = (
            len(own) - moves[phase, phase],
            own.corr().to_numpy() if pairs else np.empty((0, 0)),
        )
        row = {"share": len(own) / len(phases), "segments": segments, "mean_duration": len(own) / segments}
        row |= {f"to_{other}": moves[phase, other] / max(moves[phase].sum(), 1) for other in present}
        for prefix, statistic in (("mean", own.mean()), ("std", own.std())):
            # A column named "duration" must not take the place of the phase's own.
            keys = (f"{prefix}_{name}" for name in frame)
            row |= {key + "_" * (key in row): value for key, value in zip(keys, statistic, strict=True)}
        rows.append(row | {f"corr_{frame.columns[a]}_{frame.columns[b]}": correlation[a, b] for a, b in pairs})
    return pd.DataFrame(rows, index=pd.Index(present, name="phase"))
