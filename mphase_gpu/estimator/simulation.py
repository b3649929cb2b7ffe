"""``simulate``: new series with a fitted model's phases."""

from __future__ import annotations

from bisect import bisect
from itertools import accumulate
from typing import Any

import numpy as np

from ..method.settings import make_generator
from ..support.checks import require_count
from .decoder import PhaseDecoder, record_of
from .frames import Container, read_table, rows_at, to_host


def simulate(model: PhaseDecoder, X: Any, n_rows: int, random_state: Any = 0) -> tuple[Any, Any]:
    """Draw phases from a fitted model's chain, and for each a row of X that the model puts in that phase.

    Rows are drawn independently, with replacement, so any dependence on lags within a phase is lost.

    Parameters
    ----------
    model : PhaseDecoder
        Fitted, with ``refine=True``.
    X : array or frame
        The rows to draw from, in time order; usually the fitted ones.
    n_rows : int
    random_state : int, NumPy generator or None

    Returns
    -------
    rows, phases
        In X's kind of container, numbered from 0.

    Examples
    --------
    >>> X, _ = mp.datasets.make("case4")
    >>> rows, phases = mp.simulate(mp.PhaseDecoder().fit(X), X, 500)
    >>> rows.shape, phases.shape
    ((500, 2), (500,))
    """
    if not isinstance(model, PhaseDecoder):
        raise TypeError("simulate takes a fitted PhaseDecoder, then X, then the number of rows.")
    require_count("n_rows", n_rows, 1)
    record, rng = record_of(model), make_generator(random_state)
    chain = record.model.chain
    table = read_table(X, wanted=record.names)
    labels = np.asarray(to_host(model.predict(X, resume=False)))
    is_whole = ~np.isnan(to_host(table.rows)).any(axis=1)
    # The last line stands for "before the first row".
    limits = np.vstack([chain.transition, chain.initial]).cumsum(axis=1)[:, :-1].tolist()
    drawn = accumulate(
        rng.random(n_rows).tolist(), lambda phase, chance: bisect(limits[int(phase)], chance), initial=-1.0
    )
    phases = np.array(list(drawn)[1:], np.int64)
    picks = np.empty(n_rows, np.int64)
    for phase in range(len(chain.initial)):
        if not len(pool := np.flatnonzero((labels == phase) & is_whole)):
            raise ValueError(f"X has no complete row in phase {phase}, so there is none to draw. Pass a longer X.")
        picks[phases == phase] = rng.choice(pool, np.count_nonzero(phases == phase))
    rows = rows_at(X, picks)
    return rows, Container(None if table.container.index is None else rows.index, table.container.library).wrap(phases)
