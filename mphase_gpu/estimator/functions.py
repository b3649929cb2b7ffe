"""The public functions that need no fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.groups import Ragged, take
from ..backends.numpy.bits import pack
from ..backends.requests import Segment
from ..method.hardware.choice import backend_for, cpu_backend
from ..method.hardware.speeds import Workload
from ..method.paper.hfs import automatic_min_run, dense_mask, penalty_value, state_rates
from ..method.rows.embedding import prepare
from ..method.settings import check_search, make_generator
from ..method.significance import permutation_test
from ..support.checks import is_number, require, require_count
from .devices import device_of
from .frames import Table, read_table, refuse_infinities, to_host


@dataclass(frozen=True)
class HfsResult:
    dense: Any  # one bool a row
    loss: float
    rates: tuple[float, float]  # of events, in sparse and in dense rows
    gap_threshold: int | None  # T; None where a single segment fits best, as is T*
    run_threshold: int | None


@dataclass(frozen=True)
class PhaseTestResult:
    statistic: float
    pvalue: float


def _one_series(values: Any, name: str) -> tuple[Table, np.ndarray]:
    table = read_table(values, name)
    if table.rows.shape[1] != 1 or not len(table.rows):
        raise ValueError(f"{name} must be one series with at least one row; got shape {table.rows.shape}.")
    return table, to_host(table.rows)[:, 0]


def excursions(x: Any, lower: float = 0.05, upper: float = 0.95) -> Any:
    """1 where x is at or below its ``lower`` quantile or at or above its ``upper`` one; else, or if missing, 0.

    Parameters
    ----------
    x : array or Series of shape (rows,)
    lower, upper : float

    Returns
    -------
    array or Series
        The events that ``hfs`` takes.

    Examples
    --------
    >>> mp.excursions([-9, 1, 2, 3, 9], 0.1, 0.9).tolist()
    [1, 0, 0, 0, 1]
    """
    ordered = is_number(lower) and is_number(upper) and 0 <= lower < upper <= 1
    require(ordered, "(lower, upper)", "two shares with 0 <= lower < upper <= 1", (lower, upper))
    table, values = _one_series(x, "x")
    refuse_infinities(values[:, None], None, "x")
    if np.isnan(values).all():
        raise ValueError("x has only missing values.")
    low, high = np.nanquantile(values.astype(np.float64), [lower, upper])
    return table.container.wrap(((values <= low) | (values >= high)).astype(np.int64), "event")


def hfs(events: Any, penalty: str | float = "aic", min_run: int | str = 10) -> HfsResult:
    """Split a 0-1 series into dense and sparse stretches: the exact optimum of the paper's Algorithm 1.

    Parameters
    ----------
    events : array or Series of 0 and 1
    penalty, min_run
        As for ``PhaseDecoder``.

    Returns
    -------
    HfsResult
        With ``dense``, ``loss``, ``rates``, ``gap_threshold`` and ``run_threshold``.

    Examples
    --------
    >>> int(mp.hfs([0] * 200 + [1] * 50 + [0] * 200).dense.sum())
    50
    """
    check_search(penalty, min_run)
    table, values = _one_series(events, "events")
    if not ((values == 0) | (values == 1)).all():
        raise ValueError("events must hold only 0 and 1. Make them from a series with excursions(x).")
    backend = cpu_backend()
    bits = Ragged.of([pack(values[None] == 1)])
    n_rows = len(values)
    lengths = np.array([n_rows])
    floor = automatic_min_run(backend, bits, lengths) if isinstance(min_run, str) else np.array([int(min_run)])
    segmentation = take(backend.run(Segment(bits, np.array([[0, n_rows]]), penalty_value(penalty, lengths), floor)), 0)
    sparse, dense = state_rates(segmentation, n_rows)
    return HfsResult(
        table.container.wrap(dense_mask(np, segmentation, np.arange(n_rows))[:, 0], "dense"),
        float(segmentation.loss[0]),
        (float(sparse[0]), float(dense[0])),
        int(segmentation.gap_threshold[0]) or None,
        int(segmentation.run_threshold[0]) or None,
    )


def phase_test(
    X: Any,
    *,
    lags: int = 0,
    lengths: Sequence[int] | None = None,
    n_permutations: int = 199,
    block: int = 1,
    backend: str = "auto",
    random_state: Any = 0,
) -> PhaseTestResult:
    """Test "there are no phases" by permuting time.

    Parameters
    ----------
    X, lengths, backend, random_state
        As for ``PhaseDecoder``.
    lags : int
        The null allows one unchanging linear dependence on that many earlier rows.
    n_permutations : int
    block : int
        Keeps that many neighbours together, for other short-range dependence.

    Returns
    -------
    PhaseTestResult
        With ``statistic`` and ``pvalue``.

    Examples
    --------
    >>> mp.phase_test(mp.datasets.make("case4")[0]).pvalue
    0.005
    """
    for name, value, least in (("lags", lags, 0), ("n_permutations", n_permutations, 1), ("block", block, 1)):
        require_count(name, value, least)
    table, rng = read_table(X), make_generator(random_state)
    chosen = backend_for(backend, Workload(len(table.rows) * n_permutations // 10), device_of(table.rows))
    with chosen.session(table.rows):
        _, series = prepare(chosen, [table.cut(lengths)], lags, standardize=True)
        require(5 * block <= series.n_points[0], "block", "at most a fifth of the rows", block)
        return PhaseTestResult(*permutation_test(chosen, series, n_permutations, block, rng))
