"""The stocks' returns, each over its stock's usual size, summed by time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..market.daily_shape import without_daily_shape
from ..market.moves import SPAN
from ..market.preparation import TABLE_RETURN, plain_returns
from ..panel.clock import distinct_ticks
from ..panel.loops import Loop, Out, runs_compiled
from ..panel.panel import Panel
from .shard import Shard

RETURN_COLUMNS = ("return", TABLE_RETURN, SPAN)
_LARGEST = 12  # usual sizes; a split or a bad price is one stock's matter


class Pool(NamedTuple):
    """Pools are joined as they come, so their memory does not grow with the stocks."""

    ticks: np.ndarray  # (T,)
    totals: np.ndarray  # (3, T): of 1, z and z squared
    sizes: dict[str, float]  # by the folder of each stock in it

    def in_order(self) -> Pool:
        """The pool with each time that has a return, once."""
        ticks, places = distinct_ticks(self.ticks)
        totals = np.stack([np.bincount(places, line, len(ticks)) for line in self.totals])
        return Pool(ticks[is_used := totals[0] > 0], totals.compress(is_used, axis=1), self.sizes)

    def joined(self, other: Pool) -> Pool:
        sizes = self.sizes | other.sizes
        if np.array_equal(self.ticks, other.ticks):
            return Pool(self.ticks, self.totals + other.totals, sizes)
        return Pool(np.append(self.ticks, other.ticks), np.hstack([self.totals, other.totals]), sizes).in_order()


def has_returns(shard: Shard) -> bool:
    return plain_returns(shard.rows.fitted) is not None


def fit_ends(shard: Shard) -> np.ndarray:
    """(S,): the tick of each stock's last fitted row."""
    lengths = shard.rows.fitted.layout.lengths
    return shard.rows.fitted.only(()).cut(shard.everyone, lengths - 1, lengths).ticks


def _returns(shard: Shard, starts: np.ndarray | int) -> Panel:
    """The column "z": those that are of one bar, without their daily shape."""
    rows = shard.rows.read(shard.everyone, starts, names=RETURN_COLUMNS).on_host()
    profiles = [recipe.profile for recipe in shard.models.recipes(shard.everyone)] if shard.is_intraday else []
    returns = rows[TABLE_RETURN] if TABLE_RETURN in rows else without_daily_shape(rows, profiles, ["return"])["return"]
    return rows.with_columns({"z": returns}).select(np.isfinite(returns) & (rows[SPAN] == 1))


@Loop
def _add_scaled(z: np.ndarray, places: np.ndarray, stops: np.ndarray, sizes: np.ndarray, totals: Out) -> None:
    start = 0
    for stock in range(len(stops)):
        for row in range(np.uint64(start), np.uint64(stops[stock])):
            scaled = min(max(z[row] / sizes[stock], -_LARGEST), _LARGEST)
            place = np.uint64(places[row])
            totals[0, place] += 1
            totals[1, place] += scaled
            totals[2, place] += scaled * scaled
        start = stops[stock]


def _totals(rows: Panel, sizes: np.ndarray) -> np.ndarray:
    """(3, times of the clock): the sums of 1, z and z squared, with each stock's z over its one of ``sizes``."""
    if runs_compiled(rows["z"]):
        _add_scaled(rows["z"], rows.places, rows.layout.stops, sizes, totals := np.zeros((3, len(rows.clock))))
        return totals
    z = (rows["z"] / rows.layout.spread(sizes)).clip(-_LARGEST, _LARGEST)
    return np.array([np.bincount(rows.places, each, len(rows.clock)) for each in (None, z, z * z)], float)


def pool_of(shard: Shard, starts: np.ndarray | int = 0, known: Mapping[str, float] | None = None) -> Pool:
    """On the shard's own clock. A stock whose size is not ``known`` must be read from its first row."""
    rows = _returns(shard, starts)
    sizes = {stock.folder: (known or {}).get(stock.folder, 0) for stock in shard.stocks}
    if not all(sizes.values()):
        has_nights = len(shard.rows.segments) > 1
        fitted = rows.cut(shard.everyone, 0, rows.count_before(fit_ends(shard) + 1)) if has_nights else rows
        means = fitted.layout.sums(np.abs(fitted["z"])) / np.maximum(fitted.layout.lengths, 1)
        sizes = {folder: size or mean or 1 for (folder, size), mean in zip(sizes.items(), means.tolist(), strict=True)}
    return Pool(np.asarray(rows.clock.ticks), _totals(rows, np.array([*sizes.values()], float)), sizes)
