"""The totals of a long history's fitted rows. They are only a cache: no result depends on whether they were stored."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from ..backends.groups import stacked
from ..estimator.results import runs
from ..market.daily_shape import without_daily_shape
from ..market.totals import Sums, Tails, Totals, parted
from ..panel.panel import Columns, Panel
from .models import Models
from .rows import PHASE, chance_name
from .shard import Shard

SURE = 0.9  # a probability
_FEWEST_SUMMED = 8192  # rows
_STEP = 256  # rows; the last fitted bar may come again, and should not change the totals


def n_summed(shard: Shard, stock: int) -> int:
    """The first rows, for which totals stand in. A short history has none."""
    n_rows = (int(shard.rows.n_fitted[stock]) - _STEP // 2) // _STEP * _STEP
    return n_rows if n_rows >= _FEWEST_SUMMED and shard.stocks[stock].described else 0


def shown_columns(shard: Shard, stock: int, rows: Panel) -> Columns:
    """The columns that the statistics describe, without their daily shape. The first release kept none."""
    return without_daily_shape(rows, [shard.models.each[stock].recipe.profile], shard.stocks[stock].described)


def count_sure(rows: Panel, n_phases: int) -> int:
    lines = (rows[name] for name in map(chance_name, range(n_phases)) if name in rows)
    return sum(int(np.count_nonzero((line >= SURE) & (rows[PHASE] >= 0))) for line in lines)


def totals_of(shard: Shard, stock: int, overall: Sums | None = None) -> Totals:
    """Read the summed rows. Their tails are counted by the mean and spread of ``overall``, or else by their own."""
    n_rows = n_summed(shard, stock)
    rows = shard.rows.read(np.array([stock]), 0, np.array([n_rows])).on_host()
    n_phases = max(shard.stocks[stock].n_phases, 2)  # a stock with one may enter its stand-in
    parts = parted(list(shown_columns(shard, stock, rows).values()), runs(rows[PHASE], np.array([0, n_rows])), n_phases)
    sums = list(map(Sums.of, parts))
    tails = Tails.of(parts, *(overall or reduce(Sums.joined, sums)).mean_and_spread())
    return Totals(n_rows, count_sure(rows, n_phases), stacked(sums), tails)


def stored_totals(shard: Shard, stock: int) -> Totals | None:
    totals = shard.models.each[stock].totals
    return totals if totals and totals.n_rows == n_summed(shard, stock) else None


def with_totals(shard: Shard) -> Shard:
    """The shard with the totals of each long history."""
    lacking = [stock for stock in range(len(shard)) if n_summed(shard, stock) and not stored_totals(shard, stock)]
    if not lacking:
        return shard
    models = list(shard.models.each)
    for stock in lacking:
        models[stock] = models[stock]._replace(totals=totals_of(shard, stock))
    return replace(shard, models=Models.of(models))
